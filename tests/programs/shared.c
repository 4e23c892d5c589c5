// Shared memory of every kind, four times as large as the cap.
#include "check.h"
#include <dirent.h>
#include <linux/futex.h>
#include <sys/file.h>
#include <sys/sendfile.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/vfs.h>

#define TMPFS_MAGIC 0x01021994
#define HALF (BIG / 2)

static char name[64], path[80];
static pid_t owner;
static void remove_name(void) { if (getpid() == owner) unlink(path); }

// A new object in /dev/shm.
static int named(int flags) {
    sprintf(name, "/pagecap-test.%d", owner = getpid()), sprintf(path, "/dev/shm%s", name), atexit(remove_name);
    int fd = shm_open(name, O_RDWR | O_CREAT | O_EXCL | flags, 0640);
    CHECK(fd >= 0);
    return fd;
}

static int sized(int fd, size_t len) { return CHECK(fd >= 0 && ftruncate(fd, len) == 0), fd; }
static int big_memfd(int flags) { return sized(memfd_create("test", flags), BIG); }

static char *map(int fd, size_t len) {
    char *at = mmap(NULL, len, RW, MAP_SHARED | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0);
    CHECK(at != MAP_FAILED);
    return at;
}

// Whether a mapping is of a file on a disk, or need not be.
static int is_paged(void *at) {
    char line[512];
    size_t start, end;
    FILE *maps = fopen("/proc/self/maps", "r");
    do CHECK(fgets(line, sizeof line, maps) && sscanf(line, "%zx-%zx", &start, &end) == 2);
    while ((size_t)at >= end);
    CHECK(!fclose(maps));
    return !getenv("PAGECAP_RUN") || getenv("MAY_STAY") || !(strstr(line, "/dev/") || strstr(line, "/memfd:") || strstr(line, "/SYSV"));
}

#define check_paged(at) CHECK(is_paged(at))

static void wait_while(atomic_int *word, int value) {
    while (*word == value) syscall(SYS_futex, word, FUTEX_WAIT, value, NULL);
}

static void announce(atomic_int *word, int value) { *word = value; syscall(SYS_futex, word, FUTEX_WAKE, INT32_MAX); }

// Each side fills a half, and checks the other's. The first page has a futex for each.
static void exchange(char *block, int side) {
    atomic_int *is_filled = (atomic_int *)block;
    fill(block + side * HALF + PAGE, HALF - PAGE, 1 + side), announce(&is_filled[side], 1);
    wait_while(&is_filled[!side], 0);
    CHECK(holds(block + !side * HALF + PAGE, HALF - PAGE, 2 - side));
    check_paged(block);
}

static void exchange_with_a_child(char *block) {
    pid_t child = must_fork();
    exchange(block, !child);
    if (!child) _exit(0);
    CHECK(succeeds(child));
}

static void anonymous_memory_is_shared_by_a_fork(void) { exchange_with_a_child(map(-1, BIG)); }
static void so_is_the_zero_device(void) { exchange_with_a_child(map(open("/dev/zero", O_RDWR), BIG)); }
static void so_is_a_memfd(void) { exchange_with_a_child(map(big_memfd(0), BIG)); }

static void run_self(const char *part) { execl("/proc/self/exe", "shared", part, name, NULL), _exit(1); }

static void a_descriptor_is_shared_by_an_exec(void) {
    int fd = dup2(memfd_create("test", 0), 9);
    pid_t child = vfork();
    if (!child) run_self("descriptor");
    // The new program may be anywhere in its start.
    exchange(map(sized(fd, BIG), BIG), 0);
    CHECK(succeeds(child));
}

static void a_name_is_shared_with_another_program(void) {
    char *block = map(sized(named(0), BIG), BIG);
    pid_t child = must_fork();
    if (!child) run_self("open");
    exchange(block, 0);
    CHECK(succeeds(child));
}

