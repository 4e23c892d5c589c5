// libc's I/O calls, on buffers larger than the cap.
#include "check.h"
#include <netinet/in.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>

enum call { PLAIN, VECTORED, POSITIONED, POSITIONED_VECTORED, SOCKET, ADDRESSED, MESSAGE };

// Moves a whole buffer in one call, as files and blocking sockets promise to.
static ssize_t transfer(enum call call, int out, int fd, char *at, size_t len) {
    size_t cut = len / 3;
    struct iovec parts[] = {{at, cut}, {at + cut, 0}, {at + cut, len - cut}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = COUNT(parts)};
    switch (call) {
    case PLAIN: return out ? write(fd, at, len) : read(fd, at, len);
    case VECTORED: return (out ? writev : readv)(fd, parts, COUNT(parts));
    case POSITIONED: return out ? pwrite(fd, at, len, 7) : pread(fd, at, len, 7);
    case POSITIONED_VECTORED: return (out ? pwritev : preadv)(fd, parts, COUNT(parts), 7);
    case SOCKET: return out ? send(fd, at, len, 0) : recv(fd, at, len, MSG_WAITALL);
    case ADDRESSED:
        return out ? sendto(fd, at, len, 0, NULL, 0) : recvfrom(fd, at, len, MSG_WAITALL, NULL, NULL);
    default: return out ? sendmsg(fd, &message, 0) : recvmsg(fd, &message, MSG_WAITALL);
    }
}

static void files(void) {
    char *from = big_block(1);
    for (enum call call = PLAIN; call <= POSITIONED_VECTORED; call++) {
        int fd = scratch_file();
        char *to = calloc(BIG + 100, 1);
        CHECK(transfer(call, 1, fd, from, BIG) == BIG);
        CHECK(lseek(fd, 0, SEEK_CUR) == (call < POSITIONED ? BIG : 0) && !lseek(fd, 0, SEEK_SET));
        CHECK(transfer(call, 0, fd, to, BIG + 100) == BIG);
        CHECK(holds(to, BIG, 1) && is_zero(to + BIG, 100));
        close(fd), free(to);
    }
}

struct stream {
    enum call call;
    int ends[2];
    char *from;
};

static void *send_all(void *argument) {
    struct stream *stream = argument;
    CHECK(transfer(stream->call, 1, stream->ends[1], stream->from, BIG) == BIG);
    return NULL;
}

static void pass_through(struct stream stream) {
    char *to = malloc(BIG);
    pthread_t sender = start(send_all, &stream);
    for (ssize_t got, done = 0; done < (ssize_t)BIG; done += got) {
        CHECK((got = transfer(stream.call, 0, stream.ends[0], to + done, BIG - done)) > 0);
        CHECK(stream.call < SOCKET || got == BIG);
    }
    finish(sender);
    CHECK(holds(to, BIG, 1));
    free(to);
}

static void pipes(void) {
    struct stream stream = {.from = big_block(1)};
    CHECK(pipe(stream.ends) == 0);
    for (; stream.call <= VECTORED; stream.call++) pass_through(stream);
}

static void sockets(void) {
    struct stream stream = {.call = SOCKET, .from = big_block(1)};
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, stream.ends) == 0);
    for (; stream.call <= MESSAGE; stream.call++) pass_through(stream);
}

static void a_read_returns_what_is_there_without_waiting(void) {
    int ends[2];
    char *block = big_block(1), *to = big_block(2);
    CHECK(pipe(ends) == 0);
    ssize_t capacity = fcntl(ends[1], F_GETPIPE_SZ);
    CHECK(write(ends[1], block, capacity) == capacity && read(ends[0], to, BIG) == capacity);
    CHECK(holds(to, capacity, 1) && holds_from(to + capacity, capacity, BIG - capacity, 2));
    CHECK(fcntl(ends[0], F_SETFL, O_NONBLOCK) == 0 && fcntl(ends[1], F_SETFL, O_NONBLOCK) == 0);
    FAILS(read(ends[0], to, BIG), EAGAIN);
    CHECK(write(ends[1], block, BIG) == capacity);
    FAILS(write(-1, block, BIG), EBADF);
}

