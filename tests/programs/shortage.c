// A program that runs out of descriptors, mappings or queued signals, which its pager needs too.
#include "check.h"

static void set_limit(int resource, rlim_t most) { CHECK(setrlimit(resource, &(struct rlimit){most, most}) == 0); }

static void more_children_than_descriptors(void) {
    set_limit(RLIMIT_NOFILE, 48);
    char *block = big_block(1);
    pid_t children[56];
    int wait[2];
    CHECK(pipe(wait) == 0);
    for (size_t i = 0; i < COUNT(children); i++)
        if (!(children[i] = must_fork())) {
            CHECK(close(wait[1]) == 0 && read(wait[0], wait, 1) == 0);
            _exit(!holds_from(block + i * BIG / 64, i * BIG / 64, 4 * PAGE, 1));
        }
    fill(block, BIG, 2), scratch_file(), close(wait[1]);
    for (size_t i = 0; i < COUNT(children); i++) CHECK(succeeds(children[i]));
}

static void use_up_descriptors_and_fork(char *block) {
    while (dup(0) >= 0) {}
    pid_t child = must_fork();
    while (dup(0) >= 0) {}
    CHECK(holds(block, BIG, 1) && holds(fill(block, BIG, 2 + !child), BIG, 2 + !child));
    check_peak();
    CHECK(!child || succeeds(child));
}

static void a_fork_with_no_descriptor_left(void) {
    set_limit(RLIMIT_NOFILE, 128);
    use_up_descriptors_and_fork(big_block(1));
}

static void the_limit_falls_below_the_pagers_descriptors(void) {
    char *block = big_block(1);
    set_limit(RLIMIT_NOFILE, 64);
    use_up_descriptors_and_fork(block);
}

static void only_the_soft_limit_falls(void) {
    char *block = big_block(1);
    CHECK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){8, 1024}) == 0);
    use_up_descriptors_and_fork(block);
}

static void no_descriptor_may_be_opened_at_all(void) {
    char *block = malloc(BIG);
    set_limit(RLIMIT_NOFILE, 0);
    pid_t child = (fill(block, BIG, 1), fork());
    CHECK((child >= 0 || errno == ENOMEM) && holds(block, BIG, 1) && (child <= 0 || succeeds(child)));
}

// Each leaves a few pages of its own in a swap file, which all later ones need.
static void more_generations_than_descriptors(void) {
    enum { GENERATIONS = 40 };
    size_t part = 32 << 10;
    int report[2];
    CHECK(pipe(report) == 0);
    if (must_fork()) {
        CHECK(close(report[1]) == 0 && read(report[0], report, 1) == 1);
        return;
    }
    set_limit(RLIMIT_NOFILE, 48);
    char *block = big_mapping(1);
    for (size_t i = 0; i < GENERATIONS; i++) {
        fill(block + i * part, part, 2 + i);
        for (size_t at = BIG - 5 * MIB; at < BIG; at += PAGE) CHECK(holds_from(block + at, at, 8, 1));
        if (must_fork()) _exit(0);
    }
    for (size_t i = 0; i < GENERATIONS; i++) CHECK(holds(block + i * part, part, 2 + i));
    CHECK(holds_from(block + MIB * 4, MIB * 4, BIG - MIB * 4, 1) && write(report[1], "", 1) == 1);
}

static size_t most_mappings(void) {
    size_t most;
    CHECK(fscanf(fopen("/proc/sys/vm/max_map_count", "r"), "%zu", &most) == 1);
    return most;
}

// Returns how many it could make. They are shared, so not paged, and each differs from its neighbours.
static size_t take_all_mappings(size_t most) {
    char *pages = mmap(NULL, (most + 2) * PAGE, PROT_NONE, MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    size_t count = 0;
    while (count < most && mprotect(pages + (count + 1) * PAGE, PAGE, PROT_READ) == 0) count += 2;
    while (mmap(NULL, PAGE, PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1, 0) != MAP_FAILED) count++;
    return count;
}

static void read_scattered(const char *block) {
    for (size_t i = 0; i < 3000; i++) {
        size_t at = noise_word(i, 5) % (BIG - 8);
        CHECK(holds_from(block + at, at, 8, 1));
    }
}

static void use_up_mappings(int is_scattered) {
    size_t most = most_mappings();
    char *block = big_block(1);
    if (most > 1 << 17) return untested("vm.max_map_count is too high to reach quickly");
    if (is_scattered) read_scattered(block);
    CHECK(take_all_mappings(most) > most - 500);
    read_scattered(block);
}

static void the_pager_gives_mappings_back(void) { use_up_mappings(1); }

static void the_pager_has_mappings_in_reserve(void) { use_up_mappings(0); }

static void *sleep_for_ever(void *unused) {
    for (;;) pause();
    return unused;
}

static void no_signal_can_be_queued(void) {
    set_limit(RLIMIT_SIGPENDING, 0);
    for (int i = 0; i < 3; i++) start(sleep_for_ever, NULL);
    CHECK(holds(big_block(1), BIG, 1));
    pid_t child = must_fork();
    int status;
    if (child == 0) raise(SIGBUS), _exit(0);
    CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGBUS);
}

CASES(PAGED(more_children_than_descriptors), PAGED(a_fork_with_no_descriptor_left),
      PAGED(the_limit_falls_below_the_pagers_descriptors), PAGED(only_the_soft_limit_falls),
      PAGED(no_descriptor_may_be_opened_at_all),
      PAGED(more_generations_than_descriptors), PAGED(the_pager_gives_mappings_back),
      PAGED(the_pager_has_mappings_in_reserve), PAGED(no_signal_can_be_queued))
