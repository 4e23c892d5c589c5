// Calls whose buffers are too many or too large to hold, and calls that must not be seen to be split.
#include "check.h"
#include <linux/errqueue.h>
#include <poll.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>

enum { THREADS = 24 };
static int file, ends[THREADS][2];
static pthread_barrier_t together;

static void run_threads(void *(*body)(void *), void (*meanwhile)(void)) {
    pthread_t threads[THREADS];
    pthread_barrier_init(&together, NULL, THREADS);
    for (size_t i = 0; i < THREADS; i++) threads[i] = start(body, (void *)i);
    if (meanwhile) meanwhile();
    for (size_t i = 0; i < THREADS; i++) finish(threads[i]);
}

static void *read_a_part(void *nth) {
    char *to = mmap(NULL, MIB, RW, ANON, -1, 0);
    size_t from = (size_t)nth * MIB / 2;
    pthread_barrier_wait(&together);
    CHECK(pread(file, to, MIB, from) == MIB && holds_from(to, from, MIB, 1));
    return NULL;
}

static void many_threads_read_at_once(void) {
    // One large write would go through a mapped file, whose pages count in the peak.
    char *data = big_block(1);
    file = scratch_file();
    for (size_t at = 0; at < BIG; at += 16 * PAGE) CHECK(write(file, data + at, 16 * PAGE) == (ssize_t)(16 * PAGE));
    run_threads(read_a_part, NULL);
    check_peak();
}

static void *receive(void *nth) {
    char *to = mmap(NULL, QUARTER, RW, ANON, -1, 0);
    CHECK(recv(ends[(size_t)nth][0], to, QUARTER, (size_t)nth % 2 ? MSG_WAITALL : 0) == 5 && !strcmp(to, "wake"));
    return NULL;
}

static void work_and_then_send(void) {
    CHECK(holds(big_block(1), BIG, 1));
    for (size_t i = 0; i < THREADS; i++) CHECK(write(ends[i][1], "wake", 5) == 5 && close(ends[i][1]) == 0);
}

static void receivers_that_sleep_take_no_memory(void) {
    big_block(2);
    for (size_t i = 0; i < THREADS; i++)
        CHECK(socketpair(AF_UNIX, i % 4 < 2 ? SOCK_STREAM : SOCK_SEQPACKET, 0, ends[i]) == 0);
    run_threads(receive, work_and_then_send);
    check_peak();
}

static void a_process_copies_its_own_memory(void) {
    char *from = big_block(1), *to = big_block(2);
    struct iovec source = {from, BIG}, halves[] = {{to, 5}, {to + 5, BIG - 5}};
    CHECK(process_vm_readv(getpid(), halves, 2, &source, 1, 0) == BIG && holds(to, BIG, 1));
    fill(to, BIG, 3);
    CHECK(process_vm_writev(gettid(), halves, 2, &source, 1, 0) == BIG && holds(from, BIG, 3));
    check_peak();
}

static void select_is_given_a_count_far_beyond_its_sets(void) {
    fd_set *set = mmap(NULL, 8 * BIG, RW, ANON, -1, 0);
    file = scratch_file();
    FD_SET(file, set);
    big_block(1);
    CHECK(select(1 << 30, set, NULL, NULL, &(struct timeval){0, 0}) == 1 && FD_ISSET(file, set));
    check_peak();
}

static void poll_is_given_more_than_the_cap_of_entries(void) {
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0);
    size_t count = limit.rlim_cur = limit.rlim_max < MIB ? limit.rlim_max : MIB;
    struct pollfd *list = calloc(count, sizeof *list);
    CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    for (size_t i = 0; i < count; i++) list[i].fd = -1;
    list[count - 1] = (struct pollfd){scratch_file(), POLLIN, 0};
    big_block(1);
    CHECK(poll(list, count, 0) == 1 && list[count - 1].revents == POLLIN);
}

// Each record is one byte over and over, so one that was split has another's in it.
static void writers_that_share_an_offset_do_not_mix(void) {
    enum { WRITERS = 3, RECORDS = 3, LEN = 5 << 20 };
    pid_t writers[WRITERS];
    char *record = malloc(LEN);
    file = scratch_file();
    for (int i = 0; i < WRITERS; i++)
        if (!(writers[i] = must_fork())) {
            memset(record, 'a' + i, LEN);
            for (int n = 0; n < RECORDS; n++) CHECK(write(file, record, LEN) == LEN);
            _exit(0);
        }
    for (int i = 0; i < WRITERS; i++) CHECK(succeeds(writers[i]));
    CHECK(lseek(file, 0, SEEK_CUR) == WRITERS * RECORDS * LEN && lseek(file, 0, SEEK_SET) == 0);
    for (int i = 0; i < WRITERS * RECORDS; i++)
        CHECK(read(file, record, LEN) == LEN && record[0] && !memcmp(record, record + 1, LEN - 1));
}