static int pass(int socket, int fd) {
    char control[CMSG_SPACE(sizeof fd)] = {0}, byte = 0;
    struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
    struct cmsghdr *header = CMSG_FIRSTHDR(&message);
    *header = (struct cmsghdr){CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS};
    memcpy(CMSG_DATA(header), &fd, sizeof fd);
    CHECK((fd < 0 ? recvmsg(socket, &message, 0) : sendmsg(socket, &message, 0)) == 1);
    return memcpy(&fd, CMSG_DATA(header), sizeof fd), fd;
}

static size_t size_of(int fd) {
    struct stat status;
    return CHECK(!fstat(fd, &status)), status.st_size;
}

static char *map_once_sized(int fd) {
    while (size_of(fd) < BIG) usleep(100);
    return map(fd, BIG);
}

static void a_descriptor_is_shared_over_a_socket_before_it_grows_or_after(void) {
    for (int is_sized = 0; is_sized < 2; is_sized++) {
        int ends[2];
        CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
        pid_t child = must_fork();
        if (!child) exchange(map_once_sized(pass(ends[1], -1)), 1), _exit(0);
        int fd = pass(ends[0], is_sized ? big_memfd(0) : memfd_create("test", 0));
        exchange(map(sized(fd, BIG), BIG), 0);
        CHECK(succeeds(child));
    }
}

static void *count_up(void *block) {
    for (atomic_int *words = block; !words[0]; words[3]++) words[2]++;
    return NULL;
}

static void an_object_that_grows_keeps_its_mappings_futexes_offsets_and_locks(void) {
    int fd = sized(named(0), MIB / 2), reader = open(path, O_RDONLY | O_CLOEXEC);
    char *block = map(fd, BIG), *readable = mmap(NULL, MIB, PROT_READ, MAP_SHARED, reader, PAGE);
    atomic_int *words = (atomic_int *)block;
    struct flock range = {.l_type = F_WRLCK, .l_start = 10, .l_len = 5};
    fill(block + PAGE, MIB / 4, 3);
    CHECK(!fcntl(fd, F_SETLK, &range) && !flock(reader, LOCK_SH) && lseek(fd, 100, SEEK_SET) == 100);
    pid_t child = must_fork();
    if (!child) {
        pthread_t counter = start(count_up, block);
        wait_while(&words[0], 0), finish(counter);
        CHECK(words[2] == words[3] && lseek(fd, 1, SEEK_CUR) == 102 && holds(block + HALF, HALF, 4));
        CHECK(!fcntl(fd, F_GETLK, &range) && range.l_pid == getppid() && range.l_start == 10 && range.l_len == 5);
        FAILS(flock(fd, LOCK_EX | LOCK_NB), EWOULDBLOCK);
        _exit(0);
    }
    while (!words[3]) usleep(100);
    CHECK(lseek(sized(fd, BIG), 1, SEEK_CUR) == 101 && lseek(reader, 0, SEEK_CUR) == 0);
    fill(block + HALF, HALF, 4), announce(&words[0], 1), check_paged(block);
    CHECK(succeeds(child) && holds(readable, MIB / 4, 3) && fcntl(reader, F_GETFD) == FD_CLOEXEC);
    FAILS(mprotect(readable, PAGE, RW), EACCES);
    FAILS(write(reader, "", 1), EBADF);
}

static void a_file_that_programs_write_in_turn_keeps_every_byte(void) {
    close(named(0)), setenv("FILE", path, 1);
    CHECK(!system("parts() { for n in 1 2 3 4 5 6; do seq $n 200000; echo $n; done; }; parts >$FILE && parts >>$FILE &&"
                  "cp $FILE $FILE.copy && { parts; parts; } | cmp - $FILE.copy; status=$?; rm $FILE.copy; exit $status"));
    check_paged(map(open(path, O_RDWR), PAGE));
}

