// System calls whose every pointer leads to a heap page of its own. It is run with every page taken away
// before each call, so a row of the gate's table that names too little fails with EFAULT.
#include "check.h"
#include <dirent.h>
#include <linux/aio_abi.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/openat2.h>
#include <mqueue.h>
#include <net/if.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <sys/utsname.h>

// A copy that straddles two pages, if it is large enough to: its last 4 or 8 bytes are in the second.
static void *heap(const void *bytes, size_t len) {
    char *block = aligned_alloc(PAGE, len + 2 * PAGE);
    char *at = block + (len / PAGE + 1) * PAGE - (len - 1) / 8 * 8;
    return bytes ? memcpy(at, bytes, len) : memset(at, 0, len);
}

#define ROOM(len) heap(NULL, len)
#define TEXT(text) heap(text, sizeof(text))
#define COPY(type, ...) ((type *)heap(&(type){__VA_ARGS__}, sizeof(type)))
#define LIST(type, ...) ((type *)heap((type[]){__VA_ARGS__}, sizeof((type[]){__VA_ARGS__})))
#define NOW COPY(struct timespec, 0, 1000)
#define NAME TEXT("a name long enough to straddle")
#define OTHER TEXT("another name that straddles")

static long checked(long result, int line) {
    if (result < 0) dprintf(2, "calls.c:%d: errno %d\n", line, errno), _exit(1);
    return result;
}

#define DO(name, ...) checked(syscall(SYS_##name, __VA_ARGS__), __LINE__)
// For a call that only x86-64 has. Elsewhere libc makes a newer one.
#ifdef __x86_64__
#define OLD DO
#else
#include <dirent.h>
#include <sys/time.h>
#include <utime.h>
#define getdents getdents64
#define OLD(name, ...) checked(name(__VA_ARGS__), __LINE__)
#endif
// For what this kernel, user or file system may refuse, and for what is expected to time out.
#define TRY(name, ...) CHECK(syscall(SYS_##name, __VA_ARGS__) >= 0 || errno != EFAULT)

static int enter_scratch_folder(void) {
    char name[] = "calls.XXXXXX";
    CHECK(mkdtemp(name) && chdir(name) == 0);
    return DO(openat, AT_FDCWD, NAME, O_CREAT | O_RDWR, 0600);
}

static void paths(void) {
    int fd = enter_scratch_folder();
    struct stat *found = ROOM(sizeof *found);
    OLD(stat, NAME, found), CHECK(found->st_mode == (S_IFREG | 0600));
    OLD(lstat, NAME, ROOM(144)), DO(fstat, fd, ROOM(144)), DO(newfstatat, AT_FDCWD, NAME, ROOM(144), 0);
    DO(statx, AT_FDCWD, NAME, 0, ~0u >> 1, ROOM(256)), DO(statfs, NAME, ROOM(120)), DO(fstatfs, fd, ROOM(120));
    OLD(open, NAME, O_RDONLY), OLD(creat, NAME, 0600), OLD(access, NAME, F_OK), DO(faccessat, AT_FDCWD, NAME, F_OK);
    DO(faccessat2, AT_FDCWD, NAME, F_OK, 0), DO(openat2, AT_FDCWD, NAME, COPY(struct open_how, 0), 24);
    DO(truncate, NAME, 9), OLD(chmod, NAME, 0600), DO(fchmodat, AT_FDCWD, NAME, 0600);
    OLD(chown, NAME, -1, -1), OLD(lchown, NAME, -1, -1), DO(fchownat, AT_FDCWD, NAME, -1, -1, 0);
    OLD(utime, NAME, ROOM(16)), OLD(utimes, NAME, ROOM(32)), OLD(futimesat, AT_FDCWD, NAME, ROOM(32));
    DO(utimensat, AT_FDCWD, NAME, ROOM(32), 0);
    OLD(link, NAME, OTHER), OLD(unlink, OTHER), DO(linkat, AT_FDCWD, NAME, AT_FDCWD, OTHER, 0);
    DO(unlinkat, AT_FDCWD, OTHER, 0), OLD(rename, NAME, OTHER), DO(renameat, AT_FDCWD, OTHER, AT_FDCWD, NAME);
    DO(renameat2, AT_FDCWD, NAME, AT_FDCWD, NAME, 0), OLD(symlink, NAME, OTHER);
    CHECK(OLD(readlink, OTHER, ROOM(30), 30) == 30 && DO(readlinkat, AT_FDCWD, OTHER, ROOM(30), 30) == 30);
    OLD(unlink, OTHER), DO(symlinkat, NAME, AT_FDCWD, OTHER), OLD(unlink, OTHER);
    OLD(mknod, OTHER, S_IFIFO, 0), OLD(unlink, OTHER), DO(mknodat, AT_FDCWD, OTHER, S_IFIFO, 0), OLD(unlink, OTHER);
    OLD(mkdir, OTHER, 0700), OLD(rmdir, OTHER), DO(mkdirat, AT_FDCWD, OTHER, 0700);
    CHECK(DO(getdents64, open(".", O_RDONLY), ROOM(MIB), MIB) > 100 && OLD(getdents, open(".", O_RDONLY), ROOM(999), 999));
    TRY(setxattr, NAME, TEXT("user.attribute"), OTHER, 20, 0), TRY(fsetxattr, fd, TEXT("user.second"), OTHER, 20, 0);
    TRY(getxattr, NAME, TEXT("user.attribute"), ROOM(20), 20), TRY(fgetxattr, fd, TEXT("user.second"), ROOM(20), 20);
    TRY(listxattr, NAME, ROOM(27), 27), TRY(flistxattr, fd, ROOM(27), 27), TRY(removexattr, NAME, TEXT("user.second"));
    TRY(name_to_handle_at, AT_FDCWD, NAME, COPY(struct file_handle, 0), ROOM(4), 0);
    DO(inotify_add_watch, inotify_init(), NAME, IN_OPEN), DO(memfd_create, NAME, 0), DO(chdir, OTHER);
    CHECK(DO(getcwd, ROOM(1 << 18), 1 << 18) > 30);
}

