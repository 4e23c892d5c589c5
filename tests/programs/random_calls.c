// `random_calls SEED STEPS`: threads make random calls on random buffers, and print each result with a digest of
// the bytes. Nothing that is printed depends on timing, so it must be the same with a cap and without.
#include "check.h"
#include <poll.h>
#include <sys/stat.h>
#include <sys/uio.h>

enum { MOST_THREADS = 12, MOST_PARTS = 1024 };

// Each thread has an arena of its own. Of its last two pages, one is read-only and one closed.
struct worker {
    uint64_t seed, drawn;
    size_t size, steps;
    char *arena;
    FILE *log;
    char *text;
    size_t text_len;
    int file;
};

struct buffers {
    struct iovec parts[MOST_PARTS];
    size_t count, total;
};

static size_t below(struct worker *w, size_t limit) {
    uint64_t word = noise_word(w->drawn++, w->seed);
    return (word * 0x9e3779b97f4a7c15 >> 20) % limit;
}

// As likely to be short as long, and often a whole number of pages.
static size_t some_length(struct worker *w, size_t most) {
    size_t len = below(w, ((size_t)1 << below(w, 25)) + 1) % (most + 1);
    return below(w, 4) ? len : len / PAGE * PAGE;
}

// The parts lie in `from..to` of the arena. If it `may_be_bad`, one may run into the last two pages.
static void choose(struct worker *w, struct buffers *b, size_t from, size_t to, size_t most, int may_be_bad) {
    b->count = below(w, 2) ? 1 : below(w, 8) ? 1 + below(w, 6) : 1 + below(w, MOST_PARTS);
    b->total = 0;
    for (size_t i = 0; i < b->count; i++) {
        size_t room = most - b->total < to - from ? most - b->total : to - from;
        size_t len = some_length(w, b->count > 6 ? room / 64 : room), at = from + below(w, to - from - len + 1);
        if (!below(w, 4) && at / PAGE * PAGE >= from) at = at / PAGE * PAGE;
        if (may_be_bad && len && !below(w, 6 * b->count)) at = w->size - len + 1 + below(w, len < 2 * PAGE ? len : 2 * PAGE);
        b->parts[i] = (struct iovec){w->arena + at, len}, b->total += len;
    }
}

static uint64_t digest(uint64_t sum, const char *bytes, size_t len) {
    size_t i = 0;
    for (; i + 8 <= len; i += 8) sum = (sum ^ *(const any_word *)(bytes + i)) * 0x100000001b3 + (sum >> 29);
    for (; i < len; i++) sum = (sum ^ (unsigned char)bytes[i]) * 0x100000001b3;
    return sum;
}

static size_t open_part(struct worker *w, struct iovec part) {
    size_t at = (char *)part.iov_base - w->arena;
    return at >= w->size ? 0 : at + part.iov_len > w->size ? w->size - at : part.iov_len;
}

static void report(struct worker *w, const char *what, long result, struct buffers *b) {
    int cause = result < 0 ? errno : 0;
    uint64_t sum = 0;
    for (size_t i = 0; i < b->count; i++) {
        // What a call that fails has left in its buffers is not specified.
        if (cause) memset(b->parts[i].iov_base, 7, open_part(w, b->parts[i]));
        sum = digest(sum, b->parts[i].iov_base, open_part(w, b->parts[i]));
    }
    fprintf(w->log, "%s of %zu in %zu: %ld, errno %d, %016lx\n", what, b->total, b->count, result, cause, sum);
}

// In one of the forms that take these buffers.
static long transfer(struct worker *w, int fd, struct buffers *b, int is_read, int is_socket, int flags) {
    struct iovec *first = b->parts;
    struct mmsghdr batch = {{.msg_iov = first, .msg_iovlen = b->count}, 0};
    switch (below(w, 2) * (b->count == 1) + 2 * (is_socket && (flags || below(w, 2)))) {
    case 0: return is_read ? readv(fd, first, b->count) : writev(fd, first, b->count);
    case 1: return is_read ? read(fd, first->iov_base, first->iov_len) : write(fd, first->iov_base, first->iov_len);
    case 3: return is_read ? recv(fd, first->iov_base, first->iov_len, flags) : send(fd, first->iov_base, first->iov_len, flags);
    }
    if (below(w, 2)) return is_read ? recvmsg(fd, &batch.msg_hdr, flags) : sendmsg(fd, &batch.msg_hdr, flags);
    long count = is_read ? recvmmsg(fd, &batch, 1, flags, NULL) : sendmmsg(fd, &batch, 1, flags);
    return count == 1 ? batch.msg_len : count;
}

