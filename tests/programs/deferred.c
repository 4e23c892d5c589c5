// Stacks, private mappings of files and initialised data, which are paged from when they are used.
#include "check.h"
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>

#define FRAME 4000
#define ROOMY (4 * BIG)

static void set_stack_limit(rlim_t bytes) {
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_STACK, &limit) == 0);
    limit.rlim_cur = bytes;
    CHECK(setrlimit(RLIMIT_STACK, &limit) == 0);
}

// Uses so much stack, calls `then` at the bottom, and checks every frame on the way back.
static __attribute__((noinline)) void descend(size_t bytes, void (*then)(void)) {
    char frame[FRAME];
    fill(frame, FRAME, bytes);
    if (bytes > FRAME) descend(bytes - FRAME, then);
    else if (then) then();
    CHECK(holds(frame, FRAME, bytes));
}

static void *call(void *body) { return ((void (*)(void))body)(), NULL; }

static pthread_t start_with_stack(size_t bytes, void (*body)(void)) {
    pthread_attr_t attributes;
    pthread_t thread;
    CHECK(!pthread_attr_init(&attributes) && !pthread_attr_setstacksize(&attributes, bytes));
    CHECK(pthread_create(&thread, &attributes, call, body) == 0);
    return thread;
}

#define ON_BOTH_STACKS(name, body)                                             \
    static void name##_on_the_main_stack(void) { set_stack_limit(ROOMY), body(); } \
    static void name##_on_a_threads(void) { finish(start_with_stack(ROOMY, body)); }
#define BOTH(kind, name) kind(name##_on_the_main_stack), kind(name##_on_a_threads)

static void recurse(void) { descend(BIG + QUARTER, NULL), check_peak(); }
ON_BOTH_STACKS(deep_recursion_is_paged, recurse)

static void recurse_under_signals(void) {
    read_by_handler = big_block(1);
    signal(SIGALRM, on_tick);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, NULL) == 0);
    while (ticks < 20) descend(BIG / 2, NULL);
}
ON_BOTH_STACKS(signals_find_room, recurse_under_signals)

static void fork_here(void) {
    pid_t child = must_fork();
    // The child returns through every frame too.
    CHECK(!child || succeeds(child));
    CHECK(system("exit 0") == 0);
}
static void recurse_and_fork(void) {
    pid_t parent = getpid();
    descend(BIG / 2, fork_here);
    if (getpid() != parent) _exit(0);
}
ON_BOTH_STACKS(a_child_inherits_the_frames, recurse_and_fork)

// No instruction touches the buffer, or anything near it, before the kernel does.
static __attribute__((noinline)) void receive_untouched(int socket, size_t distance) {
    char *buffer = __builtin_alloca(distance);
    CHECK(raw_call(SYS_read, socket, (long)buffer, 100, 0, 0) == 100);
    CHECK(holds(buffer, 100, 5));
}
static void receive_ever_deeper(void) {
    int ends[2];
    char datagram[100];
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    for (size_t distance = 1000; distance < BIG; distance += 300000) {
        CHECK(write(ends[0], fill(datagram, 100, 5), 100) == 100);
        receive_untouched(ends[1], distance);
    }
}
ON_BOTH_STACKS(the_kernel_may_be_first_to_touch_a_frame, receive_ever_deeper)

static char *lowest;
static size_t stack_size(void) {
    pthread_attr_t attributes;
    size_t size;
    CHECK(!pthread_getattr_np(pthread_self(), &attributes));
    CHECK(!pthread_attr_getstack(&attributes, (void **)&lowest, &size));
    return size;
}
static void check_size(void) { CHECK(stack_size() > ROOMY - MIB && stack_size() <= ROOMY); }
static void ask_for_the_size(void) { check_size(), descend(BIG / 2, check_size), check_size(); }
ON_BOTH_STACKS(libc_knows_the_size, ask_for_the_size)

