// forks MIB COUNT: fills a heap, and then forks COUNT children that each exec `true`, one after another. It
// writes to another page of the heap before each. Prints the milliseconds that a child took.
#include "check.h"
#include <time.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

int main(int count, char **words) {
    CHECK(count == 3);
    size_t len = atoi(words[1]) * MIB, children = atoi(words[2]);
    volatile char *heap = fill(mmap(NULL, len, RW, ANON, -1, 0), len, 1);
    double start = now();
    for (size_t child = 0; child < children; child++) {
        heap[noise_word(child, 2) % len]++;
        pid_t id = must_fork();
        if (!id) _exit(execl("/bin/true", "true", NULL));
        CHECK(succeeds(id));
    }
    printf("%f\n", (now() - start) / children);
    return 0;
}
