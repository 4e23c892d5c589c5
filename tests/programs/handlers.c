// Signals behind the gate: a program sees the masks, actions, stacks and contexts that it would without.
#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/time.h>
#include <ucontext.h>

static const int RESERVED[] = {SIGBUS, SIGSEGV, SIGSYS};
static volatile int count;
static sigjmp_buf escape;

static void handle(int signal, void (*handler)(int, siginfo_t *, void *), int flags) {
    CHECK(sigaction(signal, &(struct sigaction){.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags}, NULL) == 0);
}

static void just_count(int signal, siginfo_t *info, void *context) { count++; }

static int is_blocked(int signal) {
    sigset_t mask;
    return sigprocmask(SIG_BLOCK, NULL, &mask) == 0 && sigismember(&mask, signal);
}

static sigset_t only(int signal) {
    sigset_t set;
    return sigemptyset(&set), sigaddset(&set, signal), set;
}

static void set_timer(long first_us, long interval_us) {
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, interval_us}, {0, first_us}}, NULL) == 0);
}

static void tick_every(long microseconds) { set_timer(microseconds, microseconds); }

static void the_gates_own_signals_can_be_handled_blocked_and_waited_for(void) {
    char *block = big_block(1);
    for (size_t i = 0; i < COUNT(RESERVED); i++) {
        int signal = RESERVED[i], received;
        sigset_t set = only(signal), pending, none = only(SIGUSR2);
        struct sigaction action;
        CHECK(sigaction(signal, NULL, &action) == 0 && action.sa_handler == SIG_DFL);
        handle(signal, just_count, 0), count = 0;
        CHECK(sigaction(signal, NULL, &action) == 0 && action.sa_sigaction == just_count);
        CHECK(raise(signal) == 0 && count == 1 && sigprocmask(SIG_BLOCK, &set, NULL) == 0 && is_blocked(signal));
        CHECK(raise(signal) == 0 && holds(block, BIG, 1) && count == 1);
        CHECK(sigpending(&pending) == 0 && sigismember(&pending, signal));
        CHECK(sigwait(&set, &received) == 0 && received == signal && raise(signal) == 0 && count == 1);
        CHECK(sigsuspend(&none) == -1 && errno == EINTR && count == 2 && is_blocked(signal) && raise(signal) == 0);
        CHECK(sigprocmask(SIG_UNBLOCK, &set, NULL) == 0 && count == 3);
        CHECK(sigaction(signal, &(struct sigaction){.sa_handler = SIG_IGN}, NULL) == 0 && raise(signal) == 0);
        CHECK(holds(block, BIG, 1));
    }
}

static void open_the_page(int signal, siginfo_t *info, void *context) {
    CHECK(info->si_code == SEGV_ACCERR && is_blocked(SIGSEGV));
    CHECK(mprotect((char *)info->si_addr - (size_t)info->si_addr % PAGE, PAGE, RW) == 0);
    count++;
}

// As a garbage collector watches for writes.
static void a_program_can_protect_its_own_pages(void) {
    char *block = big_mapping(1);
    handle(SIGSEGV, open_the_page, 0);
    CHECK(mprotect(block, BIG, PROT_READ) == 0 && holds(block, BIG, 1) && count == 0);
    CHECK(holds(fill(block, BIG, 2), BIG, 2) && count == BIG / PAGE);
}

static char *alternate;

static void leave_alternate_stack(int signal, siginfo_t *info, void *context) {
    stack_t stack;
    CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_ONSTACK && stack.ss_sp == alternate);
    CHECK((char *)&stack > alternate && (char *)&stack < alternate + MIB);
    FAILS(sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL), EPERM);
    siglongjmp(escape, 1);
}

static int recurse(int depth) {
    volatile char frame[1000] = {depth};
    return depth < 0 ? 0 : recurse(depth + 1) + frame[0];
}

