// Programs that put what libc reads, or hold what libc locks, where the pager's own threads could need it.
#include "check.h"
#include <grp.h>
#include <locale.h>
#include <sys/time.h>

// An entry of the environment in a block that is large, so that it is paged in either mode.
static void page_the_environment(void) {
    CHECK(setlocale(LC_ALL, "C.UTF-8") && putenv(strcpy(malloc(2 * MIB), "PAGED=yes")) == 0);
}

static void swap_fills_up_while_the_environment_is_stored(void) {
    page_the_environment();
    signal(SIGXFSZ, SIG_IGN);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){BIG / 2, BIG / 2}) == 0);
    CHECK(holds(big_block(1), BIG, 1));
}

// What libc allocates for itself comes from its own malloc, which here has one lock for all threads.
static void a_signal_handler_faults_inside_libcs_malloc(void) {
    extern void *__libc_malloc(size_t), __libc_free(void *);
    if (!getenv("MALLOC_ARENA_MAX")) {
        setenv("MALLOC_ARENA_MAX", "1", 1);
        execl("/proc/self/exe", "entangled", __func__, NULL);
    }
    read_by_handler = big_block(1);
    signal(SIGALRM, on_tick);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    while (ticks < 1000) __libc_free(__libc_malloc(5000));
}

// libc has every thread make the call, the pager's too.
static void the_list_for_setgroups_is_stored(void) {
    gid_t *groups = malloc(2 * MIB);
    groups[0] = getgid();
    char *block = big_block(1);
    CHECK(setgroups(1, groups) == 0 || errno == EPERM);
    CHECK(holds(block, BIG, 1));
}

CASES(PAGED(swap_fills_up_while_the_environment_is_stored),
      PAGED(a_signal_handler_faults_inside_libcs_malloc),
      PAGED(the_list_for_setgroups_is_stored))
