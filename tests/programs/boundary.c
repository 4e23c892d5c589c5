// What works only if every system call is seen: raw calls, sleeping threads, namespaces and limits.
#include "check.h"
#include <dirent.h>
#include <linux/aio_abi.h>
#include <linux/filter.h>
#include <linux/io_uring.h>
#include <linux/sched.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <time.h>

// A size in /proc/self/status, in bytes, or a count.
static size_t status(const char *name) {
    char line[200];
    FILE *file = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, file) && strncmp(line, name, strlen(name))) {}
    fclose(file);
    return strtoul(line + strlen(name), NULL, 10) << (strstr(line, "kB") ? 10 : 0);
}

// The tests' cap, and what the pager and a small program have beside it.
#define IS_CAPPED(more) CHECK(!getenv("PAGECAP_RUN") || status("RssAnon:") < 7 * MIB + (more))

// By number, since a listing leaves the pager's descriptors out.
static int has_swap_file(void) {
    char path[300], target[300];
    for (int fd = 3; fd < 4096; fd++) {
        sprintf(path, "/proc/self/fd/%d", fd);
        ssize_t len = readlink(path, target, sizeof target);
        if (len > 0 && memmem(target, len, "/#", 2)) return 1;
    }
    return 0;
}

static int listed_descriptors(void) {
    int count = 0;
    DIR *folder = opendir("/proc/self/fd");
    while (readdir(folder)) count++;
    closedir(folder);
    return count;
}

static void a_listing_of_descriptors_has_the_programs_alone(void) {
    int before = listed_descriptors();
    CHECK(holds(big_block(3), BIG, 3) && listed_descriptors() == before);
    CHECK(dup(0) >= 0 && listed_descriptors() == before + 1);
}

static void there_is_no_thread_and_no_swap_file_until_memory_is_short(void) {
    char *small = fill(malloc(2 * MIB), 2 * MIB, 1);
    CHECK(status("Threads:") == 1 && !has_swap_file());
    // Mapping much is not touching it.
    char *sparse = mmap(NULL, 1024 * MIB, RW, ANON, -1, 0);
    CHECK(holds(fill(sparse, PAGE, 2), PAGE, 2) && status("Threads:") == 1 && !has_swap_file());
    CHECK(holds(big_block(3), BIG, 3) && holds(small, 2 * MIB, 1) && holds(sparse, PAGE, 2));
    IS_CAPPED(0);
}

// As Go's runtime and tcmalloc do.
static void memory_from_raw_calls_is_capped_and_can_be_given_back(void) {
    char *block = fill((void *)raw_call(SYS_mmap, 0, BIG, RW, ANON, -1), BIG, 1);
    IS_CAPPED(0);
    CHECK(raw_call(SYS_madvise, (long)block, BIG / 2, MADV_DONTNEED, 0, 0) == 0 && is_zero(block, BIG / 2));
    block = (void *)raw_call(SYS_mremap, (long)block, BIG, 4 * BIG, MREMAP_MAYMOVE, 0);
    CHECK(holds_from(block + BIG / 2, BIG / 2, BIG / 2, 1) && raw_call(SYS_munmap, (long)block, 4 * BIG, 0, 0, 0) == 0);
}

static void the_break_is_capped_and_comes_back_as_zeros(void) {
    char *start = (char *)sbrk(BIG + PAGE) + PAGE;
    CHECK(holds(fill(start, BIG, 1), BIG, 1) && sbrk(-(BIG / 2)) != (void *)-1 && sbrk(BIG / 2) != (void *)-1);
    CHECK(holds(start, BIG / 2, 1) && is_zero(start + BIG / 2 + PAGE, BIG / 2 - PAGE));
    IS_CAPPED(0);
}

#ifndef MAP_32BIT
#define MAP_32BIT 0
#endif

static void every_kind_of_private_mapping_is_capped(void) {
    int kinds[] = {MAP_STACK, MAP_GROWSDOWN, MAP_POPULATE, MAP_NORESERVE, MAP_32BIT};
    for (size_t i = 0; i < COUNT(kinds); i++) CHECK(holds(fill(mmap(NULL, BIG, RW, ANON | kinds[i], -1, 0), BIG, i), BIG, i));
    char *locked = mmap(NULL, BIG, RW, ANON | MAP_LOCKED, -1, 0);
    CHECK(locked != MAP_FAILED || errno == EAGAIN);
    IS_CAPPED(0);
}

