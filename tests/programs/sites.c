// Call sites of every shape that the gate patches, and a program that uses GS for itself. x86-64 only.
#include "check.h"
#include <sys/auxv.h>
#include <sys/time.h>

extern char __executable_start[], _start[], etext[];

enum { SET_GS = 0x1001, GET_GS = 0x1004, ROUNDS = 20000 };

// Each makes the call that its first argument names, far from any padding but its own.
#define SITE(name, before, after)                                                                        \
    long name(long number, long a, long b, long c);                                                      \
    extern const unsigned char name##_call[];                                                            \
    __asm__(".pushsection .text.sites, \"ax\"; .p2align 10, 0x90; .fill 300, 1, 0x90;" #name ": mov %rdi, %rax;" \
            "mov %rsi, %rdi; mov %rdx, %rsi; mov %rcx, %rdx;" before ";" #name "_call: syscall;" after   \
            "; .fill 300, 1, 0x90; .popsection")
SITE(after_move, "mov $1, %eax", "ret");
SITE(near_nop, "", "ret; .p2align 4, 0x90; .byte 0x0f, 0x1f, 0x84, 0, 0, 0, 0, 0");
SITE(near_traps, "", "ret; .fill 5, 1, 0xcc; .p2align 5, 0xcc");
// The three bytes after the call lead a MiB back.
SITE(bare, "", "ret; .byte 0xf0, 0xff");

static const struct {
    long (*call)(long, long, long, long);
    const unsigned char *site;
} SITES[] = {{after_move, after_move_call}, {near_nop, near_nop_call}, {near_traps, near_traps_call}, {bare, bare_call}};

static void on_timer(int signal, siginfo_t *info, void *context) {
    ticks++;
    // A runtime looks the instruction up in its tables, so it must never be in a stub, or in padding.
    const unsigned char *at = (void *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    CHECK(at >= (unsigned char *)__executable_start && at < (unsigned char *)etext);
    for (size_t i = 0; i < COUNT(SITES); i++) CHECK(at <= SITES[i].site + 2 || at > SITES[i].site + 200);
}

static void tick_every(int micros) {
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, micros}, {0, micros}}, NULL) == 0);
}

// Sends bytes of an evicted block through a pipe, by each site.
static void use_every_site(char *block, int rounds) {
    static __thread int ends[2];
    if (!ends[1]) CHECK(pipe(ends) == 0);
    for (size_t i = 0; i < (size_t)rounds; i++) {
        size_t at = i / 64 * 4099 % (BIG - 8);
        char got[8];
        CHECK(SITES[i % 4].call(SYS_write, ends[1], (long)(block + at), 8) == 8);
        CHECK(SITES[1 + i % 3].call(SYS_read, ends[0], (long)got, 8) == 8 && holds_from(got, at, 8, 1));
    }
}

static void check_all_are_patched(void) {
    for (size_t i = 0; i < COUNT(SITES); i++)
        CHECK(!getenv("PAGECAP_RUN") || SITES[i].site[i == 0 ? -5 : 0] != (i == 0 ? 0xb8 : 0x0f));
    // Profilers expect the code to be one mapping still.
    size_t start, end;
    FILE *maps = fopen("/proc/self/maps", "r");
    do CHECK(fscanf(maps, "%zx-%zx%*[^\n]", &start, &end) == 2);
    while (end <= (size_t)bare_call);
    CHECK(start <= (size_t)_start && end >= (size_t)etext && fclose(maps) == 0);
}

static void hot_sites_are_patched_and_a_handler_never_sees_that(void) {
    char *block = big_block(1);
    use_every_site(block, 200);
    check_all_are_patched();
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_sigaction = on_timer, .sa_flags = SA_SIGINFO | SA_RESTART}, NULL) == 0);
    struct itimerval often = {{0, 100}, {0, 100}}, never = {0};
    near_nop(SYS_setitimer, ITIMER_REAL, (long)&often, 0);
    while (ticks < 3000) use_every_site(block, 100), near_traps(SYS_getppid, 0, 0, 0), bare(SYS_getppid, 0, 0, 0);
    near_nop(SYS_setitimer, ITIMER_REAL, (long)&never, 0);
}

static void code_that_the_program_can_write_is_left_alone(void) {
    void *page = (void *)((size_t)bare_call / PAGE * PAGE);
    CHECK(mprotect(page, PAGE, RW | PROT_EXEC) == 0);
    for (int i = 0; i < 100; i++) CHECK(bare(SYS_getpid, 0, 0, 0) == getpid());
    CHECK(bare_call[0] == 0x0f);
    *(volatile char *)page = *(char *)page;
}

static int has_instructions(void) { return getauxval(AT_HWCAP2) & 2; }

static size_t get_gs(void) {
    size_t value;
    if (has_instructions()) __asm__ volatile("rdgsbase %0" : "=r"(value));
    else CHECK(syscall(SYS_arch_prctl, GET_GS, &value) == 0);
    return value;
}

static void set_gs(size_t value) {
    if (has_instructions()) __asm__ volatile("wrgsbase %0" ::"r"(value));
    else CHECK(syscall(SYS_arch_prctl, SET_GS, value) == 0);
}

static void *report_gs(void *block) {
    use_every_site(block, 100);
    return (void *)get_gs();
}

static void gs_is_the_programs_wherever_it_points(void) {
    char *block = read_by_handler = big_block(1), *sandbox = big_mapping(2);
    size_t told = 1, first = get_gs();
    CHECK(syscall(SYS_arch_prctl, GET_GS, &told) == 0 && told == 0);
    use_every_site(block, 200);
    CHECK(signal(SIGALRM, on_tick) != SIG_ERR);
    tick_every(2000);
    const size_t places[] = {(size_t)sandbox, (size_t)mmap(NULL, PAGE, PROT_NONE, ANON, -1, 0), 8};
    for (size_t i = 0; i < COUNT(places); i++) {
        if (i % 2) CHECK(syscall(SYS_arch_prctl, SET_GS, places[i]) == 0);
        else set_gs(places[i]);
        use_every_site(block, ROUNDS / 10);
        CHECK(get_gs() == places[i] && syscall(SYS_arch_prctl, GET_GS, &told) == 0 && told == places[i]);
        CHECK(finish(start(report_gs, block)) == (void *)places[i]);
        pid_t child = must_fork();
        if (child == 0) _exit(report_gs(block) != (void *)places[i]);
        CHECK(succeeds(child));
        set_gs(i % 2 ? first : 0);
        use_every_site(block, ROUNDS / 10);
    }
    tick_every(0);
    CHECK(holds(sandbox, BIG, 2));
}

static size_t carried;

static void *use_carried_gs(void *block) {
    set_gs(carried);
    use_every_site(block, ROUNDS);
    return NULL;
}

// As a fiber does, if it saves GS on one thread and restores it on another.
static void gs_may_be_carried_to_another_thread(void) {
    char *block = big_block(1);
    use_every_site(block, 200);
    carried = get_gs();
    pthread_t other = start(use_carried_gs, block);
    use_every_site(block, ROUNDS);
    finish(other);
}

CASES(PAGED(hot_sites_are_patched_and_a_handler_never_sees_that),
      MAYBE_PAGED(code_that_the_program_can_write_is_left_alone),
      PAGED(gs_is_the_programs_wherever_it_points),
      PAGED(gs_may_be_carried_to_another_thread))
