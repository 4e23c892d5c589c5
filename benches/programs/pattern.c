// Fills a block with incompressible bytes, or with 16 different words for "text". Walks it, checking
// each page it visits, and prints the seconds that took. Then stays, idle, until its stdin ends.
#include "walk.h"

enum { WORDS = PAGE / sizeof(uint64_t) };

static struct walk walk;
static uint64_t (*pages)[WORDS];
// How often each page was written, modulo 256, so that a stale copy is noticed.
static uint8_t *writes;
static bool text;

static uint64_t content(uint64_t page, uint64_t word) {
    uint64_t noise = scramble(page * WORDS + word);
    return text ? scramble(noise % 16) : noise;
}

static void *visit(void *thread) {
    for (uint64_t step = 0; step < walk.steps; step++) {
        uint64_t page = page_at(&walk, (uintptr_t)thread, step), word = 1 + step % (WORDS - 1);
        bool stores = walk.mixed && scramble(~step) % 10 < 3;
        // The store comes first, so that it takes one fault and not two.
        if (stores) *(volatile uint64_t *)&pages[page][word] = content(page, word);
        if (pages[page][word] != content(page, word) ||
            pages[page][0] != content(page, 0) + writes[page])
            errx(1, "page %ju holds the wrong bytes", (uintmax_t)page);
        if (walk.writes || stores) pages[page][0] = content(page, 0) + ++writes[page];
    }
    return NULL;
}

int main(int argc, char **argv) {
    text = argc == 7 && !strcmp(argv[6], "text");
    if (argc != 6 + text) errx(2, "usage: pattern " WALK_USAGE " [text]");
    walk = parse_walk(argv + 1);
    uint64_t count = walk.share * walk.threads;
    if (!(pages = aligned_alloc(PAGE, count * PAGE)) || !(writes = calloc(count, 1)))
        err(1, "allocating");
    for (uint64_t page = 0; page < count; page++)
        for (uint64_t word = 0; word < WORDS; word++) pages[page][word] = content(page, word);
    printf("%f\n", time_threads(walk.threads, visit));
    fflush(stdout);
    while (getchar() != EOF) {}
}
