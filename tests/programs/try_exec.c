// try_exec FILE...: runs each, and prints the error of `execve`, or else how it ended. A name that starts with
// `busy` is open for writing meanwhile, and one that starts with `at` is run by a descriptor of its folder.
#include "check.h"

int main(int count, char **files) {
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    for (int i = 1; i < count; i++) {
        printf("%s: ", files[i]);
        fflush(stdout);
        int status;
        pid_t child = must_fork();
        if (child == 0) {
            char *words[] = {"first", "second", NULL}, *none[] = {NULL};
            if (!strncmp(files[i], "busy", 4)) CHECK(open(files[i], O_WRONLY) >= 0);
            int closes = strstr(files[i], "closed") ? O_CLOEXEC : 0;
            int flags = strstr(files[i], "nofollow") ? AT_SYMLINK_NOFOLLOW : 0;
            if (!strncmp(files[i], "at", 2)) syscall(SYS_execveat, open(".", O_PATH | closes), files[i], words, none, flags);
            else execve(files[i], words, none);
            dprintf(1, "%s, ", strerror(errno));
            _exit(0);
        }
        CHECK(waitpid(child, &status, 0) == child);
        printf("status %#x\n", status & ~0x80);
    }
}