static void what_was_there_before_paging_began_is_kept(void) {
    size_t len = 64 * PAGE;
    char *all = mmap(NULL, 4 * len, RW, ANON, -1, 0), *closed = all, *read_only = all + len, *only_read = all + 2 * len;
    fill(all, 2 * len, 1);
    CHECK(is_zero(only_read, len) && !mprotect(closed, len, PROT_NONE) && !mprotect(read_only, len, PROT_READ));
    CHECK(holds(big_block(2), BIG, 2) && holds(fill(only_read, 2 * len, 3), 2 * len, 3));
    CHECK(!mprotect(closed, len, PROT_READ) && holds(all, 2 * len, 1));
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static int ends[2], others[2];

static void *wait_in_a_call(void *way) {
    char *block = fill(malloc(MIB / 4), MIB / 4, 1);
    double start = seconds();
    switch ((size_t)way) {
    case 0: CHECK(write(ends[1], block, MIB / 4) == MIB / 4); break;
    case 1: CHECK(read(others[0], block, MIB / 4) == 3 && !strcmp(block, "hi")); break;
    case 2: CHECK(poll(NULL, 0, 2000) == 0); break;
    default: CHECK(usleep(2000000) == 0);
    }
    CHECK((size_t)way < 2 || (seconds() - start >= 2 && seconds() - start < 2.9));
    return NULL;
}

static void calls_that_are_under_way_do_not_notice_paging_begin(void) {
    pthread_t threads[4];
    CHECK(pipe(ends) == 0 && pipe(others) == 0 && mallopt(M_ARENA_MAX, 1));
    for (size_t way = 0; way < 4; way++) threads[way] = start(wait_in_a_call, (void *)way);
    sleep(1);
    char *block = big_block(2);
    for (size_t done = 0; done < MIB / 4;) done += read(ends[0], block + done, MIB / 4 - done);
    CHECK(holds(block, MIB / 4, 1) && write(others[1], "hi", 3) == 3);
    for (size_t way = 0; way < 4; way++) finish(threads[way]);
}

enum { SLEEPERS = 500, EACH = 64 << 10 };

static void *sleep_on_the_heap(void *block) {
    if ((size_t)block / EACH % 2) CHECK(read(ends[0], block, EACH) == 0);
    else CHECK(sem_wait(block) == 0);
    return NULL;
}

static void sleeping_threads_do_not_hold_the_cap(void) {
    static pthread_t threads[SLEEPERS];
    char *blocks = memset(aligned_alloc(2 * EACH, SLEEPERS * EACH), 1, SLEEPERS * EACH);
    CHECK(pipe(ends) == 0);
    for (size_t i = 0; i < SLEEPERS; i++) sem_init((sem_t *)(blocks + i * EACH), 0, 0), threads[i] = start(sleep_on_the_heap, blocks + i * EACH);
    CHECK(holds(big_block(1), BIG, 1));
    // Each thread has stacks, which are not capped.
    IS_CAPPED(SLEEPERS * 6 * PAGE);
    close(ends[1]);
    for (size_t i = 0; i < SLEEPERS; i++) sem_post((sem_t *)(blocks + i * EACH)), finish(threads[i]);
}

static void large_appends_do_not_mingle(void) {
    int fd = scratch_file();
    char *block = malloc(BIG), *read_back = malloc(BIG);
    CHECK(fcntl(fd, F_SETFL, O_APPEND) == 0);
    pid_t child = must_fork();
    fill(block, BIG, !child);
    for (int i = 0; i < 2; i++) CHECK(write(fd, block, BIG) == BIG);
    if (!child) _exit(0);
    CHECK(succeeds(child));
    for (int i = 0; i < 4; i++) CHECK(pread(fd, read_back, BIG, i * BIG) == BIG && (holds(read_back, BIG, 0) || holds(read_back, BIG, 1)));
}

// The append goes out from a mapped copy, whose pages a second thread unmaps. On a busy machine that thread
// may get no turn during one append. Without it, or with the block held whole, every try would fail.
static void a_large_append_is_not_resident_at_once(void) {
    int fd = scratch_file(), peak = open("/proc/self/clear_refs", O_WRONLY);
    char *block = big_block(1);
    CHECK(fcntl(fd, F_SETFL, O_APPEND) == 0);
    for (int tries = 0; tries < 50; tries++) {
        CHECK(ftruncate(fd, 0) == 0 && write(peak, "5", 1) == 1 && write(fd, block, BIG) == BIG);
        if (!getenv("PAGECAP_RUN") || status("VmHWM:") < BIG) return;
    }
    CHECK(!"under the block's size");
}

static void every_descriptor_can_be_taken(void) {
    closefrom(3);
    char *block = big_block(1);
    int file = scratch_file();
    for (int fd = file + 1; fd < 1000; fd++) FAILS(fcntl(fd, F_GETFD), EBADF);
    for (int fd = file + 1; fd < 1000; fd++) CHECK(dup2(file, fd) == fd);
    CHECK(holds(block, BIG, 1) && holds(fill(block, BIG, 2), BIG, 2) && lseek(file, 0, SEEK_END) == 0);
}

static void children_of_raw_clones_have_their_heap(void) {
    char *block = big_block(1);
    struct clone_args kinds[] = {{.exit_signal = SIGCHLD}, {CLONE_FILES, .exit_signal = SIGCHLD}, {CLONE_VFORK, .exit_signal = SIGCHLD}};
    for (size_t i = 0; i < COUNT(kinds); i++) {
        pid_t child = raw_call(SYS_clone3, (long)&kinds[i], sizeof *kinds, 0, 0, 0);
        if (child == -ENOSYS) child = raw_call(SYS_clone, kinds[i].flags | SIGCHLD, 0, 0, 0, 0);
        if (!child) _exit(!holds(block, BIG, i + 1));
        fill(block, BIG, i + 2);
        CHECK(succeeds(child));
    }
}

static FILE *lines;

static void *read_long_lines(void *unused) {
    for (char *line;; free(line)) CHECK((line = NULL, rewind(lines), getline(&line, &(size_t){0}, lines)) > 0);
}

static void *flush_all(void *unused) {
    for (;;) fflush(NULL), usleep(100);
}

static void forking_waits_for_no_stream(void) {
    CHECK((lines = fdopen(scratch_file(), "w+")) && fwrite(memset(malloc(2 * MIB), 'x', 2 * MIB), 2 * MIB, 1, lines));
    big_block(1), start(read_long_lines, NULL), start(flush_all, NULL);
    for (int i = 0; i < 20; i++) {
        pid_t child = must_fork();
        if (!child) _exit(0);
        CHECK(succeeds(child));
    }
    _exit(0);
}

static void namespaces_can_be_left_while_paging(void) {
    pid_t probe = must_fork();
    if (!probe) _exit(unshare(CLONE_NEWUSER | CLONE_NEWNET | CLONE_NEWPID) != 0);
    char *block = big_block(1);
    if (!succeeds(probe)) return untested("this user may have no namespaces");
    // After this no thread can be started, and the supervisor's socket cannot be found.
    CHECK(unshare(CLONE_NEWUSER | CLONE_NEWNET | CLONE_NEWPID) == 0 && holds(block, BIG, 1));
    pid_t child = must_fork();
    CHECK(holds(block, BIG, 1) && holds(fill(block, BIG, 2), BIG, 2) && (!child || succeeds(child)));
    IS_CAPPED(0);
}

static void no_thread_keeps_a_user_that_was_given_up(void) {
    char *block = big_block(1), path[300], line[200];
    uid_t user = getuid() ? getuid() : 65534;
    CHECK(setuid(user) == 0 && holds(block, BIG, 1));
    DIR *folder = opendir("/proc/self/task");
    for (struct dirent *entry; (entry = readdir(folder));) {
        FILE *file = (sprintf(path, "/proc/self/task/%s/status", entry->d_name), fopen(path, "r"));
        while (file && fgets(line, sizeof line, file)) CHECK(strncmp(line, "Uid:", 4) || atoi(line + 4) == user);
    }
}

// Its files in /proc are root's from then on, before the pager has started and after.
static void an_undumpable_process_and_its_children_stay_capped(void) {
    CHECK(prctl(PR_SET_DUMPABLE, 0) == 0);
    char *block = big_block(1);
    CHECK(getuid() || setuid(65534) == 0);
    pid_t child = must_fork();
    CHECK(holds(block, BIG, 1) && holds(fill(block, BIG, 2), BIG, 2));
    check_peak();
    if (child == 0) _exit(0);
    CHECK(succeeds(child));
}

// As `man` has for its children.
static void a_filter_that_forbids_threads_leaves_the_cap_in_force(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 1, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone3, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | ENOSYS),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    CHECK(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}));
    CHECK(holds(big_block(1), BIG, 1) && status("Threads:") == 1);
    IS_CAPPED(0);
}

