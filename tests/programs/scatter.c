// scatter MIB WRITES: four threads fill so many MiB, and each then adds to that many random pages of its
// quarter. It checks every page, and that the process kept well within the usual vm.max_map_count.
#include "check.h"

enum { THREADS = 4, USUAL_LIMIT = 65530, OWN_MAPPINGS = 20000 };

static char *memory;
static size_t pages, writes;
static atomic_int working = THREADS;

static uint64_t next(uint64_t *state) { return (*state = *state * 6364136223846793005 + 1442695040888963407) >> 24; }

static uint64_t *word(size_t page, int last) { return (uint64_t *)(memory + page * PAGE + last * (PAGE - 8)); }

static void *work(void *number) {
    size_t own = pages / THREADS, first = (size_t)number * own;
    uint32_t *counts = mmap(NULL, own * sizeof *counts, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    uint64_t state = first + 1;
    for (size_t i = 0; i < own; i++) {
        for (uint64_t *at = word(first + i, 0); at < word(first + i, 1); at++) *at = next(&state);
        *word(first + i, 0) = *word(first + i, 1) = i;
    }
    for (size_t done = 0; done < writes; done++) {
        size_t i = next(&state) % own, page = first + i;
        CHECK(++*word(page, 0) == i + ++counts[i] && ++*word(page, 1) == i + counts[i]);
    }
    for (size_t i = 0; i < own; i++)
        CHECK(*word(first + i, 0) == i + counts[i] && *word(first + i, 1) == i + counts[i]);
    working--;
    return NULL;
}

static size_t mappings(void) {
    size_t count = 0;
    FILE *file = fopen("/proc/self/maps", "r");
    for (int c; (c = getc_unlocked(file)) != EOF;) count += c == '\n';
    fclose(file);
    return count;
}

int main(int count, char **words) {
    CHECK(count == 3);
    pages = atol(words[1]) * MIB / PAGE, writes = atol(words[2]), memory = aligned_alloc(PAGE, pages * PAGE);
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++) threads[i] = start(work, (void *)i);
    size_t most = 0;
    for (; working; usleep(300000)) {
        size_t now = mappings();
        most = now > most ? now : most;
    }
    for (size_t i = 0; i < THREADS; i++) finish(threads[i]);
    dprintf(2, "at most %zu mappings\n", most);
    CHECK(most + OWN_MAPPINGS < USUAL_LIMIT);
}
