// What the self-checking programs share. Each is a table of cases that hold on the plain kernel.
// `PROGRAM CASE` runs one; `PROGRAM` lists them, and says of each whether it must be paged.
#define _GNU_SOURCE
#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <netinet/in.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE ((size_t)getpagesize())
#define MIB ((size_t)1 << 20)
// Four times the tests' cap, so most of a block that was just filled is stored.
#define BIG (16 * MIB)
#define QUARTER (BIG / 4)
#define RW (PROT_READ | PROT_WRITE)
#define ANON (MAP_PRIVATE | MAP_ANONYMOUS)
#define COUNT(array) (sizeof(array) / sizeof *(array))

#define CHECK(condition) \
    ((condition) ? (void)0 : (dprintf(2, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__, #condition, errno), _exit(1)))
#define FAILS(call, code) CHECK((errno = 0, (intptr_t)(call) == -1 && errno == (code)))

// Eight bytes, none of them zero, for the Nth word of a block with this seed.
static inline uint64_t noise_word(size_t nth, uint64_t seed) {
    // Every other 128 KiB compresses, so that pages take both ways to the store.
    if (nth >> 14 & 1) nth &= ~(size_t)3;
    uint64_t x = (nth + (seed << 40)) * 0x9e3779b97f4a7c15;
    x = (x ^ x >> 32) * 0xd6e8feb86659fd93;
    return (x ^ x >> 32) | 0x0101010101010101;
}

static inline unsigned char noise(size_t offset, uint64_t seed) {
    return noise_word(offset / 8, seed) >> offset % 8 * 8;
}

// Blocks are filled and checked a word at a time, or that would take longer than paging them.
typedef uint64_t any_word __attribute__((aligned(1), may_alias));

static inline void *fill(void *block, size_t len, uint64_t seed) {
    CHECK(block && block != MAP_FAILED);
    for (size_t i = 0; i < len / 8; i++) ((any_word *)block)[i] = htole64(noise_word(i, seed));
    for (size_t i = len / 8 * 8; i < len; i++) ((unsigned char *)block)[i] = noise(i, seed);
    return block;
}

// Whether `at` holds the bytes that `fill` put `from` bytes into a block.
static inline int holds_from(const void *at, size_t from, size_t len, uint64_t seed) {
    const unsigned char *bytes = at;
    for (size_t i = 0; i < len;) {
        int whole = (from + i) % 8 == 0 && len - i >= 8;
        if (whole ? le64toh(*(const any_word *)(bytes + i)) != noise_word((from + i) / 8, seed)
                  : bytes[i] != noise(from + i, seed))
            return 0;
        i += whole ? 8 : 1;
    }
    return 1;
}

static inline int holds(const void *block, size_t len, uint64_t seed) {
    return holds_from(block, 0, len, seed);
}

static inline int is_zero(const void *block, size_t len) {
    for (size_t i = 0; i < len; i++)
        if (((const char *)block)[i]) return 0;
    return 1;
}

static inline char *big_block(uint64_t seed) { return fill(malloc(BIG), BIG, seed); }

static inline char *big_mapping(uint64_t seed) {
    return fill(mmap(NULL, BIG, RW, ANON, -1, 0), BIG, seed);
}

static inline int scratch_file(void) {
    char name[] = "scratch.XXXXXX";
    int fd = mkstemp(name);
    CHECK(fd >= 0 && unlink(name) == 0);
    return fd;
}

static inline void connect_by_tcp(int ends[2]) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t len = sizeof address;
    int door = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(!bind(door, (void *)&address, len) && !listen(door, 1) && !getsockname(door, (void *)&address, &len));
    CHECK(connect(ends[1] = socket(AF_INET, SOCK_STREAM, 0), (void *)&address, len) == 0);
    CHECK((ends[0] = accept(door, NULL, NULL)) >= 0 && close(door) == 0);
}

// A system call that passes libc by. An error is returned negated.
static inline long raw_call(long number, long a, long b, long c, long d, long e) {
#ifdef __x86_64__
    register long fourth asm("r10") = d, fifth asm("r8") = e, sixth asm("r9") = 0;
    asm volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(fourth), "r"(fifth), "r"(sixth) : "rcx", "r11", "memory");
    return number;
#else
    register long x8 asm("x8") = number, x0 asm("x0") = a, x1 asm("x1") = b, x2 asm("x2") = c;
    register long x3 asm("x3") = d, x4 asm("x4") = e, x5 asm("x5") = 0;
    asm volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
    return x0;
#endif
}

static inline void untested(const char *why) { dprintf(2, "NOT TESTED: %s\n", why); }

// Under a cap, no big block has ever been resident whole. It frees a descriptor if it needs one.
static inline void check_peak(void) {
    char text[4096] = "";
    int fd = open("/proc/self/status", O_RDONLY);
    if (fd < 0) close(0), fd = open("/proc/self/status", O_RDONLY);
    CHECK(read(fd, text, sizeof text - 1) > 0 && close(fd) == 0);
    CHECK(!getenv("PAGECAP_RUN") || (size_t)atol(strstr(text, "VmHWM:") + 6) << 10 < BIG);
}

static inline pid_t must_fork(void) {
    pid_t child = fork();
    CHECK(child >= 0);
    return child;
}

static inline int succeeds(pid_t child) {
    int status;
    return waitpid(child, &status, 0) == child && status == 0;
}

static inline pthread_t start(void *(*body)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, argument) == 0);
    return thread;
}

static inline void *finish(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

// A signal handler that reads somewhere else in a big block each time.
static char *read_by_handler;
static volatile size_t ticks;

static inline void on_tick(int signal) {
    size_t at = ticks++ * signal * 37 * PAGE % BIG;
    CHECK(holds_from(read_by_handler + at, at, 64, 1));
}

struct test_case {
    const char *name, *paging;
    void (*run)(void);
};

#define PAGED(name) {#name, "paged", name}
#define MAYBE_PAGED(name) {#name, "maybe", name}

#define CASES(...)                                                                  \
    int main(int argc, char **argv) {                                               \
        static const struct test_case cases[] = {__VA_ARGS__};                      \
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});                             \
        for (size_t i = 0; i < COUNT(cases); i++) {                                 \
            if (argc < 2) printf("%s %s\n", cases[i].name, cases[i].paging);      \
            else if (!strcmp(argv[1], cases[i].name)) return cases[i].run(), 0;     \
        }                                                                           \
        return argc < 2 ? 0 : 2;                                                    \
    }