static void descriptors(void) {
    enum { EVENT = sizeof(struct epoll_event) };
    int fd = enter_scratch_folder(), *ends = ROOM(8), poller = epoll_create1(0), *count = ROOM(4);
    OLD(pipe, ends), DO(pipe2, ends, 0), DO(pwrite64, fd, NAME, 30, 0), DO(write, ends[1], NAME, 30);
    DO(ioctl, ends[0], FIONREAD, count), CHECK(*count == 30);
    DO(fcntl, fd, F_SETLK, COPY(struct flock, F_WRLCK)), DO(fcntl, fd, F_OFD_GETLK, COPY(struct flock, F_WRLCK));
    DO(sendfile, ends[1], fd, ROOM(8), 5), DO(splice, fd, ROOM(8), ends[1], 0, 5, 0);
    DO(copy_file_range, fd, ROOM(8), fd, COPY(long, 99), 5, 0);
    DO(vmsplice, ends[1], LIST(struct iovec, {NAME, 30}, {OTHER, 9}), 2, 0);
    DO(vmsplice, ends[0], LIST(struct iovec, {ROOM(20), 20}), 1, 0);
    DO(preadv2, fd, LIST(struct iovec, {ROOM(9), 9}, {ROOM(9), 9}), 2, 0, 0, 0);
    CHECK(OLD(poll, LIST(struct pollfd, {ends[1], POLLOUT}, {ends[0], POLLIN}), 2, 0) == 2);
    CHECK(DO(ppoll, LIST(struct pollfd, {fd, POLLIN}, {ends[0], POLLIN}), 2, NOW, ROOM(8), 8) == 2);
    OLD(select, 100, COPY(fd_set, {1 << fd}), ROOM(16), ROOM(16), COPY(struct timeval, 0, 1));
    DO(pselect6, 100, ROOM(16), ROOM(16), ROOM(16), NOW, LIST(size_t, (size_t)ROOM(8), 8));
    DO(epoll_ctl, poller, EPOLL_CTL_ADD, ends[0], COPY(struct epoll_event, EPOLLIN));
    CHECK(OLD(epoll_wait, poller, ROOM(EVENT), 1, 9) && DO(epoll_pwait, poller, ROOM(20000 * EVENT), 20000, 0, ROOM(8), 8));
    TRY(epoll_pwait2, poller, ROOM(EVENT), 1, NOW, ROOM(8), 8);
    aio_context_t *context = ROOM(8);
    if (syscall(SYS_io_setup, 4, context) < 0) return CHECK(errno != EFAULT);
    char *to = ROOM(30);
    struct io_event *event = ROOM(sizeof *event);
    DO(io_submit, *context, 1, LIST(void *, COPY(struct iocb, .aio_fildes = fd, .aio_buf = (size_t)to, .aio_nbytes = 30)));
    CHECK(DO(io_getevents, *context, 1, 1, event, NOW) == 1 && event->res == 30 && !memcmp(to, NAME, 30));
}

