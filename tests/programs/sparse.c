// More scattered pages in use than a process may have mappings, and then all that can be done to a mapping.
#include "check.h"

enum { HOT = 40000, PAGES = 3 * HOT, ROUNDS = 12, GUARD_REMOVE = 103 };

static uint64_t *word(char *block, size_t page) { return (uint64_t *)(block + page * PAGE); }

static size_t hot_page(size_t nth) { return 3 * nth + noise_word(nth, 1) % 2; }

// Every third page is cold. It touches a few of those, for the first time.
static void check(char *block, uint64_t added, size_t from) {
    for (size_t i = 0; i < HOT; i++) CHECK(*word(block, hot_page(i)) == i + added);
    for (size_t i = from; i < HOT; i += 999) CHECK((*word(block, 3 * i + 2))++ == 0);
}

int main(void) {
    size_t len = PAGES * PAGE;
    char *block = mmap(NULL, len, RW, ANON, -1, 0);
    for (size_t round = 0; round < ROUNDS; round++)
        for (size_t i = 0, nth = 0; i < HOT; i++, nth = (nth + 7919) % HOT) *word(block, hot_page(nth)) += round ? 1 : nth + 1;
    check(block, ROUNDS, 0);

    // The pager must hear of a write to an untouched page, or it would be lost at the next eviction.
    madvise(block, len, GUARD_REMOVE);
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], "kernel's", 8) == 8 && read(ends[0], word(block, 5), 8) == 8);
    pid_t child = must_fork();
    check(block, ROUNDS, 2);
    if (child == 0) _exit(0);
    CHECK(succeeds(child) && mprotect(block, len, PROT_READ) == 0 && *word(block, 11) == 0 && mprotect(block, len, RW) == 0);
    check(block, ROUNDS, 4);
    CHECK(mprotect(block, len, PROT_NONE) == 0 && mprotect(block, len, RW) == 0);
    check(block, ROUNDS, 5);
    CHECK((block = mremap(block, len, 2 * len, MREMAP_MAYMOVE)) != MAP_FAILED);
    check(block, ROUNDS, 3);
    CHECK(!memcmp(word(block, 5), "kernel's", 8) && *word(block, 2) == 1 && *word(block, 8) == 1);
    CHECK(madvise(block, len, MADV_DONTNEED) == 0 && is_zero(block, MIB) && holds(fill(block, MIB, 1), MIB, 1));
}