static void a_short_write_to_a_pipe_from_many_pages_is_one_packet(void) {
    struct iovec parts[1000];
    char *block = big_block(1), got[8192];
    for (size_t i = 0; i < COUNT(parts); i++) parts[i] = (struct iovec){block + (4 * i + 1) * PAGE - 2, 4};
    CHECK(pipe2(ends[0], O_DIRECT) == 0 && writev(ends[0][1], parts, COUNT(parts)) == 4000);
    CHECK(read(ends[0][0], got, sizeof got) == 4000);
    for (size_t i = 0; i < COUNT(parts); i++) CHECK(holds_from(got + 4 * i, (4 * i + 1) * PAGE - 2, 4, 1));
}

static void *send_big(void *block) {
    CHECK(write(ends[0][1], block, BIG) == BIG);
    return NULL;
}

static void waiting_for_all_gets_all(void) {
    char *from = big_block(1), *to = big_block(2);
    connect_by_tcp(ends[0]);
    pthread_t sender = start(send_big, from);
    struct msghdr header = {.msg_iov = (struct iovec[]){{to, 9}, {to + 9, BIG - 9}}, .msg_iovlen = 2};
    CHECK(recvmsg(ends[0][0], &header, MSG_WAITALL) == BIG && holds(to, BIG, 1));
    finish(sender);
    check_peak();
}

static void *receive_big(void *block) {
    CHECK(recv(ends[0][0], block, BIG, MSG_WAITALL) == BIG);
    return NULL;
}

static void a_send_without_copy_is_reported_once(void) {
    char *from = big_block(1), *to = big_block(2), control[128];
    connect_by_tcp(ends[0]);
    if (setsockopt(ends[0][1], SOL_SOCKET, SO_ZEROCOPY, &(int){1}, sizeof(int))) return untested("no SO_ZEROCOPY");
    pthread_t receiver = start(receive_big, to);
    CHECK(send(ends[0][1], from, QUARTER, MSG_ZEROCOPY) == QUARTER);
    CHECK(send(ends[0][1], from + QUARTER, BIG - QUARTER, 0) == BIG - QUARTER);
    finish(receiver);
    struct msghdr header = {.msg_control = control, .msg_controllen = sizeof control};
    CHECK(poll(&(struct pollfd){ends[0][1], 0, 0}, 1, -1) == 1 && recvmsg(ends[0][1], &header, MSG_ERRQUEUE) == 0);
    struct sock_extended_err *report = (void *)CMSG_DATA(CMSG_FIRSTHDR(&header));
    CHECK(report->ee_info == 0 && report->ee_data == 0 && holds(to, BIG, 1));
    FAILS(recvmsg(ends[0][1], &header, MSG_ERRQUEUE), EAGAIN);
}

static void a_write_that_crosses_the_size_limit_is_only_cut_short(void) {
    // The swap file has the same limit, so it is far beyond the heap.
    off_t limit = 1 << 30;
    char *block = big_block(1);
    CHECK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){limit, limit}) == 0);
    CHECK(lseek(file = scratch_file(), limit - 2 * QUARTER, SEEK_SET) > 0 && write(file, block, BIG) == 2 * QUARTER);
    CHECK(pwrite(file, block, BIG, limit - QUARTER) == QUARTER);
    signal(SIGXFSZ, SIG_IGN);
    FAILS(write(file, block, BIG), EFBIG);
}

static void *receive_two(void *unused) {
    char bytes[2];
    struct iovec parts[] = {{bytes, 1}, {bytes + 1, 1}};
    struct mmsghdr batch[] = {{.msg_hdr = {.msg_iov = parts, .msg_iovlen = 1}}, {.msg_hdr = {.msg_iov = parts + 1, .msg_iovlen = 1}}};
    CHECK(recvmmsg(ends[0][0], batch, 2, 0, NULL) == 2 && !memcmp(bytes, "ab", 2));
    FAILS(recv(ends[0][0], bytes, 1, MSG_DONTWAIT), EAGAIN);
    return unused;
}

