// Memory that the kernel reaches by no pointer of a call's: through /proc, from another process, or at a death.
#include "check.h"
#include <dirent.h>
#include <linux/futex.h>
#include <sys/ptrace.h>
#include <sys/uio.h>

static int open_memory(pid_t process) {
    char path[64];
    sprintf(path, "/proc/%d/mem", process);
    int fd = open(path, O_RDWR);
    CHECK(fd >= 0);
    return fd;
}

static void a_process_reads_and_writes_itself_through_proc(void) {
    int memory = open_memory(getpid());
    char *from = big_block(1), *to = big_block(2);
    CHECK(pread(memory, to, BIG, (off_t)from) == BIG && holds(to, BIG, 1));
    CHECK(lseek(memory, (off_t)from, SEEK_SET) > 0 && write(memory, fill(to, BIG, 3), BIG) == BIG);
    CHECK(holds(from, BIG, 3) && lseek(memory, 0, SEEK_CUR) == (off_t)from + (off_t)BIG);
    check_peak();
}

static void proc_passes_the_programs_protections(void) {
    char *pages = fill(mmap(NULL, 2 * PAGE, RW, ANON, -1, 0), 2 * PAGE, 1), bytes[100];
    CHECK(mprotect(pages, PAGE, PROT_READ) == 0 && mprotect(pages + PAGE, PAGE, PROT_NONE) == 0);
    char *block = big_block(2);
    int memory = open_memory(getpid());
    if (pwrite(memory, "new", 4, (off_t)pages) < 0) return untested("this kernel forbids a forced write");
    CHECK(pread(memory, bytes, 100, (off_t)(pages + PAGE)) == 100 && holds_from(bytes, PAGE, 100, 1));
    CHECK(holds(block, BIG, 2) && !strcmp(pages, "new") && holds_from(pages + 4, 4, PAGE - 4, 1));
}

static int go_on;

// It waits in a call until `go_on` is closed, and then expects its block to have the second seed.
static pid_t waiting_child(char *block, uint64_t first_seed, uint64_t second_seed) {
    int ready[2], wait[2];
    CHECK(pipe(ready) == 0 && pipe(wait) == 0);
    pid_t child = must_fork();
    if (child == 0) {
        if (first_seed) fill(block, BIG, first_seed);
        CHECK(close(wait[1]) == 0 && close(ready[1]) == 0 && read(wait[0], wait, 1) == 0);
        _exit(!holds(block, BIG, second_seed));
    }
    CHECK(close(ready[1]) == 0 && read(ready[0], ready, 1) == 0);
    go_on = wait[1];
    return child;
}

static int may_reach(pid_t child) {
    char byte;
    int may = process_vm_readv(child, &(struct iovec){&byte, 1}, 1, &(struct iovec){&go_on, 1}, 1, 0) == 1;
    if (!may) untested("a parent may not read its child here");
    return may;
}

static void copy_both_ways(pid_t child, char *theirs, uint64_t seed) {
    char *ours = malloc(BIG);
    struct iovec local = {ours, BIG}, remote[] = {{theirs, 3}, {theirs + 3, BIG - 3}};
    if (!may_reach(child)) return;
    CHECK(process_vm_readv(child, &local, 1, remote, 2, 0) == BIG && holds(ours, BIG, seed));
    fill(ours, BIG, 9);
    CHECK(process_vm_writev(child, &local, 1, remote, 2, 0) == BIG && close(go_on) == 0 && succeeds(child));
}

static void a_parent_copies_from_and_to_its_child(void) {
    char *block = malloc(BIG);
    copy_both_ways(waiting_child(block, 1, 9), block, 1);
    check_peak();
}

static void a_child_that_has_touched_nothing_answers_too(void) {
    char *block = big_block(1);
    copy_both_ways(waiting_child(block, 0, 9), block, 1);
    CHECK(holds(block, BIG, 1));
}

static char *shared_address;
static pid_t target;

static void *sample(void *seed) {
    for (size_t i = 0; i < 60; i++) {
        char bytes[300];
        size_t at = noise_word(i, (size_t)seed) % (BIG - sizeof bytes);
        struct iovec local = {bytes, sizeof bytes}, remote = {shared_address + at, sizeof bytes};
        CHECK(process_vm_readv(target, &local, 1, &remote, 1, 0) == sizeof bytes);
        CHECK(holds_from(bytes, at, sizeof bytes, 1));
    }
    return NULL;
}

static void many_readers_take_turns(void) {
    pthread_t readers[12];
    if (!may_reach(target = waiting_child(shared_address = malloc(BIG), 1, 1))) return;
    for (size_t i = 0; i < COUNT(readers); i++) readers[i] = start(sample, (void *)i);
    for (size_t i = 0; i < COUNT(readers); i++) finish(readers[i]);
    CHECK(close(go_on) == 0 && succeeds(target));
}