static void a_limit_on_address_space_is_the_programs_to_use(void) {
    char *before = big_block(1);
    CHECK(setrlimit(RLIMIT_AS, &(struct rlimit){128 * MIB, 128 * MIB}) == 0);
    CHECK(holds(big_block(2), BIG, 2) && malloc(32 * MIB) && !malloc(128 * MIB) && holds(before, BIG, 1));
}

static void *die_holding(void *mutex) { return (void *)(size_t)(pthread_mutex_lock(mutex) || !holds(big_block(1), BIG, 1)); }

static void a_robust_mutex_in_an_evicted_page_is_released(void) {
    pthread_mutexattr_t kind;
    pthread_mutex_t *mutex = malloc(MIB);
    pthread_mutexattr_init(&kind), pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST), pthread_mutex_init(mutex, &kind);
    CHECK(!finish(start(die_holding, mutex)) && pthread_mutex_trylock(mutex) == EOWNERDEAD);
}

// It is refused unless the kernel's own faults can be served. It must never give wrong bytes.
static void io_uring_works_on_evicted_pages_or_is_missing(void) {
    char *from = big_block(1), *to = big_block(2);
    struct io_uring_params sizes = {0};
    int ring = syscall(SYS_io_uring_setup, 1, &sizes), file = scratch_file();
    if (ring < 0) return (void)puts("missing");
    char *queues = mmap(NULL, sizes.cq_off.cqes + 99, RW, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    struct io_uring_sqe *entry = mmap(NULL, sizeof *entry, RW, MAP_SHARED, ring, IORING_OFF_SQES);
    for (int i = 0; i < 2; i++) {
        *entry = (struct io_uring_sqe){i ? IORING_OP_READ : IORING_OP_WRITE, .fd = file, .addr = (size_t)(i ? to : from), .len = BIG};
        atomic_fetch_add((atomic_uint *)(queues + sizes.sq_off.tail), 1);
        CHECK(syscall(SYS_io_uring_enter, ring, 1, i + 1, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
        CHECK(((struct io_uring_cqe *)(queues + sizes.cq_off.cqes))[i].res == BIG);
    }
    pid_t child = must_fork();
    CHECK(holds(to, BIG, 1) && (!child || succeeds(child)));
}

// The buffers are evicted as soon as they may be, while the disk may still be writing to them.
static void direct_reads_in_flight_keep_their_buffers(void) {
    enum { READS = 8, LEN = 128 << 10 };
    char *data = big_mapping(1), *other = big_mapping(2), *to = big_mapping(3);
    int file = scratch_file();
    aio_context_t context = 0;
    CHECK(write(file, data, READS * LEN) == READS * LEN && fsync(file) == 0);
    if (fcntl(file, F_SETFL, O_DIRECT) || syscall(SYS_io_setup, READS, &context))
        return untested("there is no direct AIO here");
    for (size_t round = 0; round < 12; round++, to += READS * LEN) {
        // One request serves for all, as the kernel copies it.
        struct iocb request = {.aio_fildes = file, .aio_nbytes = LEN}, *list = &request;
        for (size_t i = 0; i < READS; i++) {
            request.aio_buf = (size_t)to + i * LEN, request.aio_offset = i * LEN;
            CHECK(syscall(SYS_io_submit, context, 1, &list) == 1);
        }
        for (size_t at = 0; at < BIG; at += PAGE) other[at]++;
        struct io_event events[READS];
        CHECK(syscall(SYS_io_getevents, context, READS, READS, events, NULL) == READS && holds(to, READS * LEN, 1));
    }
    IS_CAPPED(0);
}

static void *wait_in_poll(void *wanted) { return (void *)(size_t)poll(wanted, 1, -1); }

// A page that a call is using stays open across the fork, and so cuts the child's mapping for good.
static void a_child_can_move_what_a_call_was_using_at_the_fork(void) {
    char *map = big_mapping(1);
    struct pollfd *wanted = (void *)(map + QUARTER);
    int ends[2];
    CHECK(pipe(ends) == 0);
    *wanted = (struct pollfd){ends[0], POLLIN};
    pthread_t waiter = start(wait_in_poll, wanted);
    usleep(50000);
    pid_t child = must_fork();
    CHECK(!child || (write(ends[1], "", 1) == 1 && finish(waiter) == (void *)1));
    char *moved = mremap(map, BIG / 2, BIG, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && holds(moved, QUARTER, 1) && is_zero(moved + BIG / 2, BIG / 2));
    CHECK(holds_from(moved + QUARTER + PAGE, QUARTER + PAGE, QUARTER - PAGE, 1) && (!child || succeeds(child)));
}

static void a_small_read_changes_only_what_arrives_and_loses_nothing(void) {
    char *block = fill(aligned_alloc(PAGE, BIG), BIG, 1), *at = block + PAGE - 2, after = at[5];
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], "hello", 5) == 5 && holds(big_block(2), BIG, 2));
    CHECK(mprotect(block + PAGE, PAGE, PROT_READ) == 0 && read(ends[0], at, PAGE) == -1 && errno == EFAULT);
    CHECK(mprotect(block + PAGE, PAGE, RW) == 0 && read(ends[0], at, PAGE) == 5);
    CHECK(!memcmp(at, "hello", 5) && at[5] == after);
    int file = scratch_file();
    if (fcntl(file, F_SETFL, O_DIRECT) == 0) {
        CHECK(pwrite(file, block, PAGE, 0) == PAGE && pread(file, block + MIB, PAGE, 0) == PAGE);
        CHECK(!memcmp(block, block + MIB, PAGE));
    }
}