static sigjmp_buf escape;
static char *volatile fault_address;
static void on_overflow(int signal, siginfo_t *info, void *context) {
    fault_address = info->si_addr;
    siglongjmp(escape, 1);
}
static void overflow(void) {
    stack_t spare = {.ss_sp = malloc(MIB), .ss_size = MIB};
    struct sigaction action = {.sa_sigaction = on_overflow, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    CHECK(!sigaltstack(&spare, NULL) && !sigaction(SIGSEGV, &action, NULL) && stack_size());
    for (int round = 0; round < 2; round++) {
        if (!sigsetjmp(escape, 1)) descend(SIZE_MAX, NULL);
        CHECK(fault_address < lowest && fault_address >= lowest - 2 * FRAME);
    }
}
static void an_overflow_is_caught_at_the_limit(void) { set_stack_limit(BIG), overflow(); }
static void an_overflow_is_caught_at_the_guard(void) { finish(start_with_stack(BIG, overflow)); }

static void an_overflow_with_no_handler_kills(void) {
    int status;
    pid_t child = must_fork();
    if (!child) set_stack_limit(3 * MIB), descend(4 * MIB, NULL), _exit(0);
    CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
}

static void the_limit_is_the_programs_to_read_and_to_pass_on(void) {
    struct rlimit limit;
    for (int round = 0; round < 2; round++) {
        set_stack_limit(5 * MIB);
        FAILS(execl("/none", "none", NULL), ENOENT);
        CHECK(!getrlimit(RLIMIT_STACK, &limit) && limit.rlim_cur == 5 * MIB);
        CHECK(system("test $(ulimit -s) = 5120 && ulimit -s 4000 && sh -c 'test $(ulimit -s) = 4000'") == 0);
        descend(4 * MIB, NULL);
    }
}

static atomic_int is_at_the_bottom, is_cleaned_up;
static void clean_up(void *frame) { is_cleaned_up = holds(frame, FRAME, 1); }
static void wait_for_ever(void) { for (is_at_the_bottom = 1;;) pause(); }
static void wait_deep_down(void) {
    char frame[FRAME];
    pthread_cleanup_push(clean_up, fill(frame, FRAME, 1));
    descend(BIG, wait_for_ever);
    pthread_cleanup_pop(0);
}
static void cancellation_unwinds_a_deep_stack_which_is_then_used_again(void) {
    for (int round = 0; round < 2; round++) {
        is_at_the_bottom = is_cleaned_up = 0;
        pthread_t thread = start_with_stack(BIG + QUARTER, wait_deep_down);
        while (!is_at_the_bottom) usleep(1000);
        CHECK(!pthread_cancel(thread) && finish(thread) == PTHREAD_CANCELED && is_cleaned_up);
    }
}

static pthread_barrier_t all_are_deep;
static void wait_for_all(void) { pthread_barrier_wait(&all_are_deep); }
static void *descend_together(void *none) { return descend(BIG / 4, wait_for_all), none; }
static void the_stacks_of_many_threads_share_the_cap(void) {
    pthread_t threads[6];
    pthread_barrier_init(&all_are_deep, NULL, COUNT(threads));
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = start(descend_together, NULL);
    for (size_t i = 0; i < COUNT(threads); i++) finish(threads[i]);
    check_peak();
}

// A file whose bytes are those of the seed 1.
static int big_file(void) {
    int fd = scratch_file();
    uint64_t words[512];
    for (size_t at = 0; at < BIG; at += sizeof words) {
        for (size_t i = 0; i < COUNT(words); i++) words[i] = htole64(noise_word(at / 8 + i, 1));
        CHECK(write(fd, words, sizeof words) == sizeof words);
    }
    return fd;
}

static char *private_mapping(int fd, size_t len, int prot) {
    char *map = mmap(NULL, len, prot, MAP_PRIVATE, fd, 0);
    CHECK(map != MAP_FAILED);
    return map;
}

static void a_written_mapping_is_paged_and_its_file_is_unchanged(void) {
    int fd = big_file();
    char *map = fill(private_mapping(fd, BIG, RW), BIG, 2), last[64];
    CHECK(holds(map, BIG, 2) && pread(fd, last, 64, BIG - 64) == 64 && holds_from(last, BIG - 64, 64, 1));
    check_peak();
}

static void so_is_one_that_is_made_writable_later_and_written_backwards(void) {
    char *map = private_mapping(big_file(), BIG, PROT_READ);
    CHECK(mprotect(map, BIG, RW) == 0);
    for (size_t at = BIG; at > 0; at -= PAGE) map[at - 1] = 0;
    for (size_t at = 0; at < BIG; at += PAGE) CHECK(holds_from(map + at, at, PAGE - 1, 1) && !map[at + PAGE - 1]);
    check_peak();
}

static void what_was_written_before_the_pager_started_stays(void) {
    char *map = private_mapping(big_file(), 2 * MIB, RW);
    fill(map + MIB / 2, MIB, 2), big_block(3);
    CHECK(holds(map, MIB / 2, 1) && holds(map + MIB / 2, MIB, 2));
    CHECK(holds_from(map + MIB / 2 * 3, MIB / 2 * 3, MIB / 2, 1));
}

static void an_unwritten_page_follows_its_file_and_a_dropped_one_does_again(void) {
    int fd = big_file();
    char *map = private_mapping(fd, BIG, RW);
    map[0] = 0, fill(map + BIG / 2, BIG / 2, 2);
    CHECK(pwrite(fd, "new", 4, PAGE) == 4 && pwrite(fd, "new", 4, BIG / 2) == 4);
    CHECK(!strcmp(map + PAGE, "new") && holds(map + BIG / 2, BIG / 2, 2));
    FAILS(madvise(map, BIG, MADV_FREE), EINVAL);
    CHECK(madvise(map + BIG / 2, QUARTER, MADV_DONTNEED) == 0 && !strcmp(map + BIG / 2, "new"));
    CHECK(holds_from(map + BIG / 2 + 4, BIG / 2 + 4, QUARTER - 4, 1));
    CHECK(holds_from(map + BIG - QUARTER, QUARTER, QUARTER, 2) && !map[0]);
    CHECK(holds(fill(map, BIG, 3), BIG, 3) && munmap(map, BIG) == 0);
}

static void the_kernel_may_be_first_to_write_a_mapping(void) {
    int source = scratch_file(), ends[2];
    char *map = private_mapping(big_file(), BIG, RW);
    CHECK(pipe((int *)(map + BIG - 8)) == 0 && fstat(source, (void *)(map + BIG - 2 * PAGE)) == 0);
    memcpy(ends, map + BIG - 8, 8);
    CHECK(write(ends[1], map + PAGE, 64) == 64 && read(ends[0], map + 5 * PAGE, 64) == 64);
    CHECK(holds_from(map + 5 * PAGE, PAGE, 64, 1));
    CHECK(write(source, big_block(2), BIG) == BIG && pread(source, map, BIG, 0) == BIG && holds(map, BIG, 2));
}

static void a_mapping_that_was_written_can_be_forked_protected_and_moved(void) {
    char *map = private_mapping(big_file(), BIG - QUARTER, RW);
    fill(map, BIG / 2, 2);
    pid_t child = must_fork();
    if (!child) _exit(!holds(map, BIG / 2, 2) || !holds(fill(map, BIG - QUARTER, 3), BIG - QUARTER, 3));
    CHECK(succeeds(child) && mprotect(map, BIG - QUARTER, PROT_READ) == 0);
    FAILS(getcwd(map, 4000) ? 0 : -1, EFAULT);
    FAILS(getcwd(map + BIG - QUARTER - PAGE, 4000) ? 0 : -1, EFAULT);
    CHECK(mprotect(map, BIG - QUARTER, RW) == 0);
    CHECK((map = mremap(map, BIG - QUARTER, BIG, MREMAP_MAYMOVE)) != MAP_FAILED);
    CHECK(holds(map, BIG / 2, 2) && holds_from(map + BIG / 2, BIG / 2, BIG / 2, 1));
    CHECK(holds(fill(map, BIG, 4), BIG, 4));
}

static void another_process_may_be_first_to_write_a_mapping(void) {
    char *map = private_mapping(big_file(), BIG, RW), bytes[3 * PAGE];
    struct iovec local = {fill(bytes, sizeof bytes, 2), sizeof bytes}, remote = {map + MIB, sizeof bytes};
    fill(map + BIG / 2, BIG / 2, 3), prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    pid_t child = must_fork();
    if (!child) _exit(process_vm_writev(getppid(), &local, 1, &remote, 1, 0) != (ssize_t)sizeof bytes);
    CHECK(succeeds(child) && holds(map + MIB, sizeof bytes, 2) && holds(map, MIB, 1));
}

static void a_write_past_the_files_end_raises_sigbus(void) {
    char *map = fill(private_mapping(big_file(), 2 * BIG, RW), BIG, 2);
    CHECK(!sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = on_overflow, .sa_flags = SA_SIGINFO}, NULL));
    if (!sigsetjmp(escape, 1)) ((volatile char *)map)[BIG] = 1;
    CHECK(fault_address == map + BIG && holds(map, BIG, 2));
}

