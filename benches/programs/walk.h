// The access patterns, shared by the program that pages and the one that reads the disk.
#define _GNU_SOURCE
#include <err.h>
#include <math.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { PAGE = 4096, PAGES_PER_MIB = 256, MAX_THREADS = 64 };

// Each thread walks its own share of the pages.
struct walk {
    enum { STRIDE, RANDOM, ZIPF } order;
    long stride, threads;
    // A mixed walk writes at three steps in ten, as `pagecap bench random` does.
    bool writes, mixed;
    uint64_t share, steps;
};

#define WALK_USAGE "(STRIDE|rand|zipf) (read|write|mixed) MIB OPERATIONS THREADS"

static inline struct walk parse_walk(char **words) {
    struct walk walk = {.stride = atol(words[0]), .threads = atol(words[4])};
    walk.order = !strcmp(words[0], "rand") ? RANDOM : !strcmp(words[0], "zipf") ? ZIPF : STRIDE;
    walk.writes = !strcmp(words[1], "write");
    walk.mixed = !strcmp(words[1], "mixed");
    if ((walk.order == STRIDE && !walk.stride) ||
        (!walk.writes && !walk.mixed && strcmp(words[1], "read")) ||
        atol(words[2]) < 1 || atol(words[3]) < 0 || walk.threads < 1 || walk.threads > MAX_THREADS)
        errx(2, "expected " WALK_USAGE);
    walk.share = atol(words[2]) * PAGES_PER_MIB / walk.threads;
    walk.steps = atol(words[3]) / walk.threads;
    return walk;
}

static inline uint64_t scramble(uint64_t x) {
    for (int round = 0; round < 2; round++) x = (x ^ x >> 32 ^ 1) * 0xd6e8feb86659fd93;
    return x ^ x >> 32;
}

static inline uint64_t page_at(const struct walk *walk, uint64_t thread, uint64_t step) {
    uint64_t draw = scramble(step * MAX_THREADS + thread), index = draw;
    if (walk->order == STRIDE) index = step * (walk->stride % (long)walk->share + walk->share);
    // A log-uniform rank has probability close to 1/rank. Scrambling scatters the hot pages.
    if (walk->order == ZIPF) index = scramble(exp(ldexp(draw, -64) * log(walk->share)));
    return thread * walk->share + index % walk->share;
}

// Runs `body` on each of `count` threads, passing its number, and returns the seconds taken.
static inline double time_threads(long count, void *(*body)(void *)) {
    pthread_t threads[MAX_THREADS + 1];
    struct timespec start, end;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (long t = 0; t < count; t++)
        if (pthread_create(&threads[t], NULL, body, (void *)t)) errx(1, "cannot start a thread");
    for (long t = 0; t < count; t++) pthread_join(threads[t], NULL);
    clock_gettime(CLOCK_MONOTONIC, &end);
    return end.tv_sec - start.tv_sec + (end.tv_nsec - start.tv_nsec) / 1e9;
}
