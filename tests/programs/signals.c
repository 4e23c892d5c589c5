// signals [leave]: counts the SIGTERMs and SIGRTMINs that arrive until its input ends. With `leave` it
// first moves to a process group of its own. The file `ready` grows by a byte for each.
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

static volatile int terms, queued, ready;

static void count(int signal) {
    ++*(signal == SIGTERM ? &terms : &queued);
    if (write(ready, "", 1) != 1) _exit(1);
}

int main(int words, char **unused) {
    struct sigaction action = {.sa_handler = count, .sa_flags = SA_RESTART};
    sigaction(SIGTERM, &action, NULL), sigaction(SIGRTMIN, &action, NULL);
    if (words > 1) setpgid(0, 0);
    ready = creat("unready", 0600), rename("unready", "ready");
    while (getchar() != EOF) continue;
    printf("%d %d\n", terms, queued);
    return !unused;
}