static void with_a_file(struct worker *w, struct buffers *b) {
    int is_read = below(w, 2), is_positioned = below(w, 2);
    off_t at = below(w, 30) ? (off_t)some_length(w, 8 * MIB) : -1;
    choose(w, b, 0, w->size, 2 * w->size, 1);
    if (!below(w, 8)) CHECK(ftruncate(w->file, some_length(w, 16 * MIB)) == 0);
    if (!below(w, 3)) lseek(w->file, some_length(w, 8 * MIB), SEEK_SET);
    CHECK(fcntl(w->file, F_SETFL, below(w, 6) ? 0 : O_APPEND) == 0);
    long result = !is_positioned ? transfer(w, w->file, b, is_read, 0, 0)
                  : is_read      ? preadv(w->file, b->parts, b->count, at)
                                 : pwritev(w->file, b->parts, b->count, at);
    report(w, is_read ? "file read" : "file write", result, b);
    struct stat *status = (void *)(w->arena + below(w, w->size - sizeof *status) / 8 * 8);
    CHECK(fstat(w->file, status) == 0);
    fprintf(w->log, "at %ld of %ld\n", lseek(w->file, 0, SEEK_CUR), status->st_size);
    memset(status, 0, sizeof *status);
}

static void with_a_device(struct worker *w, struct buffers *b) {
    int is_read = below(w, 2), fd = open(below(w, 2) ? "/dev/zero" : below(w, 2) ? "/dev/null" : "/dev/full", O_RDWR);
    choose(w, b, 0, w->size, 2 * w->size, 0);
    report(w, "device", transfer(w, fd, b, is_read, 0, 0), b), close(fd);
}

struct sending {
    struct worker choices;
    struct buffers buffers;
    int fd, is_socket;
    long result;
};

static void *send_and_close(void *argument) {
    struct sending *s = argument;
    s->result = transfer(&s->choices, s->fd, &s->buffers, 0, s->is_socket, 0);
    return close(s->fd), NULL;
}

// How much each read gets depends on timing, but not what all of them get.
static void with_a_stream(struct worker *w, struct buffers *b) {
    int ends[2], kind = below(w, 3);
    if (kind == 2) connect_by_tcp(ends);
    else CHECK((kind ? socketpair(AF_UNIX, SOCK_STREAM, 0, ends) : pipe(ends)) == 0);
    struct sending *s = calloc(1, sizeof *s);
    s->choices.seed = below(w, 1 << 20), s->fd = ends[1], s->is_socket = kind;
    choose(w, &s->buffers, 0, w->size / 2, w->size, 0);
    choose(w, b, w->size / 2, w->size, w->size, 0);
    struct worker choices = {.seed = below(w, 1 << 20)};
    struct buffers *rest = memcpy(malloc(sizeof *b), b, sizeof *b);
    int flags = kind && below(w, 2) ? MSG_WAITALL : 0;
    pthread_t sender = start(send_and_close, s);
    long total = 0, got;
    while (total < (long)b->total && (got = transfer(&choices, ends[0], rest, 1, kind, flags)) > 0) {
        CHECK(!flags || total == 0);
        total += got;
        for (struct iovec *part = rest->parts; got; part++) {
            size_t taken = part->iov_len < (size_t)got ? part->iov_len : (size_t)got;
            part->iov_base = (char *)part->iov_base + taken, part->iov_len -= taken, got -= taken;
        }
    }
    report(w, "stream", total, b);
    for (total = 0; (got = read(ends[0], rest, sizeof *rest)) > 0;) total += got;
    finish(sender), close(ends[0]);
    fprintf(w->log, "sent %ld, left %ld\n", s->result, total);
    free(s), free(rest);
}

static void with_records(struct worker *w, struct buffers *b) {
    int ends[2], count = 1 + below(w, 3);
    CHECK(socketpair(AF_UNIX, (below(w, 2) ? SOCK_DGRAM : SOCK_SEQPACKET) | SOCK_NONBLOCK, 0, ends) == 0);
    for (int i = 0; i < count; i++) {
        choose(w, b, 0, w->size, below(w, 4) ? 200000 : w->size, 1);
        report(w, "record sent", transfer(w, ends[1], b, 0, 1, 0), b);
    }
    for (int i = 0; i <= count; i++) {
        int flags = (below(w, 4) ? 0 : MSG_TRUNC) | (below(w, 4) ? 0 : MSG_PEEK);
        choose(w, b, 0, w->size, w->size, 1);
        report(w, "record", transfer(w, ends[0], b, 1, 1, flags), b);
    }
    close(ends[0]), close(ends[1]);
}

