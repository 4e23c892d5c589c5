// What the self-checking programs share. Each is a table of cases that hold on the plain kernel.
// `PROGRAM CASE` runs one; `PROGRAM` lists them, each with the modes in which it must be paged.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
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

// Incompressible, never zero, and a function of the address within a block and of the seed.
static inline unsigned char noise(size_t offset, uint64_t seed) {
    uint64_t x = (offset + (seed << 40)) * 0x9e3779b97f4a7c15;
    x = (x ^ x >> 32) * 0xd6e8feb86659fd93;
    return x >> 56 ? x >> 56 : 1;
}

static inline void *fill(void *block, size_t len, uint64_t seed) {
    CHECK(block && block != MAP_FAILED);
    for (size_t i = 0; i < len; i++) ((unsigned char *)block)[i] = noise(i, seed);
    return block;
}

// Whether `at` holds the bytes that `fill` put `from` bytes into a block.
static inline int holds_from(const void *at, size_t from, size_t len, uint64_t seed) {
    for (size_t i = 0; i < len; i++)
        if (((const unsigned char *)at)[i] != noise(from + i, seed)) return 0;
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
    const char *name, *paged_in;
    void (*run)(void);
};

#define PAGED_ALWAYS(name) {#name, "any", name}
#define PAGED_IN_FULL_MODE(name) {#name, "full", name}
#define MAYBE_PAGED(name) {#name, "none", name}

#define CASES(...)                                                                  \
    int main(int argc, char **argv) {                                               \
        static const struct test_case cases[] = {__VA_ARGS__};                      \
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});                             \
        for (size_t i = 0; i < COUNT(cases); i++) {                                 \
            if (argc < 2) printf("%s %s\n", cases[i].name, cases[i].paged_in);      \
            else if (!strcmp(argv[1], cases[i].name)) return cases[i].run(), 0;     \
        }                                                                           \
        return argc < 2 ? 0 : 2;                                                    \
    }