static void seals_hold_in_every_process(void) {
    int fd = big_memfd(MFD_ALLOW_SEALING), source = sized(scratch_file(), 100), plain = big_memfd(0);
    char *block = fill(map(fd, BIG), BIG, 1), link[64], target[64] = "";
    check_paged(block);
    CHECK(fcntl(fd, F_GET_SEALS) == 0 && fcntl(plain, F_GET_SEALS) == F_SEAL_SEAL);
    FAILS(fcntl(plain, F_ADD_SEALS, F_SEAL_GROW), EPERM);
    FAILS(fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE), EBUSY);
    FAILS(fcntl(fd, F_ADD_SEALS, 1 << 20), EINVAL);
    pid_t child = must_fork();
    if (!child) _exit(fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW));
    CHECK(succeeds(child) && ftruncate(fd, BIG) == 0 && pwrite(fd, block, 8, 0) == 8);
    FAILS(ftruncate(fd, BIG - 1), EPERM), FAILS(ftruncate(fd, BIG + 1), EPERM);
    FAILS(pwrite(fd, "", 1, BIG), EPERM), FAILS(fallocate(fd, 0, BIG, 1), EPERM);
    sprintf(link, "/proc/self/fd/%d", fd);
    FAILS(open(link, O_RDWR | O_TRUNC), EPERM), FAILS(truncate(link, 0), EPERM);
    CHECK(readlink(link, target, sizeof target - 1) > 0 && !strcmp(target, "/memfd:test (deleted)"));
    CHECK(munmap(block, BIG) == 0 && fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_SEAL) == 0);
    FAILS(write(dup(fd), "", 1), EPERM), FAILS(sendfile(fd, source, NULL, 10), EPERM);
    FAILS(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, PAGE), EPERM);
    FAILS(mmap(NULL, BIG, RW, MAP_SHARED, fd, 0), EPERM), FAILS(fcntl(fd, F_ADD_SEALS, F_SEAL_GROW), EPERM);
    CHECK(holds(block = mmap(NULL, BIG, PROT_READ, MAP_SHARED, fd, 0), BIG, 1));
    FAILS(mprotect(block, PAGE, RW), EACCES);
    CHECK(fcntl(fd, F_GET_SEALS) == (F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE | F_SEAL_SEAL));
}

static void holes_and_truncation_give_zeros(void) {
    int fd = big_memfd(0);
    char *block = fill(map(fd, BIG), BIG, 1), *anonymous = fill(map(-1, BIG), BIG, 2);
    CHECK(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, MIB, 2 * MIB) == 0);
    CHECK(!madvise(anonymous, MIB, MADV_REMOVE) && !madvise(anonymous, BIG, MADV_DONTNEED));
    CHECK(holds(block, MIB, 1) && is_zero(block + MIB, 2 * MIB) && holds_from(block + 3 * MIB, 3 * MIB, MIB, 1));
    CHECK(is_zero(anonymous, MIB) && holds_from(anonymous + MIB, MIB, BIG - MIB, 2));
    sized(sized(fd, 100), BIG);
    CHECK(holds(block, 100, 1) && is_zero(block + 100, BIG - 100));
}

static int is_listed_as_a_file(const char *wanted) {
    DIR *folder = opendir("/dev/shm");
    struct dirent *entry;
    while ((entry = readdir(folder)) && strcmp(entry->d_name, wanted + 1)) {}
    int is_file = entry && entry->d_type == DT_REG;
    return closedir(folder), is_file;
}

