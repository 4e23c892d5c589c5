// Checks rows of the gate's table against the kernel. `rows.h` is generated from the table.
//
// `rows measure` finds how many bytes the kernel touches through each pointer, by moving it up to a closed page.
// `rows replay` reads what that printed from the file `measured`, and makes each call with the last of those bytes on a page of their own.
// It is run with every page taken away before each call, so a row that names too little fails with EFAULT.
#include "check.h"
#include <grp.h>
#include <linux/aio_abi.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/keyctl.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/timerfd.h>
#include <sys/un.h>
#include <sys/xattr.h>

// Each argument is a letter: a pointer, a text, a length, a descriptor, or anything else.
static const struct row { const char *name; long number; const char *kinds; } rows[] = {
#include "rows.h"
};

enum { ROOM = 8192, LENGTH = 64 };
#define FILE_NAME "/proc/self/cwd/a file"
#define NEW_NAME "/proc/self/cwd/a new name"

static const struct row *row;
static long values[6];
static char contents[6][ROOM];
static int queue, semaphores, segment, no_pointer = -1;

static int is_pointer(int nth) { return strchr("pt", row->kinds[nth]) != NULL; }

static int is_among(const char *names) {
    char word[64];
    sprintf(word, " %s ", row->name);
    return strstr(names, word) != NULL;
}

#define FOR(names) if (is_among(" " names " "))
#define PUT(nth, type, ...) memcpy(contents[nth], &(type){__VA_ARGS__}, sizeof(type))
#define TEXT(nth, text) strcpy(contents[nth], text)

static int connected(void) {
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0 && bind(ends[1], &(struct sockaddr){AF_UNIX, ""}, 2) == 0);
    CHECK(write(ends[1], contents, LENGTH) == LENGTH);
    return ends[0];
}

static int with_a_caller(void) {
    struct sockaddr_un address = {AF_UNIX, NEW_NAME};
    int door = socket(AF_UNIX, SOCK_STREAM, 0);
    CHECK(bind(door, &address, sizeof address) == 0 && listen(door, 5) == 0);
    CHECK(connect(socket(AF_UNIX, SOCK_STREAM, 0), &address, sizeof address) == 0);
    return door;
}

static int pipe_end(int end) {
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], "x", 1) == 1);
    return ends[end];
}

static long message_queue(void) {
    char name[32];
    sprintf(name, "pagecap-test-%d", getpid());
    long fd = syscall(SYS_mq_open, name, O_CREAT | O_RDWR | O_NONBLOCK, 0600, (long[8]){0, 2, LENGTH});
    syscall(SYS_mq_unlink, name), syscall(SYS_mq_timedsend, fd, contents, LENGTH, 0, 0);
    return fd;
}

static aio_context_t with_an_event(int file) {
    aio_context_t context = 0;
    syscall(SYS_io_setup, 1, &context);
    syscall(SYS_io_submit, context, 1, &(struct iocb *){&(struct iocb){.aio_fildes = file}});
    return context;
}