static void a_stack_overflow_is_caught_on_a_stack_that_was_evicted(void) {
    CHECK(sigaltstack(&(stack_t){.ss_sp = alternate = malloc(MIB), .ss_size = MIB}, NULL) == 0);
    CHECK(setrlimit(RLIMIT_STACK, &(struct rlimit){MIB, MIB}) == 0);
    handle(SIGSEGV, leave_alternate_stack, SA_ONSTACK);
    for (volatile int round = 0; round < 2; round++) {
        free(big_block(1));
        CHECK(sigsetjmp(escape, 1) || (recurse(0), 0));
    }
}

static void a_fault_that_is_blocked_or_unhandled_kills(void) {
    char *block = big_block(1), *beyond = mmap(NULL, PAGE, RW, MAP_SHARED, scratch_file(), 0);
    for (int way = 0; way < 3; way++) {
        pid_t child = must_fork();
        sigset_t set = only(SIGBUS);
        if (!child && way == 1) handle(SIGBUS, just_count, 0), sigprocmask(SIG_BLOCK, &set, NULL);
        if (!child && way == 2) handle(SIGBUS, just_count, SA_RESETHAND);
        if (!child) _exit(holds(block, BIG, 1) && *(volatile char *)beyond);
        int status;
        CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGBUS);
    }
}

// Those in a handler's context.
#ifdef __x86_64__
#define REGISTERS ((ucontext_t *)context)->uc_mcontext.gregs
#define RESULT REGISTERS[REG_RAX]
#else
#define REGISTERS ((long *)((ucontext_t *)context)->uc_mcontext.regs)
#define RESULT REGISTERS[0]
#endif

static int ends[2];

// A periodic timer could tick once more before the handler had stopped it.
static void tick_once(void) { set_timer(100000, 0); }

static void write_at_third(int signal, siginfo_t *info, void *context) {
    // The context is the program's: a call that is to start again is at its own instruction.
#ifdef __x86_64__
    CHECK(REGISTERS[REG_RDI] == ends[0] && (RESULT == SYS_read || RESULT == -EINTR));
#else
    CHECK(REGISTERS[8] == SYS_read && (RESULT == ends[0] || RESULT == -EINTR));
#endif
    if (++count < 3) tick_once();
    if (count == 3) CHECK(write(ends[1], "x", 1) == 1);
}

static void jump_out(int signal, siginfo_t *info, void *context) { siglongjmp(escape, 1); }

static void calls_are_restarted_interrupted_or_jumped_out_of(void) {
    char *block = big_block(1);
    CHECK(pipe(ends) == 0);
    handle(SIGALRM, write_at_third, SA_RESTART), tick_once();
    CHECK(read(ends[0], block, 100) == 1 && count == 3);
    handle(SIGALRM, write_at_third, 0), tick_once();
    FAILS(read(ends[0], block, BIG), EINTR);
    // What each abandoned call held would add up to more than the cap.
    handle(SIGALRM, jump_out, 0);
    // The first tick must find `escape` whole, however late this thread runs.
    if (!sigsetjmp(escape, 1)) tick_every(1000), pause();
    for (volatile size_t at = 0; at < BIG; at += 64 << 10)
        if (!sigsetjmp(escape, 1)) CHECK(read(ends[0], block + at, 64 << 10) < -1);
    signal(SIGALRM, SIG_IGN);
}

static void check_masks(int signal, siginfo_t *info, void *context) {
    CHECK(is_blocked(SIGUSR2) && is_blocked(SIGBUS) && !is_blocked(SIGTERM));
    CHECK(sigismember(&((ucontext_t *)context)->uc_sigmask, SIGTERM));
    count++;
}

static void a_wait_has_its_own_mask(void) {
    sigset_t usual = only(SIGUSR1), waiting = only(SIGUSR2);
    sigaddset(&usual, SIGTERM), sigaddset(&waiting, SIGBUS), big_block(1);
    handle(SIGUSR1, check_masks, 0);
    CHECK(sigprocmask(SIG_SETMASK, &usual, NULL) == 0 && raise(SIGUSR1) == 0);
    FAILS(ppoll(NULL, 0, NULL, &waiting), EINTR);
    CHECK(count == 1 && is_blocked(SIGUSR1) && !is_blocked(SIGBUS) && !is_blocked(SIGUSR2));
}