static void a_name_is_listed_changed_and_removed_as_ever(void) {
    struct stat before, by_name, by_descriptor;
    struct statx extended;
    struct statfs system;
    char other[96], resolved[4096], link[64];
    int fd = named(0);
    CHECK(!fstat(fd, &before));
    char *block = fill(map(sized(fd, 4 * BIG), BIG), BIG, 1);
    check_paged(block);
    CHECK(!lstat(path, &by_name) && !fstat(fd, &by_descriptor) && !memcmp(&by_name, &by_descriptor, sizeof by_name));
    CHECK(by_name.st_dev == before.st_dev && by_name.st_ino == before.st_ino && by_name.st_mode == before.st_mode);
    CHECK(by_name.st_size == 4 * BIG && by_name.st_nlink == 1 && (size_t)by_name.st_blocks >= BIG / 512);
    CHECK(is_listed_as_a_file(name) && realpath(path, resolved) && !strcmp(resolved, path));
    sprintf(link, "/proc/self/fd/%d", fd);
    CHECK(realpath(link, resolved) && !strcmp(resolved, path));
    CHECK(!fstatfs(fd, &system) && system.f_type == TMPFS_MAGIC && !statfs(path, &system) && system.f_type == TMPFS_MAGIC);
    CHECK(!fchmod(fd, 0604) && !stat(path, &by_name) && (by_name.st_mode & 07777) == 0604 && !chmod(path, 0400));
    CHECK(!utimensat(AT_FDCWD, path, (struct timespec[]){{5, 0}, {7, 0}}, 0));
    CHECK(!statx(fd, "", AT_EMPTY_PATH, STATX_BASIC_STATS, &extended));
    CHECK((extended.stx_mode & 07777) == 0400 && extended.stx_mtime.tv_sec == 7 && extended.stx_ino == before.st_ino);
    if (geteuid()) FAILS(shm_open(name, O_RDWR, 0), EACCES);
    FAILS(shm_open(name, O_RDWR | O_CREAT | O_EXCL, 0600), EEXIST);
    CHECK(!chmod(path, 0600) && !truncate(path, BIG) && size_of(fd) == BIG);
    sprintf(other, "%s.moved", path);
    CHECK(!rename(path, other) && !is_listed_as_a_file(name));
    int again = open(other, O_RDWR | O_NOFOLLOW);
    CHECK(!unlink(other) && again == fd + 1 && holds(map(again, BIG), BIG, 1) && !fstat(fd, &by_descriptor));
    CHECK(by_descriptor.st_nlink == 0 && holds(block, BIG, 1));
    check_paged(block);
}

static void an_unnamed_file_can_be_given_a_name(void) {
    char link[64];
    close(named(0)), unlink(path);
    int fd = sized(open("/dev/shm", O_TMPFILE | O_RDWR, 0600), BIG);
    check_paged(fill(map(fd, BIG), BIG, 1));
    sprintf(link, "/proc/self/fd/%d", fd);
    CHECK(!linkat(AT_FDCWD, link, AT_FDCWD, path, AT_SYMLINK_FOLLOW) && holds(map(open(path, O_RDWR), BIG), BIG, 1));
}

static void a_program_in_a_memfd_can_be_run(void) {
    int fd = big_memfd(MFD_CLOEXEC | MFD_ALLOW_SEALING), program = open("/bin/true", O_RDONLY);
    CHECK(sendfile(fd, program, NULL, BIG) == (ssize_t)size_of(program) && !fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE));
    fexecve(fd, (char *[]){"true", NULL}, environ), CHECK(0);
}

static void a_segment_is_shared_counted_and_removed(void) {
    struct shmid_ds status;
    int id = shmget(IPC_PRIVATE, BIG, 0640);
    char *block = shmat(id, NULL, 0), *readable = shmat(id, NULL, SHM_RDONLY);
    CHECK(!shmctl(id, IPC_STAT, &status) && !shmctl(id, IPC_RMID, NULL) && block != MAP_FAILED && readable != MAP_FAILED);
    CHECK(status.shm_nattch == 2 && status.shm_segsz == BIG && (status.shm_perm.mode & 0777) == 0640);
    exchange_with_a_child(block);
    CHECK(holds(readable + PAGE, HALF - PAGE, 1) && !shmdt(readable) && !shmctl(id, IPC_STAT, &status) && status.shm_nattch == 1);
    FAILS(shmdt(readable), EINVAL), FAILS(msync(readable, PAGE, MS_ASYNC), ENOMEM);
    CHECK(munmap(block, BIG) == 0);
    FAILS(shmctl(id, IPC_STAT, &status), EINVAL);
}

