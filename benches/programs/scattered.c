// scattered MIB: fills so many MiB with noise, and then reads a third of the pages at random, round after round.
// It prints the microseconds that a read took in the last round.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { PAGE_WORDS = 512, ROUNDS = 5 };

static uint64_t mix(uint64_t x) {
    x *= 0x9e3779b97f4a7c15;
    x = (x ^ x >> 32) * 0xd6e8feb86659fd93;
    return x ^ x >> 32;
}

static double microseconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e6 + time.tv_nsec / 1e3;
}

int main(int count, char **words) {
    if (count != 2) return 2;
    size_t thirds = (size_t)atol(words[1]) * 256 / 3, reads = 2 * thirds;
    uint64_t *heap = malloc(3 * thirds * PAGE_WORDS * sizeof *heap), draw = 0;
    for (size_t i = 0; i < 3 * thirds * PAGE_WORDS; i++) heap[i] = mix(i);
    double start = 0;
    for (int round = 0; round < ROUNDS; round++) {
        start = microseconds();
        for (size_t i = 0; i < reads; i++) {
            size_t third = mix(++draw) % thirds, at = (3 * third + mix(third) % 3) * PAGE_WORDS;
            if (heap[at] != mix(at)) return 1;
        }
    }
    printf("%f\n", (microseconds() - start) / reads);
}