// Other arguments are 0, which names the caller. These calls need more before the kernel looks at a pointer.
static void prepare_files(int file) {
    FOR("link rename symlink") TEXT(1, NEW_NAME);
    FOR("linkat renameat renameat2") TEXT(3, NEW_NAME);
    FOR("symlinkat") TEXT(2, NEW_NAME);
    FOR("readlink") TEXT(0, "/proc/self/exe");
    FOR("readlinkat") TEXT(1, "/proc/self/exe");
    FOR("getdents getdents64") values[0] = open(".", O_RDONLY), values[2] = 4096;
    FOR("getcwd") values[1] = 4096;
    FOR("fcntl") values[1] = F_GETLK;
    FOR("ioctl") values[1] = FIONREAD;
    FOR("sendfile") values[0] = pipe_end(1), values[1] = file, values[3] = 1;
    FOR("splice") values[2] = pipe_end(1), values[4] = 1, no_pointer = 3;
    FOR("copy_file_range") values[0] = values[2] = file, values[4] = 1, PUT(3, off_t, 99);
    FOR("vmsplice") values[0] = pipe_end(1);
    FOR("setxattr lsetxattr fsetxattr getxattr lgetxattr fgetxattr removexattr lremovexattr fremovexattr")
        TEXT(1, "user.attribute");
    FOR("setxattrat getxattrat removexattrat") TEXT(3, "user.attribute"), values[5] = 16;
    FOR("name_to_handle_at") PUT(2, int, 128);
    FOR("file_getattr file_setattr") values[3] = 24;
    FOR("cachestat quotactl_fd") values[0] = file;
    FOR("inotify_add_watch") values[0] = syscall(SYS_inotify_init1, 0), values[2] = 1;
    FOR("fanotify_mark") values[0] = syscall(SYS_fanotify_init, 0x200, 0), values[1] = values[2] = 1;
    FOR("ustat") values[0] = 1, syscall(SYS_newfstatat, AT_FDCWD, "/proc", contents[0], 0), values[0] = *(long *)contents[0];
    FOR("sysfs") values[0] = 1;
    FOR("statmount listmount listns") PUT(0, int, 32);
    FOR("listmount") memset(contents[0] + 8, 0xff, 8);
    FOR("landlock_add_rule")
        values[0] = syscall(SYS_landlock_create_ruleset, &(long){1}, 8, 0), values[1] = 1, memcpy(contents[2], (long[]){1, file}, 16);
}

static void prepare_sockets(void) {
    FOR("sendto recvfrom sendmsg recvmsg sendmmsg recvmmsg getsockname getpeername setsockopt getsockopt")
        values[0] = connected();
    FOR("sendmmsg recvmmsg") values[2] = 1;
    FOR("accept accept4") values[0] = with_a_caller();
    FOR("accept accept4 getsockname getpeername") PUT(2, int, 110);
    FOR("recvfrom") PUT(5, int, 110);
    FOR("sendto") values[5] = 110;
    FOR("bind connect") values[0] = socket(AF_UNIX, SOCK_STREAM, 0), values[2] = 110;
    FOR("socketpair") values[0] = AF_UNIX, values[1] = SOCK_STREAM;
    FOR("setsockopt getsockopt") values[1] = SOL_SOCKET, values[2] = SO_RCVTIMEO, values[4] = 16, PUT(4, int, 16);
}

static void prepare_waits(int file) {
    struct epoll_event event = {EPOLLIN, {0}};
    FOR("epoll_ctl epoll_wait epoll_pwait epoll_pwait2")
        CHECK(epoll_ctl(values[0] = epoll_create1(0), EPOLL_CTL_ADD, pipe_end(0), &event) == 0);
    FOR("epoll_ctl") values[1] = EPOLL_CTL_ADD, values[2] = pipe_end(0);
    FOR("epoll_pwait epoll_pwait2") values[5] = 8;
    FOR("ppoll") values[4] = 8;
    FOR("rt_sigpending rt_sigsuspend") values[1] = 8;
    FOR("rt_sigtimedwait") values[3] = 8, values[0] = (long)contents[0], PUT(0, long, -1);
    FOR("rt_sigtimedwait rt_sigsuspend")
        sigblock(1 << (SIGUSR1 - 1)), signal(SIGUSR1, (void (*)(int))(void (*)(void))getpid), raise(SIGUSR1);
    FOR("rt_sigqueueinfo rt_tgsigqueueinfo") values[0] = getpid();
    FOR("rt_tgsigqueueinfo") values[1] = getpid();
    FOR("pidfd_send_signal process_madvise") values[0] = syscall(SYS_pidfd_open, getpid(), 0);
    FOR("process_madvise") values[3] = MADV_COLD;
    FOR("wait4 waitid") if (!fork()) _exit(0);
    FOR("waitid") values[3] = WEXITED;
    FOR("timer_settime timer_gettime") syscall(SYS_timer_create, CLOCK_MONOTONIC, NULL, &values[0]);
    FOR("timer_create") PUT(1, struct sigevent, .sigev_notify = SIGEV_NONE);
    FOR("timerfd_settime timerfd_gettime") values[0] = timerfd_create(CLOCK_MONOTONIC, 0);
    FOR("io_setup") values[0] = 1;
    FOR("io_getevents io_pgetevents io_submit io_cancel") values[0] = with_an_event(file), values[1] = 1;
    FOR("io_submit") PUT(2, void *, contents[5]), PUT(5, struct iocb, .aio_fildes = file);
    FOR("futex") values[2] = 1;
    FOR("futex_wait futex_wake") values[1] = values[2] = 1, values[3] = FUTEX_32;
    FOR("futex_waitv") values[1] = 1;
}

