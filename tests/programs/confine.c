// confine COMMAND...: runs a command with the calls refused that a pager may want, and that Docker's and
// containerd's default seccomp profiles do not allow.
#include "check.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>

static const unsigned REFUSED[] = {SYS_io_uring_enter, SYS_io_uring_register, SYS_io_uring_setup,
                                   SYS_kcmp,           SYS_pidfd_getfd,       SYS_process_madvise,
                                   SYS_setns,          SYS_unshare,           SYS_userfaultfd};

int main(int count, char **words) {
    enum { LAST = COUNT(REFUSED) + 2 };
    struct sock_filter steps[LAST + 1] = {
        [0] = {BPF_LD | BPF_ABS, .k = offsetof(struct seccomp_data, nr)},
        [LAST - 1] = {BPF_RET, .k = SECCOMP_RET_ALLOW},
        [LAST] = {BPF_RET, .k = SECCOMP_RET_ERRNO | EPERM},
    };
    for (unsigned i = 1; i <= COUNT(REFUSED); i++)
        steps[i] = (struct sock_filter){BPF_JMP | BPF_JEQ, .jt = LAST - i - 1, .k = REFUSED[i - 1]};
    CHECK(count > 1 && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(steps), steps}) == 0);
    CHECK(execvp(words[1], words + 1) == 0);
}