static void a_robust_mutex_tells_of_its_owners_death(void) {
    pthread_mutex_t *mutex = (void *)map(-1, BIG);
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind), pthread_mutexattr_setpshared(&kind, 1), pthread_mutexattr_setrobust(&kind, 1);
    pthread_mutex_init(mutex, &kind);
    pid_t child = must_fork();
    if (!child) pthread_mutex_lock(mutex), fill((char *)mutex + PAGE, BIG - PAGE, 1), raise(SIGKILL);
    CHECK(!succeeds(child) && pthread_mutex_lock(mutex) == EOWNERDEAD);
}

static void a_growing_heap_sends_what_fitted_to_the_disk(void) {
    char *anonymous = fill(map(-1, 2 * MIB), 2 * MIB, 1), *heap = big_block(2);
    for (int round = 0; round < 200 && !is_paged(anonymous); round++) CHECK(holds(heap, BIG, 2));
    check_paged(anonymous);
    CHECK(holds(anonymous, 2 * MIB, 1));
}

static void small_objects_go_to_the_disk_once_they_add_up(void) {
    enum { MANY = 200 };
    char *anonymous[MANY], *files[MANY];
    size_t len = 2 * PAGE + 16384;
    for (int i = 0; i < MANY; i++) {
        int fd = sized(memfd_create("small", 0), len);
        anonymous[i] = map(-1, len), files[i] = map(fd, len), close(fd);
    }
    for (int i = 0; i < MANY; i++) fill(anonymous[i], len, i), fill(files[i], len, MANY + i);
    for (int i = 0; i < MANY; i++) CHECK(holds(anonymous[i], len, i) && holds(files[i], len, MANY + i));
    check_paged(anonymous[MANY - 1]), check_paged(files[MANY - 1]);
}

static int connect_to(const char *address, int listens) {
    struct sockaddr_un to = {AF_UNIX};
    int door = socket(AF_UNIX, SOCK_STREAM, 0);
    strcpy(to.sun_path, address);
    if (listens) return CHECK(!bind(door, (void *)&to, sizeof to) && !listen(door, 1)), accept(door, NULL, NULL);
    while (connect(door, (void *)&to, sizeof to)) usleep(1000);
    return door;
}

static void say_ready(void) { CHECK(close(creat("ready", 0600)) == 0); }

// The parts that a process plays beside another program, which may be outside the run.
static void play(const char *part, const char *what) {
    if (!strcmp(part, "descriptor")) exchange(map_once_sized(9), 1);
    if (!strcmp(part, "open")) exchange(map_once_sized(shm_open(what, O_RDWR, 0)), 1);
    if (!strcmp(part, "follow")) sprintf(path, "/dev/shm%s", what), exchange(map_once_sized(open(path, O_RDWR)), 1);
    if (!strcmp(part, "create")) {
        char *block = fill(map(sized(shm_open(what, O_RDWR | O_CREAT, 0600), BIG), BIG) + PAGE, BIG - PAGE, 7) - PAGE;
        say_ready(), exchange(block, 0);
    }
    if (!strcmp(part, "receive")) {
        int fd = pass(connect_to("socket", 1), -1);
        exchange(map_once_sized(fd), 1);
        CHECK(*what != 's' || fcntl(fd, F_GET_SEALS) == F_SEAL_SHRINK);
    }
    if (!strcmp(part, "send")) {
        int fd = memfd_create("sent", *what == 's' ? MFD_ALLOW_SEALING : 0);
        if (*what != 'e') sized(fd, BIG), fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK);
        exchange(map(sized(pass(connect_to("socket", 0), fd), BIG), BIG), 0);
    }
    if (!strcmp(part, "make-segment")) {
        int id = shmget(atoi(what), BIG, IPC_CREAT | IPC_EXCL | 0600);
        CHECK(!shmdt(fill(shmat(id, NULL, 0), BIG, 1)) && printf("%d", id) > 0);
    }
    if (!strcmp(part, "take-segment")) {
        char *block = shmat(atoi(what), NULL, 0);
        CHECK(!shmctl(atoi(what), IPC_RMID, NULL) && block != MAP_FAILED && holds(block, BIG, 1));
    }
    if (!strcmp(part, "crowd")) {
        size_t len = atoi(what) * MIB;
        char *block = map(-1, len);
        pid_t child = must_fork();
        CHECK(holds(fill(block + !child * len / 2, len / 2, 1), len / 2, 1) && (!child || succeeds(child)));
        CHECK(!child || holds(block + len / 2, len / 2, 1));
    }
}

