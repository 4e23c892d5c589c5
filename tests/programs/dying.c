// Ends a process, in each way that there is, while one of its threads sends a block whose tail is stored.
// The peer may get less than the whole, but never a byte that was not in the block.
#include "check.h"
#include <netinet/in.h>
#include <sys/socket.h>

enum ending { KILLED, EXITS, EXECS };
enum { ROUNDS = 40, RESIDENT = 2 << 20 };

static void *send_block(void *block) {
    syscall(SYS_write, 1, block, BIG / 2);
    return NULL;
}

static void connect_pair(int ends[2]) {
    connect_by_tcp(ends);
    // The longer the kernel copies without sleeping, the wider the window. Only root may ask for more.
    setsockopt(ends[1], SOL_SOCKET, SO_SNDBUFFORCE, &(int){BIG}, sizeof(int));
}

static void be_sender(enum ending ending, int round) {
    char *block = memset(malloc(BIG / 2), 1, BIG / 2);
    memset(block, 1, RESIDENT);
    start(send_block, block);
    usleep(round * 20);
    if (ending == KILLED) kill(getpid(), SIGKILL);
    if (ending == EXECS) execl("/bin/true", "true", NULL);
    _exit(0);
}

static void no_zeros_arrive(enum ending ending) {
    static char received[MIB];
    for (int round = 0; round < ROUNDS; round++) {
        int ends[2];
        connect_pair(ends);
        pid_t child = must_fork();
        if (!child) dup2(ends[1], 1), be_sender(ending, round);
        close(ends[1]);
        CHECK(waitpid(child, NULL, 0) == child);
        for (ssize_t len; (len = read(ends[0], received, MIB)) > 0;) CHECK(!memchr(received, 0, len));
        close(ends[0]);
    }
}

static void when_killed(void) { no_zeros_arrive(KILLED); }

static void when_another_thread_exits(void) { no_zeros_arrive(EXITS); }

static void when_another_thread_execs(void) { no_zeros_arrive(EXECS); }

static int send_after_the_rest(void *block) {
    for (pid_t parent = getppid(); getppid() == parent;) usleep(1000);
    syscall(SYS_write, 1, block, PAGE);
    return 0;
}

// The same without a race: a task that shares the memory sends a stored page once all threads are gone.
static void after_the_last_thread(void) {
    static char stack[64 << 10];
    int data[2], ids[2];
    pid_t sender;
    CHECK(pipe2(data, O_NONBLOCK) == 0 && pipe(ids) == 0);
    pid_t child = must_fork();
    if (!child) {
        dup2(data[1], 1);
        sender = clone(send_after_the_rest, stack + sizeof stack, CLONE_VM, big_block(1) + QUARTER);
        usleep(100000);
        _exit(write(ids[1], &sender, sizeof sender) != sizeof sender);
    }
    CHECK(succeeds(child) && read(ids[0], &sender, sizeof sender) == sizeof sender && sender > 0);
    usleep(300000);
    // It may be waiting for the page, with the pipe's lock.
    kill(sender, SIGKILL);
    ssize_t len = read(data[0], stack, PAGE);
    CHECK(len <= 0 || holds_from(stack, QUARTER, len, 1));
}

CASES(PAGED(when_killed), PAGED(when_another_thread_exits),
      PAGED(when_another_thread_execs), PAGED(after_the_last_thread))