static void datagrams_keep_their_bounds(void) {
    int ends[2];
    char *from = big_block(1), *to = big_block(2);
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    CHECK(send(ends[0], from, 100000, 0) == 100000 && write(ends[0], from + MIB, 10) == 10);
    CHECK(recv(ends[1], to, BIG, MSG_PEEK) == 100000 && read(ends[1], to, BIG) == 100000);
    CHECK(holds(to, 100000, 1) && recv(ends[1], to, BIG, 0) == 10 && holds_from(to, MIB, 10, 1));
    FAILS(send(ends[0], from, BIG, 0), EMSGSIZE);
    struct iovec out = {from + 2 * MIB, 9000}, in = {to + 2 * MIB, 9000};
    CHECK(sendmmsg(ends[0], &(struct mmsghdr){{.msg_iov = &out, .msg_iovlen = 1}, 0}, 1, 0) == 1);
    CHECK(recvmmsg(ends[1], &(struct mmsghdr){{.msg_iov = &in, .msg_iovlen = 1}, 0}, 1, 0, NULL) == 1);
    CHECK(holds_from(in.iov_base, 2 * MIB, 9000, 1));
}

static void direct_reads(void) {
    int fd = scratch_file();
    char *to = fill(aligned_alloc(PAGE, BIG), BIG, 2);
    CHECK(write(fd, big_block(1), BIG) == BIG && fcntl(fd, F_SETFL, O_DIRECT) == 0);
    CHECK(pread(fd, to, BIG, 0) == BIG && holds(to, BIG, 1));
}

// The kernel reads the pages of these sends after the calls have returned.
static void sends_without_a_copy(void) {
    struct sockaddr_in address = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
    socklen_t size = sizeof address;
    int door = socket(AF_INET, SOCK_STREAM, 0), out = socket(AF_INET, SOCK_STREAM, 0);
    CHECK(!setsockopt(door, SOL_SOCKET, SO_RCVBUF, &(int){4096}, sizeof(int)));
    CHECK(!bind(door, &address, size) && !listen(door, 1) && !getsockname(door, &address, &size));
    CHECK(!setsockopt(out, SOL_SOCKET, SO_ZEROCOPY, &(int){1}, sizeof(int)));
    CHECK(!connect(out, &address, size));
    char *from = big_block(1), to[3 * 8000];
    for (size_t at = 0; at < sizeof to; at += 8000) CHECK(send(out, from + at, 8000, MSG_ZEROCOPY) == 8000);
    CHECK(recv(accept(door, NULL, NULL), to, sizeof to, MSG_WAITALL) == sizeof to && holds(to, sizeof to, 1));
}

// Moves on through a large block, so that each text is in a page that was evicted long ago.
static char *stale(char *block, const char *text) {
    static size_t used;
    char *at = strcpy(block + (used += BIG / 32), text);
    free(fill(malloc(2 * QUARTER), 2 * QUARTER, 1));
    return at;
}

static void names_and_results_in_a_large_block(void) {
    char *block = big_block(1);
    struct stat *found = (struct stat *)(block + 8);
    errno = EDOM;
    CHECK(open(stale(block, "old"), O_CREAT | O_EXCL | O_WRONLY, 0600) >= 0 && errno == EDOM);
    CHECK(rename(stale(block, "old"), stale(block, "new")) == 0);
    CHECK(lstat(stale(block, "new"), found) == 0 && found->st_mode == (S_IFREG | 0600));
    CHECK(fopen(stale(block, "new"), "r") && unlink(stale(block, "new")) == 0);
    FAILS(access(stale(block, "new"), F_OK), ENOENT);
    char *arguments[] = {"sh", "-c", stale(block, "exit 0"), NULL};
    pid_t child = must_fork();
    if (!child) execv("/bin/sh", arguments), _exit(1);
    CHECK(succeeds(child));
}

