// Uses memory in one simple way, for tests that judge by the statistics or by RSS.
#include "check.h"

#define HUGE (4 * BIG)

static void calloc_untouched(void) {
    void *block = calloc(1024, MIB);
    CHECK(block);
    free(block);
}

static void fill_and_free(void) { free(fill(malloc(HUGE), HUGE, 1)); }

static void one_block(void) { CHECK(holds(fill(malloc(HUGE), HUGE, 1), HUGE, 1)); }

static void one_mapping(void) {
    CHECK(holds(fill(mmap(NULL, HUGE, RW, ANON, -1, 0), HUGE, 1), HUGE, 1));
}

static void small_objects(void) {
    for (size_t i = 0; i < HUGE / 256; i++) fill(malloc(256), 256, i);
}

static void forked_child(void) {
    char *block = fill(malloc(HUGE), HUGE, 1);
    pid_t child = must_fork();
    CHECK(child ? succeeds(child) : holds(block, HUGE, 1) && holds(fill(block, HUGE, 2), HUGE, 2));
}

static void fork_three_times(void) {
    char *block = big_block(1);
    pid_t children[3];
    for (size_t i = 0; i < COUNT(children); i++)
        if (!(children[i] = must_fork())) usleep(100000), _exit(!holds(fill(block, BIG, 2), BIG, 2));
    for (size_t i = 0; i < COUNT(children); i++) CHECK(succeeds(children[i]));
    CHECK(holds(block, BIG, 1));
}

static void fill_and_be_killed(void) {
    big_block(1);
    raise(SIGKILL);
}

static void fill_and_crash(void) {
    big_block(1);
    *(volatile char *)mmap(NULL, PAGE, PROT_NONE, ANON, -1, 0) = 1;
}

// Fails if a core dump would hold more than a few GiB, by the kernel's own list.
static void dump_little(void) {
    CHECK(holds(big_block(1), BIG, 1));
    FILE *maps = fopen("/proc/self/smaps", "r");
    size_t kib = 0, total = 0;
    for (char line[500]; fgets(line, sizeof line, maps);) {
        sscanf(line, "Size: %zu", &kib);
        if (!strncmp(line, "VmFlags:", 8) && strstr(line, " wr") && !strstr(line, " dd")) total += kib;
    }
    CHECK(total > 0 && total < 2 << 20);
}

static void fill_and_check(void) { CHECK(holds(big_block(1), BIG, 1)); }

CASES(MAYBE_PAGED(calloc_untouched), PAGED(fill_and_free), PAGED(one_block),
      PAGED(one_mapping), PAGED(small_objects),
      PAGED(forked_child), PAGED(fill_and_be_killed), PAGED(fill_and_crash),
      PAGED(dump_little), PAGED(fill_and_check),
      PAGED(fork_three_times))