static void sockets(void) {
    int fd = enter_scratch_folder(), *ends = ROOM(8), door = socket(AF_UNIX, SOCK_STREAM, 0);
    struct sockaddr_un *address = COPY(struct sockaddr_un, AF_UNIX, "door");
#define PEER ROOM(110), COPY(socklen_t, 110)
    DO(bind, door, address, 110), listen(door, 9), DO(getsockname, door, PEER);
    for (int i = 0; i < 2; i++) DO(connect, socket(AF_UNIX, SOCK_STREAM, 0), address, 110);
    DO(getpeername, DO(accept, door, PEER), PEER), DO(accept4, door, PEER, 0);
    DO(socketpair, AF_UNIX, SOCK_DGRAM, 0, ends), DO(setsockopt, ends[0], SOL_SOCKET, SO_SNDBUF, COPY(int, 99999), 4);
    DO(getsockopt, ends[0], SOL_SOCKET, SO_PEERCRED, ROOM(12), COPY(socklen_t, 12));
    struct sock_filter *keep_all = LIST(struct sock_filter, BPF_STMT(BPF_LD, 0), BPF_STMT(BPF_RET, ~0u));
    DO(setsockopt, ends[1], SOL_SOCKET, SO_ATTACH_FILTER, COPY(struct sock_fprog, 2, keep_all), 16);
    DO(sendto, ends[0], NAME, 30, 0, NULL, 0), CHECK(DO(recvfrom, ends[1], ROOM(30), 30, 0, PEER) == 30);
    struct rights { struct cmsghdr header; int fd; };
    struct rights *sent = COPY(struct rights, {CMSG_LEN(4), SOL_SOCKET, SCM_RIGHTS}, fd), *got = ROOM(24);
    DO(sendmsg, ends[0], COPY(struct msghdr, NULL, 0, LIST(struct iovec, {NAME, 30}), 1, sent, 24), 0);
    DO(recvmsg, ends[1], COPY(struct msghdr, ROOM(99), 99, LIST(struct iovec, {ROOM(30), 30}), 1, got, 24), 0);
    CHECK(got->fd > fd);
#define TWO_MESSAGES LIST(struct mmsghdr, {{0, 0, LIST(struct iovec, {NAME, 30}), 1}}, {{0, 0, LIST(struct iovec, {OTHER, 9}), 1}})
    CHECK(DO(sendmmsg, ends[0], TWO_MESSAGES, 2, 0) == 2 && DO(recvmmsg, ends[1], TWO_MESSAGES, 2, 0, COPY(struct timespec, 9)) == 2);
    // An ioctl of unknown shape, whose argument points further.
    struct ifconf *interfaces = COPY(struct ifconf, 4000, {ROOM(4000)});
    DO(ioctl, socket(AF_INET, SOCK_DGRAM, 0), SIOCGIFCONF, interfaces);
}