static void a_profiler_stops_every_thread_and_then_reads(void) {
    char *block = malloc(BIG), path[64], bytes[5000];
    pid_t child = waiting_child(block, 1, 1), stopped[64];
    if (!may_reach(child)) return;
    sprintf(path, "/proc/%d/task", child);
    size_t count = 0;
    DIR *threads = opendir(path);
    for (struct dirent *entry; (entry = readdir(threads));) {
        pid_t thread = atoi(entry->d_name);
        if (thread == 0 || ptrace(PTRACE_SEIZE, thread, 0, 0) < 0) continue;
        CHECK(ptrace(PTRACE_INTERRUPT, thread, 0, 0) == 0 && waitpid(thread, NULL, __WALL) == thread);
        stopped[count++] = thread;
    }
    if (count == 0) return untested("ptrace is forbidden");
    int memory = open_memory(child);
    for (size_t at = 0; at + sizeof bytes < BIG; at += BIG / 40)
        CHECK(pread(memory, bytes, sizeof bytes, (off_t)(block + at)) == sizeof bytes && holds_from(bytes, at, sizeof bytes, 1));
    long word = ptrace(PTRACE_PEEKDATA, child, block + MIB, 0);
    CHECK(holds_from(&word, MIB, 8, 1) && ptrace(PTRACE_POKEDATA, child, block + 2 * MIB, word) == 0);
    CHECK(ptrace(PTRACE_PEEKDATA, child, block + 2 * MIB, 0) == word);
    CHECK(ptrace(PTRACE_POKEDATA, child, block + 2 * MIB, noise_word(2 * MIB / 8, 1)) == 0);
    while (count) CHECK(ptrace(PTRACE_DETACH, stopped[--count], 0, 0) == 0);
    CHECK(close(go_on) == 0 && succeeds(child));
}

static void a_stopped_process_gives_its_bytes_or_an_error(void) {
    char *block = malloc(BIG), bytes[100];
    pid_t child = waiting_child(block, 1, 1);
    if (!may_reach(child)) return;
    CHECK(kill(child, SIGSTOP) == 0 && waitpid(child, NULL, WUNTRACED) == child);
    CHECK(pread(open_memory(child), bytes, 100, (off_t)block) < 0 || holds(bytes, 100, 1));
    CHECK(kill(child, SIGCONT) == 0 && close(go_on) == 0 && succeeds(child));
}

static int read_parent(void *block) {
    char bytes[100];
    struct iovec local = {bytes, 100}, remote = {block, 100};
    long got = process_vm_readv(getppid(), &local, 1, &remote, 1, 0);
    return got < 0 ? errno != EPERM : !holds(bytes, 100, 1);
}

static void a_child_that_shares_memory_reads_its_waiting_parent(void) {
    char *block = big_block(1), stack[64 << 10];
    CHECK(succeeds(clone(read_parent, stack + sizeof stack, CLONE_VM | CLONE_VFORK | SIGCHLD, block)));
}

static pthread_mutex_t *robust_mutex(int sharing) {
    pthread_mutex_t *mutex = mmap(NULL, PAGE, RW, MAP_ANONYMOUS | sharing, -1, 0);
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
    pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
    CHECK(pthread_mutex_init(mutex, &kind) == 0);
    return mutex;
}

// The kernel finds the shared mutex only by way of the private ones. The child makes no call once it has them.
static void a_shared_mutex_is_freed_when_its_owner_is_killed(void) {
    pthread_mutex_t *shared = robust_mutex(MAP_SHARED);
    atomic_int *is_ready = mmap(NULL, PAGE, RW, MAP_ANONYMOUS | MAP_SHARED, -1, 0);
    pid_t child = must_fork();
    if (child == 0) {
        pthread_mutex_t *own[] = {robust_mutex(MAP_PRIVATE), robust_mutex(MAP_PRIVATE)};
        char *block = malloc(BIG);
        CHECK(!pthread_mutex_lock(shared) && !pthread_mutex_lock(own[0]) && !pthread_mutex_lock(own[1]));
        for (fill(block, BIG, 1), *is_ready = holds(block, BIG, 1);;) {}
    }
    while (!*is_ready) usleep(1000);
    CHECK(kill(child, SIGKILL) == 0 && !succeeds(child) && pthread_mutex_trylock(shared) == EOWNERDEAD);
    big_block(1);
}

static void futexes_that_are_not_private_may_be_on_stored_pages(void) {
    char *block = big_block(1);
    struct futex_waitv waits[2];
    for (size_t i = 0; i < 2; i++)
        waits[i] = (struct futex_waitv){(uint32_t)noise_word(i * MIB / 8, 1), (size_t)block + i * MIB, FUTEX_32, 0};
    CHECK(syscall(SYS_futex_waitv, waits, 2, 0, &(struct timespec){0, 1}, CLOCK_MONOTONIC) < 0);
    if (errno == ENOSYS) untested("no futex_waitv");
    else CHECK(errno == ETIMEDOUT);
}

CASES(PAGED(a_process_reads_and_writes_itself_through_proc), PAGED(proc_passes_the_programs_protections),
      PAGED(a_parent_copies_from_and_to_its_child), PAGED(a_child_that_has_touched_nothing_answers_too),
      PAGED(many_readers_take_turns), PAGED(a_profiler_stops_every_thread_and_then_reads),
      PAGED(a_stopped_process_gives_its_bytes_or_an_error),
      PAGED(a_child_that_shares_memory_reads_its_waiting_parent),
      PAGED(a_shared_mutex_is_freed_when_its_owner_is_killed),
      PAGED(futexes_that_are_not_private_may_be_on_stored_pages))