static char *shared_by_threads;
static void *mark_each_page(void *nth) {
    for (size_t at = 0; at < BIG; at += PAGE) shared_by_threads[(at * 7 + (size_t)nth * MIB) % BIG + (size_t)nth] = 0;
    return NULL;
}
static void threads_that_write_at_once_lose_nothing(void) {
    pthread_t threads[3];
    shared_by_threads = private_mapping(big_file(), BIG, RW);
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = start(mark_each_page, (void *)i);
    for (size_t i = 0; i < COUNT(threads); i++) finish(threads[i]);
    for (size_t at = 0; at < BIG; at += PAGE)
        CHECK(is_zero(shared_by_threads + at, 3) && holds_from(shared_by_threads + at + 3, at + 3, PAGE - 3, 1));
}

// Only with -DDATA, as every case would start with a pager.
#ifdef DATA
static char data[BIG] = {7}, *volatile relocated = data;
int main(void) { CHECK(*relocated == 7 && holds(fill(data, BIG, 1), BIG, 1)), check_peak(); }
#else
CASES(BOTH(PAGED, deep_recursion_is_paged), BOTH(PAGED, signals_find_room),
      BOTH(PAGED, a_child_inherits_the_frames), BOTH(PAGED, libc_knows_the_size),
      BOTH(MAYBE_PAGED, the_kernel_may_be_first_to_touch_a_frame), PAGED(an_overflow_is_caught_at_the_limit),
      PAGED(an_overflow_is_caught_at_the_guard), MAYBE_PAGED(an_overflow_with_no_handler_kills),
      MAYBE_PAGED(the_limit_is_the_programs_to_read_and_to_pass_on),
      PAGED(cancellation_unwinds_a_deep_stack_which_is_then_used_again),
      PAGED(the_stacks_of_many_threads_share_the_cap), PAGED(a_written_mapping_is_paged_and_its_file_is_unchanged),
      PAGED(so_is_one_that_is_made_writable_later_and_written_backwards),
      PAGED(what_was_written_before_the_pager_started_stays),
      PAGED(an_unwritten_page_follows_its_file_and_a_dropped_one_does_again),
      PAGED(the_kernel_may_be_first_to_write_a_mapping), PAGED(a_mapping_that_was_written_can_be_forked_protected_and_moved),
      PAGED(another_process_may_be_first_to_write_a_mapping),
      PAGED(a_write_past_the_files_end_raises_sigbus), PAGED(threads_that_write_at_once_lose_nothing))
#endif
