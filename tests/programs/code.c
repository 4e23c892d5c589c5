// Code of every origin makes calls on evicted pages, and what only looks like code keeps its bytes.
#include "check.h"
#include <dlfcn.h>
#include <execinfo.h>
#include <time.h>

typedef long (*call_3)(long, long, long, long number);

#ifdef __x86_64__
// mov rax, rcx; syscall; ret
static const unsigned char CALLER[] = {0x48, 0x89, 0xc8, 0x0f, 0x05, 0xc3};
#define CONSTANT 0xc3050f00000027b8
#define LOAD_CONSTANT "movabs $0xc3050f00000027b8, %rax; ret"
#else
// mov x8, x3; svc 0; ret
static const uint32_t CALLER[] = {0xaa0303e8, 0xd4000001, 0xd65f03c0};
#define CONSTANT 0xd4000001d2801588
#define LOAD_CONSTANT "ldr x0, 1f; ret; 1: .quad 0xd4000001d2801588"
#endif

uint64_t load_constant(void);
__asm__(".pushsection .text; .p2align 4; load_constant: .cfi_startproc;" LOAD_CONSTANT "; .cfi_endproc; .popsection");

// Sends the start of a block through a pipe, after that was evicted.
static void check_calls(call_3 call) {
    char *block = big_block(1), got[64];
    int ends[2];
    CHECK(pipe(ends) == 0 && call(ends[1], (long)block, sizeof got, SYS_write) == sizeof got);
    CHECK(read(ends[0], got, sizeof got) == sizeof got && holds(got, sizeof got, 1));
    free(block);
}

static call_3 written(char *at, char *run_at) {
    CHECK(at != MAP_FAILED && run_at != MAP_FAILED);
    memcpy(at, CALLER, sizeof CALLER);
    __builtin___clear_cache(at, at + sizeof CALLER);
    return (call_3)run_at;
}

static void generated_code_that_stays_writable(void) {
    char *code = mmap(NULL, PAGE, RW | PROT_EXEC, ANON, -1, 0);
    check_calls(written(code, code));
}

static void generated_code_at_an_address_of_the_programs_choice(void) {
    char *code = mmap((void *)0x7654320000, PAGE, RW, ANON, -1, 0);
    call_3 call = written(code, code);
    CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0);
    check_calls(call);
    CHECK(!memcmp(code, CALLER, sizeof CALLER));
}

static void generated_code_that_is_written_through_another_mapping(void) {
    int fd = memfd_create("code", 0);
    CHECK(ftruncate(fd, PAGE) == 0);
    char *code = mmap(NULL, PAGE, PROT_READ | PROT_EXEC, MAP_SHARED, fd, 0);
    check_calls(written(mmap(NULL, PAGE, RW, MAP_SHARED, fd, 0), code));
}

static void children_of_a_process_with_generated_code_run(void) {
    generated_code_that_stays_writable();
    CHECK(system("/bin/true && /bin/true") == 0);
}

static __attribute__((noinline)) long own_call(long a, long b, long c, long number) {
    return raw_call(number, a, b, c, 0, 0);
}

static void code_whose_pages_were_dropped(void) {
    CHECK(madvise((void *)((size_t)own_call / PAGE * PAGE), PAGE, MADV_DONTNEED) == 0);
    check_calls(own_call);
}

// As programs do to have their code in huge pages.
static void code_that_was_replaced_by_a_copy(void) {
    void *page = (void *)((size_t)own_call / PAGE * PAGE), *copy = mmap(NULL, PAGE, RW, ANON, -1, 0);
    memcpy(copy, page, PAGE);
    __builtin___clear_cache(copy, (char *)copy + PAGE);
    CHECK(mprotect(copy, PAGE, PROT_READ | PROT_EXEC) == 0);
    CHECK(mremap(copy, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, page) == page);
    check_calls(own_call);
}

static void constants_that_read_as_calls_keep_their_bytes(void) {
    static const volatile uint64_t table[] = {CONSTANT, CONSTANT};
    CHECK(load_constant() == CONSTANT && ~table[1] == ~CONSTANT);
}

// The vDSO cannot read this clock, and makes a call for it.
static void the_vdso_writes_a_time_to_an_evicted_page(void) {
    struct timespec *time = (void *)big_block(1);
    CHECK(clock_gettime(CLOCK_PROCESS_CPUTIME_ID, time) == 0 && time->tv_sec < 1000);
}

// Go's new threads find their arguments there.
static void a_call_leaves_the_words_below_the_stack_pointer_alone(void) {
    long kept;
#ifdef __x86_64__
    long number = SYS_gettid;
    asm volatile("sub $256, %%rsp; movq $77, -32(%%rsp); syscall; mov -32(%%rsp), %1; add $256, %%rsp"
                 : "+a"(number), "=d"(kept)::"rcx", "r11", "cc");
#else
    register long x8 asm("x8") = SYS_gettid;
    asm volatile("mov x0, 77; str x0, [sp, -32]; svc 0; ldr %0, [sp, -32]" : "=r"(kept) : "r"(x8) : "x0");
#endif
    CHECK(kept == 77);
}

static void *caller;

static void find_caller(int signal) {
    void *frames[32];
    for (int count = backtrace(frames, COUNT(frames)); count--;) ticks += frames[count] == caller;
}

static __attribute__((noinline)) void raise_here(void) {
    caller = __builtin_return_address(0);
    CHECK(raise(SIGUSR1) == 0);
}

static void a_handler_can_unwind_through_its_frame(void) {
    void *first;
    backtrace(&first, 1), signal(SIGUSR1, find_caller), raise_here();
    CHECK(ticks == 1);
}

static size_t count_mappings(void) {
    size_t count = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    for (int byte; (byte = getc(maps)) != EOF;) count += byte == '\n';
    return fclose(maps), count;
}

static void a_library_is_loaded_late_and_leaves_nothing_behind(void) {
    if (access("libcode.so", F_OK)) return;
    size_t before = 0;
    for (int round = 0; round < 300; round++) {
        void *library = dlopen("./libcode.so", RTLD_NOW);
        if (round == 0 || round == 299) check_calls((call_3)dlsym(library, "library_call"));
        CHECK(dlclose(library) == 0);
        if (round == 1) before = count_mappings();
        CHECK(round != 298 || count_mappings() < before + 20);
    }
}

long library_call(long a, long b, long c, long number) { return raw_call(number, a, b, c, 0, 0); }

CASES(PAGED(generated_code_that_stays_writable),
      PAGED(generated_code_at_an_address_of_the_programs_choice),
      PAGED(generated_code_that_is_written_through_another_mapping),
      PAGED(children_of_a_process_with_generated_code_run),
      PAGED(code_whose_pages_were_dropped),
      PAGED(code_that_was_replaced_by_a_copy),
      MAYBE_PAGED(constants_that_read_as_calls_keep_their_bytes),
      PAGED(the_vdso_writes_a_time_to_an_evicted_page),
      MAYBE_PAGED(a_call_leaves_the_words_below_the_stack_pointer_alone),
      MAYBE_PAGED(a_handler_can_unwind_through_its_frame),
      MAYBE_PAGED(a_library_is_loaded_late_and_leaves_nothing_behind))
