// Linked with the string functions of pagecap's own libc, it holds them against plain loops.
#include "check.h"

enum { ROOM = 3 * 4096 };
static unsigned char expected[ROOM], before[ROOM];

static void check_copy(unsigned char *room, size_t to, size_t from, size_t len) {
    for (size_t i = 0; i < ROOM; i++) room[i] = expected[i] = before[i];
    for (size_t i = 0; i < len; i++) expected[to + i] = before[from + i];
    int is_apart = to + len <= from || from + len <= to;
    CHECK((is_apart ? memcpy : memmove)(room + to, room + from, len) == room + to);
    for (size_t i = 0; i < ROOM; i++) CHECK(room[i] == expected[i]);
}

static void check_others(unsigned char *room, size_t at, size_t len) {
    for (size_t i = 0; i < ROOM; i++) room[i] = before[i];
    CHECK(memcmp(room + at, before + at, len) == 0);
    for (size_t i = 0; i < len; i += 1 + len / 20) {
        room[at + i] ^= 0x80;
        int order = memcmp(room + at, before + at, len);
        CHECK(order != 0 && (order > 0) == (room[at + i] > before[at + i]) && memcmp(room + at, before + at, i) == 0);
        room[at + i] ^= 0x80;
    }
    if (len > 0) room[at + len - 1] = 0, CHECK(strlen((char *)room + at) == len - 1);
    CHECK(memset(room + at, 0x1a5, len) == room + at);
    for (size_t i = 0; i < ROOM; i++) CHECK(room[i] == (i - at < len ? 0xa5 : before[i]));
}

int main(void) {
    // Nothing on either side may be touched.
    unsigned char *room = (unsigned char *)mmap(NULL, ROOM + 2 * PAGE, PROT_NONE, ANON, -1, 0) + PAGE;
    CHECK(mprotect(room, ROOM, RW) == 0);
    fill(before, ROOM, 1);
    for (size_t len = 0; len < 4200; len += len < 140 ? 1 : 147) {
        const size_t distances[] = {0, 1, 15, 31, 32, 33, 63, 64, 65, len / 2, len, len + 7, ROOM - len};
        for (size_t i = 0; i < COUNT(distances); i++) {
            check_copy(room, distances[i], 0, len);
            check_copy(room, ROOM - len - distances[i], ROOM - len, len);
            check_others(room, distances[i], len);
        }
    }
}
