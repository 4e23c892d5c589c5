/* counted [fork|exec|threads]: each call of `work` makes 1,024 * 4,096 stores and twice as many loads, and
   little else does any. It prints how many bytes it was given on standard input. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { WORDS = 1024 * 4096 };

static void *work(void *unused) {
    volatile long *words = malloc(WORDS * sizeof *words);
    long sum = 0;
    for (long i = 0; i < WORDS; i++) words[i] = i;
    for (long i = 0; i < WORDS; i += 2) {
        sum += words[i];
        sum += words[i + 1];
        /* A load counts though its value is never used. */
        (void)words[i];
        (void)words[i + 1];
    }
    return sum ? unused : NULL;
}

int main(int count, char **words) {
    const char *how = count > 1 ? words[1] : "";
    work(NULL);
    if (!strcmp(how, "fork")) {
        if (!fork()) _exit(work(NULL) != NULL);
        wait(NULL);
    } else if (!strcmp(how, "exec")) {
        execl(words[0], words[0], (char *)NULL);
    } else if (!strcmp(how, "threads")) {
        pthread_t thread;
        pthread_create(&thread, NULL, work, NULL);
        pthread_join(thread, NULL);
    }
    char bytes[4096];
    long total = 0, got;
    while ((got = read(0, bytes, sizeof bytes)) > 0) total += got;
    printf("%ld\n", total);
}
