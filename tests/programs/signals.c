// signals [leave]: counts the SIGTERMs and SIGRTMINs that arrive until its input ends. With `leave` it
// first moves to a process group of its own.
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

static volatile int terms, queued;

static void count(int signal) { ++*(signal == SIGTERM ? &terms : &queued); }

int main(int words, char **unused) {
    struct sigaction action = {.sa_handler = count, .sa_flags = SA_RESTART};
    sigaction(SIGTERM, &action, NULL), sigaction(SIGRTMIN, &action, NULL);
    if (words > 1) setpgid(0, 0);
    close(creat("ready", 0600));
    while (getchar() != EOF) continue;
    printf("%d %d\n", terms, queued);
    return !unused;
}