static void prepare_others(void) {
    FOR("shmctl") values[0] = segment, values[1] = IPC_STAT;
    FOR("msgctl msgsnd msgrcv") values[0] = queue, PUT(1, long, 1);
    FOR("msgctl") values[1] = IPC_STAT;
    FOR("msgsnd") values[3] = IPC_NOWAIT;
    FOR("msgrcv") CHECK(msgsnd(queue, contents[1], LENGTH, IPC_NOWAIT) == 0);
    FOR("semop semtimedop semctl") values[0] = semaphores, values[2] = 20;
    FOR("semctl") values[2] = IPC_STAT;
    FOR("mq_timedsend mq_timedreceive mq_notify mq_getsetattr") values[0] = message_queue();
    FOR("capget capset") PUT(0, int, _LINUX_CAPABILITY_VERSION_3);
    FOR("prctl") values[0] = PR_GET_NAME;
    FOR("arch_prctl") values[0] = 0x1003;
    FOR("seccomp") values[0] = 2;
    FOR("mincore") values[0] = (long)contents / PAGE * PAGE, values[1] = 9 * PAGE;
    FOR("process_vm_readv process_vm_writev") values[0] = getpid(), PUT(1, struct iovec, contents[5], 1);
    FOR("sched_getattr") values[2] = 56;
    FOR("sched_setaffinity sched_getaffinity") values[1] = 128;
    FOR("get_thread_area") PUT(0, int, 12);
    FOR("modify_ldt") values[0] = 2;
    FOR("get_mempolicy") no_pointer = 3;
    FOR("getgroups") values[0] = 99;
    FOR("kcmp") values[0] = values[1] = getpid(), values[2] = 7;
    FOR("keyctl") values[0] = KEYCTL_CAPABILITIES, no_pointer = 2, values[2] = 2;
    FOR("add_key request_key") TEXT(0, "no such type");
    FOR("lsm_get_self_attr") values[0] = 100, PUT(2, int, 4096);
    FOR("lsm_list_modules") PUT(1, int, 4096);
    FOR("io_uring_setup") values[0] = 1;
}

// `place` gives the address for a pointer argument. Returns 0 or the error. The call is made by a child that
// is not root, as a row may be for setting the clock.
static int outcome(char *(*place)(int nth)) {
    int status;
    pid_t child = must_fork();
    if (child) return CHECK(waitpid(child, &status, 0) == child), WIFEXITED(status) ? WEXITSTATUS(status) : -1;
    CHECK(geteuid() || (setgroups(1, &(gid_t){65534}) == 0 && setgid(65534) == 0 && setuid(65534) == 0));
    prctl(PR_SET_DUMPABLE, 1), alarm(20);
    unlink(NEW_NAME), unlink(FILE_NAME), rmdir(FILE_NAME);
    int file = open(FILE_NAME, O_CREAT | O_RDWR, 0600);
    CHECK(pwrite(file, contents, LENGTH, 0) == LENGTH);
    fsetxattr(file, "user.attribute", contents, LENGTH, 0);
    for (int nth = 0; nth < 6; nth++) {
        values[nth] = row->kinds[nth] == 'n' ? LENGTH : row->kinds[nth] == 'd' ? file : 0;
        if (row->kinds[nth] == 't') TEXT(nth, FILE_NAME);
    }
    prepare_files(file), prepare_sockets(), prepare_waits(file), prepare_others();
    for (int nth = 0; nth < 6; nth++)
        if (is_pointer(nth) && nth != no_pointer) values[nth] = (long)place(nth);
    _exit(syscall(row->number, values[0], values[1], values[2], values[3], values[4], values[5]) < 0 ? errno : 0);
}

