// Programs that are hard to live in: they take descriptors, signals, stacks and the main thread.
#include "check.h"
#include <sys/time.h>
#include <ucontext.h>

static void check_and_rewrite(char *block) {
    CHECK(holds(block, BIG, 1) && holds(fill(block, BIG, 2), BIG, 2));
}

static void closing_descriptors_one_by_one(void) {
    char *block = big_block(1);
    for (long fd = 3, limit = sysconf(_SC_OPEN_MAX); fd < limit && fd < 1 << 20; fd++) close(fd);
    check_and_rewrite(block);
}

static void closing_descriptors_by_range(void) {
    char *block = big_block(1);
    closefrom(3);
    CHECK(close_range(3, ~0u, 0) == 0 && syscall(SYS_close_range, 3, ~0u, 0) == 0);
    pid_t child = must_fork();
    closefrom(3);
    check_and_rewrite(block);
    CHECK(!child || succeeds(child));
}

static void taking_the_low_descriptors(void) {
    char *block = big_block(1);
    int file = scratch_file();
    for (int fd = 3; fd < 256; fd++)
        if (fd != file) CHECK((fd % 2 ? dup2(file, fd) : dup3(file, fd, O_CLOEXEC)) == fd);
    check_and_rewrite(block);
    CHECK(lseek(file, 0, SEEK_END) == 0);
}

static void blocking_every_signal(void) {
    sigset_t all;
    int received;
    char *block = big_block(1);
    sigfillset(&all);
    CHECK(sigprocmask(SIG_SETMASK, &all, NULL) == 0);
    // A hidden thread with this signal unblocked would take it and end the process.
    CHECK(kill(getpid(), SIGUSR1) == 0);
    check_and_rewrite(block);
    CHECK(sigwait(&all, &received) == 0 && received == SIGUSR1);
}

static void faulting_in_a_signal_handler(void) {
    read_by_handler = big_block(1);
    signal(SIGALRM, on_tick);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL) == 0);
    while (ticks < 50) free(fill(malloc(MIB), MIB, 2));
}

static void *outlive_main(void *block) {
    usleep(50000);
    check_and_rewrite(block);
    return NULL;
}

static void the_process_ends_with_its_last_thread(void) {
    start(outlive_main, big_block(1));
    pthread_exit(NULL);
}

static int ends_with(pid_t child, int code) {
    int status;
    return waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == code;
}

static int return_seven(void *block) { return check_and_rewrite(block), 7; }

static void a_clone_child_ends_when_its_function_returns(void) {
    char *stack = mmap(NULL, MIB, RW, ANON | MAP_STACK, -1, 0);
    CHECK(ends_with(clone(return_seven, stack + MIB, SIGCHLD, big_block(1)), 7));
}

static void exit_inline(long code) { raw_call(SYS_exit, code, 0, 0, 0, 0); }

static void *outlive_main_and_exit(void *block) {
    usleep(500000);
    check_and_rewrite(block);
    _exit(9);
}

static void the_exit_call_ends_the_process_only_with_its_last_thread(void) {
    char *block = big_block(1);
    for (int way = 0; way < 4; way++) {
        pid_t child = must_fork();
        if (!child) {
            if (way & 2) start(outlive_main_and_exit, block);
            if (way & 1) exit_inline(7);
            syscall(SYS_exit, 7);
        }
        CHECK(ends_with(child, way & 2 ? 9 : 7));
    }
}

static void use_the_stack(int forking) {
    char local[MIB / 2];
    fill(local, sizeof local, 5);
    char *block = big_block(1);
    pid_t child = forking ? must_fork() : -1;
    CHECK(holds(block, BIG, 1) && holds(local, sizeof local, 5));
    if (!child) _exit(0);
    CHECK(!forking || succeeds(child));
    free(block);
}

static void *thread_body(void *unused) {
    use_the_stack(0), use_the_stack(1);
    return unused;
}

static void a_thread_stack_from_malloc(void) {
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    CHECK(pthread_attr_setstack(&attributes, aligned_alloc(PAGE, 2 * MIB), 2 * MIB) == 0);
    CHECK(pthread_create(&thread, &attributes, thread_body, NULL) == 0);
    finish(thread);
}

static void coroutine_body(int forking) { use_the_stack(forking), ticks++; }

static void run_coroutine(int forking) {
    static ucontext_t caller, coroutine;
    CHECK(getcontext(&coroutine) == 0);
    coroutine.uc_stack = (stack_t){.ss_sp = malloc(2 * MIB), .ss_size = 2 * MIB};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, (void (*)(void))coroutine_body, 1, forking);
    CHECK(swapcontext(&caller, &coroutine) == 0 && ticks == 1);
}

static void a_coroutine_stack_from_malloc(void) { run_coroutine(0); }

static void forking_on_a_coroutine_stack(void) { run_coroutine(1); }

static void a_signal_stack_from_malloc(void) {
    CHECK(sigaltstack(&(stack_t){.ss_sp = malloc(MIB / 4), .ss_size = MIB / 4}, NULL) == 0);
    read_by_handler = big_block(1);
    struct sigaction action = {.sa_handler = on_tick, .sa_flags = SA_ONSTACK};
    CHECK(sigaction(SIGUSR1, &action, NULL) == 0 && raise(SIGUSR1) == 0 && ticks == 1);
}

CASES(PAGED(closing_descriptors_one_by_one),
      PAGED(closing_descriptors_by_range),
      PAGED(taking_the_low_descriptors),
      PAGED(blocking_every_signal),
      PAGED(faulting_in_a_signal_handler),
      PAGED(the_process_ends_with_its_last_thread),
      PAGED(a_clone_child_ends_when_its_function_returns),
      PAGED(the_exit_call_ends_the_process_only_with_its_last_thread),
      PAGED(a_thread_stack_from_malloc),
      PAGED(a_coroutine_stack_from_malloc),
      PAGED(forking_on_a_coroutine_stack),
      PAGED(a_signal_stack_from_malloc))
