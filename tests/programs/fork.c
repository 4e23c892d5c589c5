// Every way to start a process, with most of the heap stored.
#include "check.h"
#include <spawn.h>

static void each_side_keeps_its_snapshot(void) {
    for (int parent_writes = 0; parent_writes < 2; parent_writes++) {
        char *block = big_block(1), byte;
        int written[2];
        CHECK(pipe(written) == 0);
        pid_t child = must_fork();
        if ((child != 0) == parent_writes) {
            fill(block, BIG, 2);
            CHECK(write(written[1], "", 1) == 1 && holds(block, BIG, 2));
        } else {
            CHECK(read(written[0], &byte, 1) == 1 && holds(block, BIG, 1));
        }
        if (!child) exit(0);
        CHECK(succeeds(child));
        free(block);
    }
}

static void a_child_outlasts_the_reuse_of_its_parents_slots(void) {
    char *block = big_block(1), byte;
    int reused[2];
    CHECK(pipe(reused) == 0);
    pid_t child = must_fork();
    if (!child) _exit(!(read(reused[0], &byte, 1) == 1 && holds(block, BIG, 1)));
    free(block);
    block = big_block(2);
    CHECK(write(reused[1], "", 1) == 1 && succeeds(child) && holds(block, BIG, 2));
}

static void descendants_see_every_ancestors_writes(void) {
    char *block = big_block(9);
    size_t depth = 0;
    for (; depth < 3; depth++) {
        pid_t child = must_fork();
        if (child) {
            CHECK(succeeds(child));
            break;
        }
        fill(block + depth * QUARTER, QUARTER, depth);
    }
    for (size_t i = 0; i < depth; i++) CHECK(holds(block + i * QUARTER, QUARTER, i));
    CHECK(holds_from(block + depth * QUARTER, depth * QUARTER, BIG - depth * QUARTER, 9));
}

static void an_orphan_keeps_its_pages(void) {
    int verdict[2], gone[2];
    char byte;
    CHECK(pipe(verdict) == 0 && pipe(gone) == 0);
    pid_t parent = must_fork();
    if (!parent) {
        char *block = big_block(1);
        if (must_fork()) exit(0);
        CHECK(read(gone[0], &byte, 1) == 1 && holds(block, BIG, 1));
        CHECK(holds(fill(block, BIG, 2), BIG, 2) && write(verdict[1], "", 1) == 1);
        _exit(0);
    }
    close(verdict[1]);
    CHECK(succeeds(parent) && write(gone[1], "", 1) == 1 && read(verdict[0], &byte, 1) == 1);
}

enum { WRITERS = 2, STRIDE = 512, SHARE = BIG / WRITERS / sizeof(long) };
static atomic_int stopping;

static void *count_laps(void *share) {
    for (long lap = 1; !stopping; lap++)
        for (size_t i = 0; i < SHARE; i += STRIDE) {
            CHECK(((volatile long *)share)[i] == lap - 1);
            ((volatile long *)share)[i] = lap;
            free(malloc(1 + i % 5000));
        }
    return NULL;
}

static void a_snapshot_under_writes_is_of_one_instant(void) {
    volatile long *words = calloc(BIG, 1);
    pthread_t writers[WRITERS];
    for (size_t w = 0; w < WRITERS; w++) writers[w] = start(count_laps, (long *)words + w * SHARE);
    for (size_t w = 1; w <= WRITERS; w++)
        while (!words[w * SHARE - STRIDE]) usleep(1000);
    for (int round = 0; round < 4; round++) {
        pid_t child = must_fork();
        if (child) {
            CHECK(succeeds(child));
            continue;
        }
        // A writer stopped in mid-lap leaves a run of one count, then a run of the one before.
        for (volatile long *share = words; share < words + WRITERS * SHARE; share += SHARE)
            for (size_t i = STRIDE; i < SHARE; i += STRIDE)
                CHECK(share[i] > 0 && share[i] <= share[i - STRIDE] && share[i] >= share[0] - 1);
        free(malloc(100)), free(malloc(MIB));
        _exit(0);
    }
    stopping = 1;
    for (size_t w = 0; w < WRITERS; w++) finish(writers[w]);
}