static size_t lengths[6];

// Only the argument's length is open. With `MAP_SHARED` it is not paged, and the page after it is closed.
static char *ending_a_page(int nth, int sharing) {
    char *end = (char *)mmap(NULL, ROOM + PAGE, RW, MAP_ANONYMOUS | sharing, -1, 0) + ROOM;
    size_t spill = sharing == MAP_PRIVATE && lengths[nth] ? 8 : 0;
    if (sharing == MAP_SHARED) CHECK(mprotect(end, PAGE, PROT_NONE) == 0);
    return memcpy(end + spill - lengths[nth], contents[nth], lengths[nth]);
}

static char *before_a_closed_page(int nth) { return ending_a_page(nth, MAP_SHARED); }

static char *across_two_pages(int nth) { return ending_a_page(nth, MAP_PRIVATE); }

// The kernel lets a pointer to nothing pass where it has no use for it.
static void measure(void) {
    size_t found[6] = {0};
    for (int nth = 0; nth < 6; nth++) lengths[nth] = ROOM;
    int expected = outcome(before_a_closed_page);
    for (int nth = 0; nth < 6; nth++) {
        size_t enough = is_pointer(nth) ? ROOM : 0, least = 0;
        while (least < enough) {
            // Most are short, so the search starts from below.
            lengths[nth] = enough == ROOM && least < ROOM / 2 ? least * 2 : (least + enough) / 16 * 8;
            if (outcome(before_a_closed_page) == expected) enough = lengths[nth];
            else least = lengths[nth] + 8;
        }
        found[nth] = enough, lengths[nth] = ROOM;
    }
    printf("%s %d", row->name, expected);
    for (int nth = 0; nth < 6; nth++) printf(" %zu", found[nth]);
    puts(""), fflush(stdout);
}

static int replay(void) {
    int expected;
    char name[64];
    CHECK(scanf("%63s %d", name, &expected) == 2 && !strcmp(name, row->name));
    for (int nth = 0; nth < 6; nth++) CHECK(scanf("%zu", &lengths[nth]) == 1);
    int got = outcome(across_two_pages);
    // The gate says that there is no io_uring where it could not serve one.
    if (got == expected || (got == ENOSYS && !strncmp(name, "io_uring", 8))) return 0;
    return dprintf(2, "%s: errno %d, and %d without paging\n", name, got, expected), 1;
}

int main(int argc, char **argv) {
    int failures = 0, is_replay = argc > 1 && !strcmp(argv[1], "replay");
    char folder[] = "rows.XXXXXX";
    CHECK(!is_replay || freopen("measured", "r", stdin));
    CHECK(mkdtemp(folder) && syscall(SYS_fchmodat, AT_FDCWD, folder, 0777) == 0 && chdir(folder) == 0);
    semaphores = semget(IPC_PRIVATE, 1, 0666), segment = shmget(IPC_PRIVATE, 1, 0666);
    queue = msgget(IPC_PRIVATE, 0666);
    for (row = rows; row < rows + COUNT(rows); row++)
        if (is_replay) failures += replay();
        else measure();
    semctl(semaphores, 0, IPC_RMID), shmctl(segment, IPC_RMID, NULL), msgctl(queue, IPC_RMID, NULL);
    return failures > 0;
}