static void times_and_signals(void) {
    int timer = DO(timerfd_create, CLOCK_MONOTONIC, 0), *id = ROOM(4);
    DO(nanosleep, NOW, ROOM(16)), DO(clock_nanosleep, CLOCK_MONOTONIC, 0, NOW, ROOM(16)), OLD(time, ROOM(8));
    DO(gettimeofday, ROOM(16), ROOM(8)), DO(clock_gettime, 0, ROOM(16)), DO(clock_getres, 0, ROOM(16));
    DO(times, ROOM(32)), DO(getitimer, 0, ROOM(32)), DO(setitimer, 0, ROOM(32), ROOM(32)), TRY(adjtimex, ROOM(208));
    DO(timerfd_settime, timer, 0, ROOM(32), ROOM(32)), DO(timerfd_gettime, timer, ROOM(32));
    DO(timer_create, CLOCK_MONOTONIC, COPY(struct sigevent, .sigev_notify = SIGEV_NONE), id);
    DO(timer_settime, *id, 0, ROOM(32), ROOM(32)), DO(timer_gettime, *id, ROOM(32));
    long *set = COPY(long, 1L << (SIGRTMIN - 1));
    siginfo_t *queued = COPY(siginfo_t, .si_code = SI_QUEUE);
    DO(rt_sigprocmask, SIG_BLOCK, set, ROOM(8), 8), DO(rt_sigaction, SIGUSR1, ROOM(32), ROOM(32), 8);
    DO(rt_sigqueueinfo, getpid(), SIGRTMIN, queued), DO(rt_tgsigqueueinfo, getpid(), gettid(), SIGRTMIN, queued);
    DO(rt_sigpending, ROOM(8), 8), DO(rt_sigtimedwait, set, ROOM(128), NOW, 8), DO(sigaltstack, NULL, ROOM(24));
    CHECK(DO(read, DO(signalfd4, -1, set, 8, 0), ROOM(128), 128) == 128);
    int *word = ROOM(4);
    FAILS(syscall(SYS_futex, word, FUTEX_WAIT_PRIVATE, 0, NOW), ETIMEDOUT);
    DO(futex, word, FUTEX_WAKE, 1), DO(futex, word, FUTEX_WAKE_OP, 1, 1, ROOM(4), FUTEX_OP(FUTEX_OP_SET, 1, 0, 0));
    DO(futex, word, FUTEX_LOCK_PI, 0, NULL), DO(futex, word, FUTEX_UNLOCK_PI);
    TRY(futex_waitv, LIST(struct futex_waitv, {1, (size_t)word, FUTEX_32}, {1, (size_t)ROOM(4), FUTEX_32}), 2, 0, NOW, 0);
}

static void processes(void) {
    struct utsname *system = ROOM(sizeof *system);
    DO(uname, system), CHECK(!strcmp(system->sysname, "Linux"));
    DO(sysinfo, ROOM(112)), DO(getrusage, 0, ROOM(144)), DO(getcpu, ROOM(4), ROOM(4), 0), DO(getrandom, ROOM(99), 99, 0);
    DO(getrlimit, RLIMIT_CORE, ROOM(16)), DO(setrlimit, RLIMIT_CORE, ROOM(16)), DO(prlimit64, 0, RLIMIT_CORE, ROOM(16), ROOM(16));
    DO(getresuid, ROOM(4), ROOM(4), ROOM(4)), DO(getresgid, ROOM(4), ROOM(4), ROOM(4)), DO(getgroups, 999, ROOM(3996));
    TRY(setgroups, 3, ROOM(12)), DO(get_robust_list, 0, ROOM(8), ROOM(8));
    void *header = COPY(struct __user_cap_header_struct, _LINUX_CAPABILITY_VERSION_3), *rights = ROOM(24), *cpus = ROOM(128);
    DO(capget, header, rights), DO(capset, header, rights), DO(sched_getaffinity, 0, 128, cpus), DO(sched_setaffinity, 0, 128, cpus);
    DO(sched_getparam, 0, ROOM(4)), DO(sched_setparam, 0, ROOM(4)), DO(sched_setscheduler, 0, 0, ROOM(4));
    DO(sched_getattr, 0, ROOM(56), 56, 0), DO(sched_rr_get_interval, 0, ROOM(16));
    DO(prctl, PR_SET_NAME, NAME), DO(prctl, PR_GET_NAME, ROOM(16)), TRY(get_mempolicy, ROOM(4), ROOM(128), 1024, 0, 0);
    DO(mincore, aligned_alloc(PAGE, 16 * PAGE), 16 * PAGE, ROOM(16));
    char *to = ROOM(30);
    TRY(process_vm_readv, getpid(), LIST(struct iovec, {to, 30}), 1, LIST(struct iovec, {NAME, 30}), 1, 0);
    for (int way = 0; way < 2; way++) {
        pid_t child = DO(clone, SIGCHLD | CLONE_PARENT_SETTID | CLONE_CHILD_SETTID, 0, ROOM(4), ROOM(4), ROOM(4));
        if (!child) DO(execve, TEXT("/bin/sh"), LIST(char *, TEXT("sh"), TEXT("-c"), TEXT("exit $STATUS"), NULL), LIST(char *, TEXT("STATUS=7"), NULL));
        int *status = ROOM(4);
        siginfo_t *info = ROOM(sizeof *info);
        if (way) DO(wait4, child, status, 0, ROOM(144));
        else DO(waitid, P_PID, child, info, WEXITED, ROOM(144));
        CHECK((way ? WEXITSTATUS(*status) : info->si_status) == 7);
    }
}