static void spawning_leaves_the_heap_alone(void) {
    char *command = strdup("exit 0"), *block = big_block(1), line[8];
    char *arguments[] = {"sh", "-c", command, NULL};
    pid_t child = vfork();
    if (!child) execv("/bin/sh", arguments), _exit(1);
    CHECK(succeeds(child));
    CHECK(posix_spawnp(&child, "sh", NULL, NULL, arguments, environ) == 0 && succeeds(child));
    CHECK(posix_spawn(&child, "./absent", NULL, NULL, arguments, environ) == ENOENT);
    CHECK(WEXITSTATUS(system("exit 3")) == 3);
    FILE *output = popen("echo hello", "r");
    CHECK(output && fgets(line, sizeof line, output) && !strcmp(line, "hello\n") && !pclose(output));
    FAILS(execv("./absent", arguments), ENOENT);
    CHECK(holds(block, BIG, 1));
}

static void *open_pipes(void *command) {
    while (!stopping) {
        CHECK(pclose(popen(command, "r")) == 0);
        free(fill(malloc(QUARTER), QUARTER, 1));
    }
    return NULL;
}

static void forking_while_another_thread_calls_popen(void) {
    char *block = big_block(1);
    pthread_t opener = start(open_pipes, strdup("true"));
    for (int i = 0; i < 20; i++) {
        pid_t child = must_fork();
        if (!child) _exit(0);
        CHECK(succeeds(child));
    }
    stopping = 1, finish(opener), free(block);
}

static void many_forks_that_exec(void) {
    char *block = big_block(1);
    for (size_t i = 0; i < 50; i++) {
        pid_t child = must_fork();
        CHECK(holds_from(block + i * BIG / 50, i * BIG / 50, PAGE, 1));
        if (!child) execlp("true", "true", NULL), _exit(1);
        CHECK(succeeds(child));
    }
    FAILS(wait(NULL), ECHILD);
    CHECK(holds(block, BIG, 1));
}

// Huge pages are had only before paging starts, so this takes less than the cap at first.
static void a_huge_page_that_was_partly_copied_on_write_is_evicted(void) {
    const size_t huge = 2 * MIB;
    char *space = mmap(NULL, 2 * huge, PROT_NONE, ANON, -1, 0), byte;
    char *block = (char *)(((uintptr_t)space + huge - 1) / huge * huge);
    int copied[2], dropped[2];
    CHECK(mprotect(block, huge, RW) == 0 && pipe(copied) == 0 && pipe(dropped) == 0);
    madvise(block, huge, MADV_HUGEPAGE);
    fill(block, huge, 1);
    pid_t child = must_fork();
    if (child) {
        CHECK(read(copied[0], &byte, 1) == 1 && munmap(block, huge) == 0);
        CHECK(write(dropped[1], "", 1) == 1 && succeeds(child));
        return;
    }
    fill(block, PAGE, 1);
    CHECK(write(copied[1], "", 1) == 1 && read(dropped[0], &byte, 1) == 1);
    char *other = big_mapping(2);
    CHECK(holds(other, BIG, 2));
    // It fares like the start of the other block, which was touched later.
    unsigned char resident[2];
    CHECK(mincore(other, PAGE, &resident[0]) == 0 && mincore(block + huge / 2, PAGE, &resident[1]) == 0);
    CHECK((resident[0] & 1 || !(resident[1] & 1)) && holds(block, huge, 1));
    _exit(0);
}

CASES(PAGED(each_side_keeps_its_snapshot),
      PAGED(a_child_outlasts_the_reuse_of_its_parents_slots),
      PAGED(descendants_see_every_ancestors_writes),
      PAGED(an_orphan_keeps_its_pages),
      PAGED(a_snapshot_under_writes_is_of_one_instant),
      PAGED(spawning_leaves_the_heap_alone),
      PAGED(forking_while_another_thread_calls_popen),
      PAGED(many_forks_that_exec),
      PAGED(a_huge_page_that_was_partly_copied_on_write_is_evicted))