static void *read_for_ever(void *argument) {
    struct stream *stream = argument;
    CHECK(read(stream->ends[0], stream->from, BIG) < -1);
    return NULL;
}

static void a_waiting_thread_can_be_cancelled(void) {
    struct stream stream = {.from = big_block(1)};
    CHECK(pipe(stream.ends) == 0);
    pthread_t reader = start(read_for_ever, &stream);
    CHECK(!usleep(20000) && !pthread_cancel(reader) && finish(reader) == PTHREAD_CANCELED);
}

static void random_bytes(void) {
    char *block = calloc(BIG, 1);
    for (ssize_t got, done = 0; done < (ssize_t)BIG; done += got)
        CHECK((got = getrandom(block + done, BIG - done, 0)) > 0);
    for (size_t at = 0; at < BIG; at += PAGE) CHECK(!is_zero(block + at, PAGE));
}

static void stdio_blocks(void) {
    char *from = big_block(1), *to = calloc(BIG, 1);
    FILE *file = fdopen(scratch_file(), "w+");
    CHECK(fwrite(from, 8, BIG / 8, file) == BIG / 8 && fwrite_unlocked(from, BIG, 1, file) == 1);
    rewind(file);
    CHECK(fread(to, BIG, 1, file) == 1 && holds(to, BIG, 1));
    CHECK(fread_unlocked(memset(to, 0, BIG), 1, BIG, file) == BIG && holds(to, BIG, 1));
    CHECK(fread(to, 1, BIG, file) == 0 && feof(file) && !ferror(file));
}

static void stdio_strings(void) {
    char *text = memset(calloc(BIG + 1, 1), 'x', BIG), *line = malloc(BIG + 2);
    size_t capacity = BIG + 2;
    int fd = scratch_file();
    FILE *file = fdopen(fd, "w+");
    CHECK(dup2(fd, 1) == 1 && dprintf(fd, "%s\n", text) == BIG + 1);
    CHECK(printf("%s\n", text) == BIG + 1 && puts(text) >= 0 && fflush(stdout) == 0);
    CHECK(fprintf(file, "%s\n", text) == BIG + 1);
    CHECK(fputs(text, file) >= 0 && fputc('\n', file) == '\n');
    rewind(file);
    for (int i = 0; i < 5; i++) {
        CHECK(i % 2 ? fgets(line, BIG + 2, file) == line : getline(&line, &capacity, file) > 0);
        CHECK(!memcmp(line, text, BIG) && !strcmp(line + BIG, "\n"));
    }
    CHECK(fgetc(file) == EOF && !ferror(file));
}

static void stdio_with_the_programs_buffer(void) {
    FILE *file = fdopen(scratch_file(), "w+");
    CHECK(setvbuf(file, malloc(BIG / 2), _IOFBF, BIG / 2) == 0);
    char *ballast = big_block(2);
    for (size_t i = 0; i < BIG; i++) CHECK(putc_unlocked(noise(i, 1), file) != EOF);
    CHECK(holds(ballast, BIG, 2) && fflush(file) == 0);
    rewind(file);
    for (size_t i = 0; i < BIG; i++) CHECK(getc_unlocked(file) == noise(i, 1));
    CHECK(fclose(file) == 0);
}

CASES(PAGED(files),
      PAGED(pipes),
      PAGED(sockets),
      PAGED(a_read_returns_what_is_there_without_waiting),
      PAGED(datagrams_keep_their_bounds),
      PAGED(direct_reads),
      PAGED(sends_without_a_copy),
      PAGED(names_and_results_in_a_large_block),
      PAGED(a_waiting_thread_can_be_cancelled),
      PAGED(random_bytes),
      PAGED(stdio_blocks),
      PAGED(stdio_strings),
      PAGED(stdio_with_the_programs_buffer))
