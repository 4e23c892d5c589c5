// The far corners of what the gate does in the kernel's place, and code that others put into a program.
#include "check.h"
#include <dlfcn.h>
#include <linux/perf_event.h>
#include <poll.h>
#include <sys/signalfd.h>

static void leave_well(int signal, siginfo_t *info, void *context) {
    (void)context;
#ifdef __x86_64__
    _exit(signal != SIGSEGV || info->si_code != SI_KERNEL);
#else
    // There the code depends on where the stack pointer points.
    _exit(signal != SIGSEGV || info->si_code <= 0);
#endif
}

static void catch_segv_on_own_stack(void) {
    CHECK(sigaltstack(&(stack_t){malloc(MIB), 0, MIB}, NULL) == 0);
    struct sigaction action = {.sa_sigaction = leave_well, .sa_flags = SA_ONSTACK | SA_SIGINFO};
    CHECK(sigaction(SIGSEGV, &action, NULL) == 0);
    read_by_handler = big_block(1);
}

static void call_without_stack(long number, long first, long second) {
    char *nowhere = mmap(NULL, MIB, PROT_NONE, ANON, -1, 0);
#ifdef __x86_64__
    __asm__ volatile("mov %0, %%rsp; syscall; ud2" ::"r"(nowhere + MIB / 2), "a"(number), "D"(first), "S"(second));
#else
    register long x8 asm("x8") = number, x0 asm("x0") = first, x1 asm("x1") = second;
    __asm__ volatile("mov sp, %0; svc 0; udf 0" ::"r"(nowhere + MIB / 2), "r"(x8), "r"(x0), "r"(x1));
#endif
}

static void a_frame_that_does_not_fit_raises_segv(void) {
    catch_segv_on_own_stack();
    signal(SIGUSR1, on_tick);
    call_without_stack(SYS_kill, getpid(), SIGUSR1);
}

static void a_return_from_no_frame_raises_segv(void) {
    catch_segv_on_own_stack();
    call_without_stack(SYS_rt_sigreturn, 0, 0);
}

static void one_move_takes_several_mappings_and_a_hole(void) {
    char *from = big_mapping(1), *to = mmap(NULL, BIG, PROT_NONE, ANON, -1, 0);
    CHECK(mprotect(from, QUARTER, PROT_READ) == 0 && munmap(from + 2 * QUARTER, PAGE) == 0);
    char *shared = mmap(from + 3 * QUARTER, QUARTER, RW, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    strcpy(shared, "shared");
    char *probe = mmap(NULL, 4 * PAGE, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(probe, PAGE, PROT_READ) == 0);
    if (mremap(probe, 2 * PAGE, 2 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, probe + 2 * PAGE) == MAP_FAILED)
        return untested("this kernel moves one mapping at a time");
    CHECK(mremap(from, BIG, BIG, MREMAP_MAYMOVE | MREMAP_FIXED, to) == to);
    size_t rest = 2 * QUARTER + PAGE;
    CHECK(holds(to, 2 * QUARTER, 1) && holds_from(to + rest, rest, QUARTER - PAGE, 1));
    CHECK(!strcmp(to + 3 * QUARTER, "shared"));
    FAILS(read(open("/dev/zero", O_RDONLY), to, 1), EFAULT);
    FAILS(msync(from, PAGE, MS_ASYNC), ENOMEM);
}

static void closing_a_range_in_a_new_table_closes_it_for_good(void) {
    int ends[2];
    char *block = big_block(1);
    CHECK(pipe(ends) == 0 && close_range(ends[1], ~0u, CLOSE_RANGE_UNSHARE) == 0);
    CHECK(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, 0) == 1 && holds(block, BIG, 1));
}

static sigset_t block_only(int signal) {
    sigset_t set;
    sigemptyset(&set), sigaddset(&set, signal);
    CHECK(sigprocmask(SIG_SETMASK, &set, NULL) == 0);
    return set;
}

static void *wait_for(void *set) {
    siginfo_t info;
    CHECK(sigwaitinfo(set, &info) > 0 && info.si_pid == getpid());
    return (void *)(size_t)info.si_signo;
}

static void a_reserved_signal_for_the_process_reaches_the_thread_that_waits(void) {
    big_block(1);
    for (int i = 0; i < 6; i++) {
        int signal = (int[]){SIGBUS, SIGSEGV, SIGSYS}[i % 3], is_early = i < 3;
        sigset_t set = block_only(signal), pending;
        if (is_early) CHECK(kill(getpid(), signal) == 0 && !sigpending(&pending) && sigismember(&pending, signal));
        pthread_t waiter = start(wait_for, &set);
        if (!is_early) usleep(20000), CHECK(kill(getpid(), signal) == 0);
        CHECK(finish(waiter) == (void *)(size_t)signal);
    }
}