static void *send_two(void *unused) {
    struct iovec part = {mmap(NULL, MIB, PROT_READ, MAP_SHARED | MAP_ANONYMOUS, -1, 0), MIB};
    struct mmsghdr batch[] = {[0 ... 1] = {.msg_hdr = {.msg_iov = &part, .msg_iovlen = 1}}};
    CHECK(sendmmsg(ends[1][1], batch, 2, 0) == 2 && batch[0].msg_len == MIB && batch[1].msg_len == MIB);
    return unused;
}

static void batches_that_are_under_way_when_paging_starts_go_on(void) {
    pthread_attr_t small;
    pthread_t threads[2];
    pthread_attr_init(&small), pthread_attr_setstacksize(&small, 64 << 10);
    CHECK(!socketpair(AF_UNIX, SOCK_DGRAM, 0, ends[0]) && !socketpair(AF_UNIX, SOCK_STREAM, 0, ends[1]));
    CHECK(write(ends[0][1], "a", 1) == 1 && !pthread_create(threads, &small, receive_two, NULL));
    CHECK(!pthread_create(threads + 1, &small, send_two, NULL) && usleep(50000) == 0);
    CHECK(recv(ends[1][0], big_block(1), 2 * MIB, MSG_WAITALL) == 2 * MIB && write(ends[0][1], "b", 1) == 1);
    finish(threads[0]), finish(threads[1]);
}

static void count_tick(int signal) { ticks += signal == SIGALRM; }

// Bringing such a buffer in takes many periods of the timer, every time.
static void a_fast_timer_does_not_keep_a_large_call_from_being_made(void) {
    char *block = big_block(1), *back = malloc(BIG);
    int fd = scratch_file(), pair[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
    CHECK(!setsockopt(pair[0], SOL_SOCKET, SO_SNDTIMEO, &(struct timeval){1000, 0}, sizeof(struct timeval)));
    CHECK(!sigaction(SIGALRM, &(struct sigaction){.sa_handler = count_tick, .sa_flags = SA_RESTART}, NULL));
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    CHECK(write(fd, block, BIG / 2) == BIG / 2 && pread(fd, back, BIG, 0) == BIG / 2 && holds(back, BIG / 2, 1));
    // No one reads, so only a signal ends it.
    ssize_t sent = write(pair[0], block, BIG / 2);
    CHECK(sent > 0 && read(pair[1], back, BIG) == sent && holds(back, sent, 1) && ticks > 0);
    CHECK(setrlimit(RLIMIT_SIGPENDING, &(struct rlimit){0, 0}) == 0 && write(fd, block, BIG / 2) == BIG / 2);
}

static atomic_int is_over;

static void *read_noise(void *from_device) {
    char *bytes = mmap(NULL, MIB, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    int device = open("/dev/urandom", O_RDONLY);
    pthread_barrier_wait(&together);
    while (!is_over) CHECK((from_device ? read(device, bytes, MIB) : syscall(SYS_getrandom, bytes, MIB, 0)) == MIB);
    return NULL;
}

// These calls stop short for any signal, and the program has sent none.
static void reads_of_noise_are_whole_when_paging_starts(void) {
    pthread_barrier_init(&together, NULL, 3);
    pthread_t readers[] = {start(read_noise, NULL), start(read_noise, readers)};
    pthread_barrier_wait(&together);
    big_block(1), is_over = 1;
    finish(readers[0]), finish(readers[1]);
}

static void *read_noise_without_main(void *main_thread) {
    CHECK(pthread_join(*(pthread_t *)main_thread, NULL) == 0);
    reads_of_noise_are_whole_when_paging_starts();
    exit(0);
}

static void so_are_they_once_the_main_thread_has_ended(void) {
    static pthread_t main_thread;
    main_thread = pthread_self();
    start(read_noise_without_main, &main_thread);
    pthread_exit(NULL);
}

CASES(PAGED(batches_that_are_under_way_when_paging_starts_go_on),
      PAGED(a_fast_timer_does_not_keep_a_large_call_from_being_made),
      PAGED(reads_of_noise_are_whole_when_paging_starts), MAYBE_PAGED(so_are_they_once_the_main_thread_has_ended),
      PAGED(many_threads_read_at_once), PAGED(receivers_that_sleep_take_no_memory),
      PAGED(a_process_copies_its_own_memory), PAGED(select_is_given_a_count_far_beyond_its_sets),
      PAGED(poll_is_given_more_than_the_cap_of_entries), PAGED(writers_that_share_an_offset_do_not_mix),
      PAGED(a_short_write_to_a_pipe_from_many_pages_is_one_packet), PAGED(waiting_for_all_gets_all),
      PAGED(a_send_without_copy_is_reported_once),
      PAGED(a_write_that_crosses_the_size_limit_is_only_cut_short))