static void check_order(int signal, siginfo_t *info, void *context) { CHECK(info->si_value.sival_int == count++); }

static void *send_many(void *main_thread) {
    for (int i = 0; i < 20000; i++)
        while (pthread_sigqueue(*(pthread_t *)main_thread, SIGRTMIN, (union sigval){i})) usleep(100);
    return NULL;
}

// They arrive at every instruction of the gate, and none may be lost or overtaken.
static void a_storm_of_signals_leaves_calls_registers_and_order_intact(void) {
    char *block = big_block(1);
    pthread_t self = pthread_self();
    handle(SIGRTMIN, check_order, SA_RESTART);
    CHECK(pipe(ends) == 0);
    pthread_t sender = start(send_many, &self);
    for (size_t round = 0; count < 20000; round++) {
        size_t at = round / 50 * 37 * PAGE % BIG;
        CHECK(write(ends[1], block + at, 9) == 9 && read(ends[0], block + at, 9) == 9 && holds_from(block + at, at, 9, 1));
        double kept = round;
        long result = round % 2 ? SYS_getppid : SYS_sigaltstack;
        char carry;
#ifdef __x86_64__
        asm volatile("stc; syscall; setc %2" : "+a"(result), "+x"(kept), "=q"(carry) : "D"(0), "S"(0) : "rcx", "r11");
#else
        register long x8 asm("x8") = result, x0 asm("x0") = 0, x1 asm("x1") = 0, x16 asm("x16") = round, x17 asm("x17") = ~round;
        asm volatile("cmp x1, x1; svc 0; cset %w2, cs" : "+r"(x0), "+w"(kept), "=r"(carry), "+r"(x1), "+r"(x8), "+r"(x16), "+r"(x17) :: "cc");
        carry &= x1 == 0 && x8 == result && x16 == round && x17 == ~round, result = x0;
#endif
        CHECK(result == (round % 2 ? getppid() : 0) && kept == round && carry);
    }
    finish(sender);
}

static void what_is_blocked_or_ignored_stays_so_across_exec(void) {
    struct sigaction action;
    sigset_t set = only(SIGSYS);
    if (getenv("AFTER_EXEC")) {
        CHECK(is_blocked(SIGSYS) && sigaction(SIGBUS, NULL, &action) == 0 && action.sa_handler == SIG_IGN);
        exit(!holds(big_block(1), BIG, 1));
    }
    sigprocmask(SIG_BLOCK, &set, NULL), signal(SIGBUS, SIG_IGN), setenv("AFTER_EXEC", "1", 1);
    FAILS(execl("/absent", "absent", NULL), ENOENT);
    CHECK(holds(big_block(1), BIG, 1));
    CHECK(execl("/proc/self/exe", "handlers", __func__, NULL) == 0);
}

static void answer_for_the_kernel(int signal, siginfo_t *info, void *context) {
    CHECK(info->si_syscall == SYS_uname || info->si_syscall == SYS_getppid);
    RESULT = 77;
}

static void a_filter_of_the_programs_own_can_trap_calls(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_uname, 1, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_getppid, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_TRAP),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    char *block = big_block(1);
    handle(SIGSYS, answer_for_the_kernel, 0);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &(struct sock_fprog){COUNT(rules), rules}) == 0);
    CHECK(syscall(SYS_uname, block) == 77 && getppid() == 77 && holds(block, BIG, 1));
}

CASES(PAGED(the_gates_own_signals_can_be_handled_blocked_and_waited_for),
      PAGED(a_program_can_protect_its_own_pages),
      PAGED(a_stack_overflow_is_caught_on_a_stack_that_was_evicted),
      PAGED(a_fault_that_is_blocked_or_unhandled_kills),
      PAGED(calls_are_restarted_interrupted_or_jumped_out_of),
      PAGED(a_wait_has_its_own_mask),
      PAGED(a_storm_of_signals_leaves_calls_registers_and_order_intact),
      PAGED(what_is_blocked_or_ignored_stays_so_across_exec),
      PAGED(a_filter_of_the_programs_own_can_trap_calls))
