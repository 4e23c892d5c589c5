// A library that stands in for libc's clock and keeps its state on the heap, as libfaketime does. With
// MAIN, a program that loads it with RTLD_DEEPBIND and frees what it allocated, as PHP does.
#include "check.h"
#include <dlfcn.h>
#include <time.h>

#ifdef MAIN
int main(void) {
    struct timespec now;
    char *(*allocate)(void) = dlsym(dlopen("./deep.so", RTLD_NOW | RTLD_DEEPBIND), "allocate");
    CHECK(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    char *block = allocate();
    CHECK(holds(block, BIG, 1) && clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    free(block);
    return printf("%ld\n", now.tv_sec) < 0;
}
#else
char *allocate(void) { return big_block(1); }

int clock_gettime(clockid_t clock, struct timespec *now) {
    static struct timespec *frozen;
    if (!frozen) frozen = memcpy(malloc(MIB), &(struct timespec){42}, sizeof *frozen);
    return *now = *frozen, 0;
}
#endif
