// uncappable HOW [PROGRAM]: starts a child in a way, or under a restriction, that keeps it from paging.
#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <spawn.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>

static void install(struct sock_filter *rules, size_t count) {
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){count, rules}) == 0);
}

// Gives a system call a verdict, for this thread and for all that it starts.
static void answer(int number, int verdict) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1),
        BPF_STMT(BPF_RET, verdict),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    install(rules, COUNT(rules));
}

static void forbid(int number) { answer(number, SECCOMP_RET_ERRNO | EPERM); }

// As with kernel.syscall_user_dispatch=0: it can be switched off, but not on.
static void forbid_dispatch(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_prctl, 0, 5),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[0])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, PR_SET_SYSCALL_USER_DISPATCH, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, PR_SYS_DISPATCH_OFF, 1, 0),
        BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    install(rules, COUNT(rules));
}

static void kill_for_userfaultfd(void) { answer(SYS_userfaultfd, SECCOMP_RET_KILL_PROCESS); }

// Root can also get a userfaultfd from its device.
static void forbid_userfaultfd(void) { forbid(SYS_userfaultfd), forbid(SYS_ioctl); }

static void child_has_its_heap(void (*restrict_child)(void)) {
    char *block = big_block(1), *same = memset(malloc(QUARTER), 7, QUARTER), *more = big_block(2);
    char *read_only = fill(aligned_alloc(PAGE, BIG), BIG, 3);
    CHECK(mprotect(read_only, BIG, PROT_READ) == 0 && holds(more, BIG, 2));
    restrict_child();
    pid_t child = must_fork();
    CHECK(holds(block, BIG, 1) && holds(more, BIG, 2) && holds(read_only, BIG, 3));
    CHECK(same[0] == 7 && !memcmp(same, same + 1, QUARTER - 1));
    free(more), free(fill(malloc(MIB / 4), MIB / 4, 4));
    CHECK(holds(big_block(4), BIG, 4) && is_zero(calloc(MIB / 4, 1), MIB / 4));
    if (child) exit(!succeeds(child));
    pid_t grandchild = must_fork();
    exit(grandchild ? !succeeds(grandchild) : !holds(block, BIG, 1));
}

static void start_in_every_way(char *program) {
    char *words[] = {program, "a", "b", "c", "d", "e", "f", "g", "h", NULL};
    for (int way = 0; way < 7; way++) {
        pid_t child = way < 6 ? must_fork() : -1;
        if (way == 6) CHECK(posix_spawnp(&child, program, NULL, NULL, words, environ) == 0);
        if (!child) {
            if (way == 0) execl(program, program, "a", "b", "c", "d", "e", "f", "g", "h", NULL);
            if (way == 1) execle(program, program, "a", "b", "c", "d", "e", "f", "g", "h", NULL, environ);
            if (way == 2) execlp(program, program, "a", "b", "c", "d", "e", "f", "g", "h", NULL);
            if (way == 3) execvp(program, words);
            if (way == 4) fexecve(open(program, O_RDONLY), words, environ);
            if (way == 5) syscall(SYS_execve, program, words, environ);
            _exit(1);
        }
        CHECK(succeeds(child));
    }
}

// As a debugger does. It expects a stop at the exec, and no other.
static void debug(char *program) {
    for (int shares = 0; shares < 2; shares++) {
        pid_t child = shares ? vfork() : must_fork();
        if (!child) {
            if (ptrace(PTRACE_TRACEME, 0, 0, 0) == 0) execl("/missing", "", NULL), execl(program, program, "a", NULL);
            _exit(1);
        }
        int status;
        CHECK(waitpid(child, &status, 0) == child && WIFSTOPPED(status) && WSTOPSIG(status) == SIGTRAP);
        CHECK(ptrace(PTRACE_CONT, child, 0, 0) == 0 && succeeds(child));
    }
    // A child that does not exec is traced from when it asks.
    pid_t child = must_fork();
    if (!child) _exit(ptrace(PTRACE_TRACEME, 0, 0, 0) || kill(getpid(), SIGUSR1));
    int status, seen = 0;
    while (waitpid(child, &status, 0) == child && WIFSTOPPED(status)) {
        seen += WSTOPSIG(status) == SIGUSR1;
        CHECK(ptrace(PTRACE_CONT, child, 0, WSTOPSIG(status) == SIGUSR1 ? 0 : WSTOPSIG(status)) == 0);
    }
    exit(seen != 1 || status);
}

int main(int count, char **words) {
    CHECK(count > 1);
    if (!strcmp(words[1], "fork-without-userfaultfd")) child_has_its_heap(forbid_userfaultfd);
    if (!strcmp(words[1], "exec-without-userfaultfd")) forbid_userfaultfd();
    if (!strcmp(words[1], "fork-under-a-deadly-filter")) child_has_its_heap(kill_for_userfaultfd);
    if (!strcmp(words[1], "exec-under-a-deadly-filter")) kill_for_userfaultfd();
    if (!strcmp(words[1], "run-without-dispatch")) forbid_dispatch(), CHECK(execv(words[2], words + 2) == 0);
    if (!strcmp(words[1], "run-without-writable-code")) {
        enum { SET_MDWE = 65, REFUSE_EXEC_GAIN = 1 };
        if (prctl(SET_MDWE, REFUSE_EXEC_GAIN, 0, 0, 0)) return 77;
        CHECK(execv(words[2], words + 2) == 0);
    }
    if (!strcmp(words[1], "become")) CHECK(execv(words[2], words + 2) == 0);
    if (!strcmp(words[1], "become-after-generating-code"))
        mmap(NULL, PAGE, RW | PROT_EXEC, ANON, -1, 0), CHECK(execv(words[2], words + 2) == 0);
    if (!strcmp(words[1], "debug")) debug(words[2]);
    start_in_every_way(words[2]);
}