CASES(PAGED(there_is_no_thread_and_no_swap_file_until_memory_is_short),
      PAGED(a_listing_of_descriptors_has_the_programs_alone),
      PAGED(memory_from_raw_calls_is_capped_and_can_be_given_back),
      PAGED(the_break_is_capped_and_comes_back_as_zeros),
      PAGED(every_kind_of_private_mapping_is_capped),
      PAGED(what_was_there_before_paging_began_is_kept),
      PAGED(calls_that_are_under_way_do_not_notice_paging_begin),
      PAGED(sleeping_threads_do_not_hold_the_cap),
      PAGED(a_small_read_changes_only_what_arrives_and_loses_nothing),
      PAGED(direct_reads_in_flight_keep_their_buffers),
      PAGED(a_child_can_move_what_a_call_was_using_at_the_fork),
      PAGED(large_appends_do_not_mingle),
      PAGED(a_large_append_is_not_resident_at_once),
      PAGED(every_descriptor_can_be_taken),
      PAGED(children_of_raw_clones_have_their_heap),
      PAGED(forking_waits_for_no_stream),
      PAGED(namespaces_can_be_left_while_paging),
      PAGED(no_thread_keeps_a_user_that_was_given_up),
      PAGED(an_undumpable_process_and_its_children_stay_capped),
      PAGED(a_filter_that_forbids_threads_leaves_the_cap_in_force),
      PAGED(a_limit_on_address_space_is_the_programs_to_use),
      PAGED(a_robust_mutex_in_an_evicted_page_is_released),
      PAGED(io_uring_works_on_evicted_pages_or_is_missing))