static void *unblock_and_wait(void *unused) {
    block_only(SIGUSR1);
    while (!ticks) usleep(1000);
    return unused;
}

static void a_reserved_signal_for_the_process_reaches_a_thread_that_allows_it(void) {
    read_by_handler = big_block(1);
    signal(SIGBUS, on_tick), block_only(SIGBUS);
    for (int is_early = 0; is_early < 2; is_early++) {
        ticks = 0;
        if (is_early) CHECK(kill(getpid(), SIGBUS) == 0);
        pthread_t other = start(unblock_and_wait, NULL);
        if (!is_early) usleep(20000), CHECK(kill(getpid(), SIGBUS) == 0);
        finish(other);
    }
}

static void a_reserved_signal_is_read_from_a_signalfd(void) {
    char *block = big_block(1);
    sigset_t set = block_only(SIGSYS);
    struct signalfd_siginfo info;
    struct pollfd ready = {signalfd(-1, &set, 0), POLLIN, 0};
    CHECK(kill(getpid(), SIGSYS) == 0 && holds(block, BIG, 1) && poll(&ready, 1, 5000) == 1);
    CHECK(read(ready.fd, &info, sizeof info) == sizeof info && info.ssi_signo == SIGSYS);
    CHECK(info.ssi_pid == (unsigned)getpid() && poll(&ready, 1, 0) == 0);
}

__attribute__((noipa)) static int probed(int number) { return number * 3; }

static void a_return_probe_counts_and_harms_nothing(void) {
    extern char __executable_start;
    char *block = big_block(1), path[4096] = "";
    FILE *kind = fopen("/sys/bus/event_source/devices/uprobe/type", "r");
    struct perf_event_attr probe = {.size = sizeof probe, .config = 1, .uprobe_path = (size_t)path};
    probe.probe_offset = (char *)probed - &__executable_start;
    CHECK(readlink("/proc/self/exe", path, sizeof path) > 0);
    int counter = kind && fscanf(kind, "%u", &probe.type) ? syscall(SYS_perf_event_open, &probe, 0, -1, -1, 0) : -1;
    if (counter < 0) return untested("this user may not set a uprobe");
    uint64_t count;
    for (int i = 0; i < 100; i++) CHECK(probed(i) == 3 * i);
    CHECK(read(counter, &count, 8) == 8 && count == 100 && holds(fill(malloc(BIG), BIG, 1), BIG, 1));
    CHECK(holds(block, BIG, 1) && signal(SIGTRAP, SIG_DFL) == SIG_DFL);
    check_peak();
}

// A hook may keep its state anywhere, so the pager must never run one. These only crash.
static void libcs_functions_are_patched(void) {
    const char *names[] = {"mmap", "munmap", "mremap", "madvise", "mincore", "syscall", "ioctl", "pread", "mprotect"};
    char *functions[COUNT(names)], *block;
    for (size_t i = 0; i < COUNT(names); i++) functions[i] = dlsym(RTLD_DEFAULT, names[i]);
    for (size_t i = 0; i < COUNT(names); i++) {
        CHECK(mprotect(functions[i] - (size_t)functions[i] % PAGE, PAGE, RW | PROT_EXEC) == 0);
#ifdef __x86_64__
        memcpy(functions[i], "\x0f\x0b", 2);
#else
        memset(functions[i], 0, 4), __builtin___clear_cache(functions[i], functions[i] + 4);
#endif
    }
    CHECK((block = sbrk(BIG)) != (void *)-1 && holds(fill(block, BIG, 1), BIG, 1));
    pid_t child = must_fork();
    CHECK(holds(block, BIG, 1) && (!child || succeeds(child)));
    check_peak();
    _exit(0);
}

CASES(PAGED(a_frame_that_does_not_fit_raises_segv), PAGED(a_return_from_no_frame_raises_segv),
      PAGED(one_move_takes_several_mappings_and_a_hole),
      PAGED(closing_a_range_in_a_new_table_closes_it_for_good),
      PAGED(a_reserved_signal_for_the_process_reaches_the_thread_that_waits),
      PAGED(a_reserved_signal_for_the_process_reaches_a_thread_that_allows_it),
      PAGED(a_reserved_signal_is_read_from_a_signalfd), PAGED(a_return_probe_counts_and_harms_nothing),
      PAGED(libcs_functions_are_patched))