// The process is this one, or a child that waits, and then reports on its copy of the other side.
static void with_a_process(struct worker *w, struct buffers *b) {
    struct buffers *other = malloc(sizeof *other);
    int is_read = below(w, 2), by_file = !below(w, 3), ends[2];
    choose(w, b, 0, w->size / 2, w->size, 0), choose(w, other, w->size / 2, w->size, w->size, !by_file);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    pid_t child = below(w, 3) ? -1 : must_fork();
    uint64_t sum = 0;
    if (child == 0) {
        // Other threads wait for their streams to be closed.
        CHECK(dup2(ends[0], 3) == 3 && close_range(4, ~0u, 0) == 0 && write(3, "", 1) == 1 && read(3, &sum, 1) == 1);
        for (size_t i = 0; i < other->count; i++) sum = digest(sum, other->parts[i].iov_base, open_part(w, other->parts[i]));
        _exit(write(3, &sum, 8) != 8);
    }
    CHECK(child < 0 || read(ends[1], &sum, 1) == 1);
    pid_t process = child < 0 ? getpid() : child;
    char path[64];
    sprintf(path, "/proc/%d/mem", process);
    int file = by_file ? open(path, O_RDWR) : -1;
    if (by_file) b->count = 1, b->total = b->parts[0].iov_len, other->parts[0] = (struct iovec){w->arena + w->size / 2, b->total};
    CHECK(!by_file || lseek(file, (off_t)other->parts[0].iov_base, SEEK_SET) > 0);
    long result = by_file ? transfer(w, file, b, is_read, 0, 0)
                          : (is_read ? process_vm_readv : process_vm_writev)(process, b->parts, b->count, other->parts, other->count, 0);
    report(w, by_file ? "memory file" : "process", result, b), report(w, "its side", 0, other);
    CHECK(child < 0 || (write(ends[1], "", 1) == 1 && read(ends[1], &sum, 8) == 8 && succeeds(child)));
    fprintf(w->log, "child %016lx\n", sum);
    close(file), close(ends[0]), close(ends[1]), free(other);
}

static void with_memory(struct worker *w, struct buffers *b) {
    choose(w, b, 0, w->size, w->size, 0);
    char *at = b->parts[0].iov_base, *page = at - (size_t)at % PAGE;
    size_t len = b->parts[0].iov_len, whole = len / PAGE * PAGE;
    switch (below(w, 4)) {
    case 0: return report(w, "discard", madvise(page, whole, MADV_DONTNEED), b);
    case 1:
        CHECK(mprotect(page, whole, below(w, 2) ? PROT_READ : PROT_NONE) == 0);
        long result = pread(w->file, at, len, 0), cause = errno;
        CHECK(mprotect(page, whole, RW) == 0);
        return errno = cause, report(w, "protected", result, b);
    case 2:
        len = len / sizeof(struct pollfd) % 900;
        for (size_t i = 0; i < len; i++) ((struct pollfd *)page)[i] = (struct pollfd){i % 3 ? -1 : 1, 0, 77};
        return report(w, "poll", poll((struct pollfd *)page, len, 0), b);
    default: fill(at, len, below(w, 1000));
    }
}

static void *work(void *argument) {
    static void (*const kinds[])(struct worker *, struct buffers *) = {
        with_a_file, with_a_file, with_a_file, with_a_device, with_a_stream, with_a_stream, with_records,
        with_a_process, with_memory,
    };
    struct worker *w = argument;
    struct buffers *b = malloc(sizeof *b);
    w->arena = fill(mmap(NULL, w->size + 2 * PAGE, RW, ANON, -1, 0), w->size + 2 * PAGE, w->seed);
    CHECK(!mprotect(w->arena + w->size, PAGE, PROT_READ) && !mprotect(w->arena + w->size + PAGE, PAGE, PROT_NONE));
    w->log = open_memstream(&w->text, &w->text_len), w->file = scratch_file();
    for (size_t step = 0; step < w->steps; step++) kinds[below(w, COUNT(kinds))](w, b);
    fprintf(w->log, "arena %016lx\n", digest(0, w->arena, w->size));
    return fclose(w->log), NULL;
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    struct worker all = {.seed = atol(argv[1])}, workers[MOST_THREADS];
    pthread_t threads[MOST_THREADS];
    size_t count = below(&all, 3) ? 1 + below(&all, MOST_THREADS) : 1;
    for (size_t i = 0; i < count; i++) {
        size_t size = (BIG / count / 2 + below(&all, BIG / count)) / (2 * PAGE) * 2 * PAGE;
        workers[i] = (struct worker){.seed = all.seed * MOST_THREADS + i + 1, .size = size, .steps = atol(argv[2]) / count};
        threads[i] = start(work, &workers[i]);
    }
    for (size_t i = 0; i < count; i++) finish(threads[i]), printf("thread %zu\n%s", i, workers[i].text);
}