static void messages_and_semaphores(void) {
    int queue = DO(msgget, IPC_PRIVATE, 0600), set = DO(semget, IPC_PRIVATE, 9, 0600), segment = DO(shmget, IPC_PRIVATE, 1, 0600);
    DO(msgsnd, queue, LIST(long, 1, 2, 3), 16, 0), DO(msgrcv, queue, ROOM(24), 16, 0, 0), DO(msgctl, queue, IPC_STAT, ROOM(120));
    DO(semop, set, LIST(struct sembuf, {0, 1}, {1, 1}), 2), DO(semtimedop, set, LIST(struct sembuf, {0, -1}), 1, NOW);
    DO(semctl, set, 0, GETALL, ROOM(18)), DO(shmctl, segment, IPC_STAT, ROOM(112));
    msgctl(queue, IPC_RMID, NULL), semctl(set, 0, IPC_RMID), shmctl(segment, IPC_RMID, NULL);
    char name[40] = {0};
    sprintf(name, "pagecap-test-%d", getpid());
    int post = syscall(SYS_mq_open, heap(name, 40), O_CREAT | O_RDWR, 0600, COPY(struct mq_attr, 0, 1, 30));
    if (post < 0) return CHECK(errno != EFAULT);
    DO(mq_unlink, heap(name, 40)), DO(mq_timedsend, post, NAME, 30, 0, NOW), DO(mq_timedreceive, post, ROOM(30), 30, ROOM(4), NOW);
    DO(mq_getsetattr, post, ROOM(64), ROOM(64));
}

static void bad_pointers_still_fail_and_lose_nothing(void) {
    int ends[2];
    char *block = big_mapping(1), *closed = block + MIB, *read_only = block + 2 * MIB, *gone = block + 3 * MIB;
    CHECK(!mprotect(closed, MIB, PROT_NONE) && !mprotect(read_only, MIB, PROT_READ) && !munmap(gone, MIB) && !pipe(ends));
    CHECK(write(ends[1], read_only, 9) == 9);
    char *bad[] = {closed, read_only, gone, (char *)1, (char *)-9};
    for (size_t i = 0; i < COUNT(bad); i++) {
        FAILS(syscall(SYS_read, ends[0], bad[i], 9), EFAULT);
        FAILS(syscall(SYS_read, ends[0], bad[i], MIB), EFAULT);
        FAILS(syscall(SYS_fstat, 0, bad[i]), EFAULT);
        FAILS(syscall(SYS_rt_sigaction, SIGUSR1, NULL, bad[i], 8), EFAULT);
        FAILS(syscall(SYS_ioctl, ends[0], FIONREAD, bad[i]), EFAULT);
        if (bad[i] == read_only) continue;
        FAILS(syscall(SYS_openat, AT_FDCWD, bad[i], O_RDONLY), EFAULT);
        FAILS(syscall(SYS_writev, ends[1], bad[i], 1), EFAULT);
        FAILS(syscall(SYS_execve, "/bin/sh", bad[i], NULL), EFAULT);
        FAILS(syscall(SYS_rt_sigprocmask, SIG_BLOCK, bad[i], NULL, 8), EFAULT);
        FAILS(syscall(SYS_futex, bad[i] - (size_t)bad[i] % 4, FUTEX_WAIT, 0, NULL), EFAULT);
    }
    CHECK(read(ends[0], block, 99) == 9 && holds_from(block, 2 * MIB, 9, 1));
    // A write that runs into a hole stops there.
    CHECK(write(scratch_file(), read_only, 2 * MIB) == MIB);
}

static void an_unknown_call_touches_nothing(void) {
    char *block = big_block(1);
    for (long number = 900; number < 910; number++) FAILS(syscall(number, block, block, block, block), ENOSYS);
    FAILS(syscall(-1, block), ENOSYS);
    CHECK(holds(block, BIG, 1));
}

CASES(MAYBE_PAGED(paths), MAYBE_PAGED(descriptors), MAYBE_PAGED(sockets), MAYBE_PAGED(times_and_signals),
      MAYBE_PAGED(processes), MAYBE_PAGED(messages_and_semaphores),
      PAGED(bad_pointers_still_fail_and_lose_nothing), PAGED(an_unknown_call_touches_nothing))
