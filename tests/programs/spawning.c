// Holds 16 MiB while a child takes a second to reach its exec.
#include "check.h"
#include <spawn.h>
#include <sys/stat.h>

static void in_vfork(void) {
    big_block(1);
    pid_t child = vfork();
    if (!child) {
        sleep(1);
        _exit(0);
    }
    CHECK(succeeds(child));
}

static void *open_late(void *fifo) {
    sleep(1);
    CHECK(open(fifo, O_WRONLY) >= 0);
    return NULL;
}

static void in_posix_spawn(void) {
    big_block(1);
    CHECK(mkfifo("fifo", 0600) == 0);
    pthread_t writer = start(open_late, "fifo");
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, 0, "fifo", O_RDONLY, 0);
    pid_t child;
    CHECK(posix_spawnp(&child, "true", &actions, NULL, (char *[]){"true", NULL}, environ) == 0);
    finish(writer);
    CHECK(succeeds(child) && unlink("fifo") == 0);
}

// The older child holds 16 MiB of its own, until the parent ends.
static void in_vfork_after_fork(void) {
    int ends[2];
    CHECK(pipe(ends) == 0);
    if (!must_fork()) {
        close(ends[1]);
        _exit(read(ends[0], big_block(2), 1));
    }
    in_vfork();
}

CASES(MAYBE_PAGED(in_vfork), MAYBE_PAGED(in_posix_spawn), MAYBE_PAGED(in_vfork_after_fork))