#define main run_case
static pthread_t main_thread;

static void *grow_after_main(void *fd) {
    char *first = fill(map((long)fd, MIB / 16), MIB / 16, 1);
    CHECK(pthread_join(main_thread, NULL) == 0);
    char *all = map(sized((long)fd, BIG), BIG);
    CHECK(holds(all, MIB / 16, 1) && holds(fill(all, BIG, 2), BIG, 2) && holds(first, MIB / 16, 2));
    exit(0);
}

static void an_object_can_grow_after_the_main_thread_has_ended(void) {
    long fd = sized(memfd_create("test", 0), MIB / 16);
    pthread_t other;
    map(fd, PAGE), main_thread = pthread_self();
    CHECK(pthread_create(&other, NULL, grow_after_main, (void *)fd) == 0);
    pthread_exit(NULL);
}

static void *grow_in_steps(void *is_done) {
    for (int i = 0; i < 8; i++) {
        int fd = sized(memfd_create("test", 0), MIB / 16);
        char *first = map(fd, PAGE);
        CHECK(close(sized(fd, BIG)) == 0 && munmap(first, PAGE) == 0);
    }
    *(atomic_int *)is_done = 1;
    return NULL;
}

// Generated code is not patched, so each call traps, while the keeper signals the same thread.
static void calls_that_trap_are_made_while_objects_move(void) {
    atomic_int is_done = 0;
#if defined(__x86_64__)
    // mov eax, edi; syscall; ret
    const unsigned char code[] = {0x89, 0xf8, 0x0f, 0x05, 0xc3};
#else
    // mov x8, x0; svc 0; ret
    const uint32_t code[] = {0xaa0003e8, 0xd4000001, 0xd65f03c0};
#endif
    char *page = memcpy(mmap(NULL, PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), code, sizeof code);
    __builtin___clear_cache(page, page + sizeof code);
    CHECK(mprotect(page, PAGE, PROT_READ | PROT_EXEC) == 0);
    pthread_t mover = start(grow_in_steps, &is_done);
    for (long self = getpid(); !is_done;) CHECK(((long (*)(long))page)(SYS_getpid) == self);
    finish(mover);
}

CASES(MAYBE_PAGED(anonymous_memory_is_shared_by_a_fork), MAYBE_PAGED(so_is_the_zero_device), MAYBE_PAGED(so_is_a_memfd),
      MAYBE_PAGED(a_descriptor_is_shared_by_an_exec), MAYBE_PAGED(a_name_is_shared_with_another_program),
      MAYBE_PAGED(a_descriptor_is_shared_over_a_socket_before_it_grows_or_after),
      MAYBE_PAGED(an_object_that_grows_keeps_its_mappings_futexes_offsets_and_locks),
      MAYBE_PAGED(a_file_that_programs_write_in_turn_keeps_every_byte), MAYBE_PAGED(seals_hold_in_every_process),
      MAYBE_PAGED(holes_and_truncation_give_zeros), MAYBE_PAGED(a_name_is_listed_changed_and_removed_as_ever),
      MAYBE_PAGED(an_unnamed_file_can_be_given_a_name), MAYBE_PAGED(a_program_in_a_memfd_can_be_run),
      MAYBE_PAGED(a_segment_is_shared_counted_and_removed), MAYBE_PAGED(a_robust_mutex_tells_of_its_owners_death),
      MAYBE_PAGED(an_object_can_grow_after_the_main_thread_has_ended), MAYBE_PAGED(calls_that_trap_are_made_while_objects_move),
      MAYBE_PAGED(small_objects_go_to_the_disk_once_they_add_up), PAGED(a_growing_heap_sends_what_fitted_to_the_disk))
#undef main

int main(int argc, char **argv) { return argc == 3 ? play(argv[1], argv[2]), 0 : run_case(argc, argv); }
