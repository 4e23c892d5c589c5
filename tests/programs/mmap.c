// Private anonymous mappings keep the kernel's meaning.
#include "check.h"

static sigjmp_buf escape;
static void *volatile fault_address;

static void on_segv(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)context;
    fault_address = info->si_addr;
    siglongjmp(escape, 1);
}

static int traps(volatile char *at, int writing) {
    struct sigaction action = {.sa_sigaction = on_segv, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSEGV, &action, NULL) == 0);
    if (sigsetjmp(escape, 1)) {
        CHECK(fault_address == at);
        return 1;
    }
    char byte = *at;
    if (writing) *at = byte;
    return 0;
}

static int quarter_holds(const char *map, size_t index, uint64_t seed) {
    return holds_from(map + index * QUARTER, index * QUARTER, QUARTER, seed);
}

static void munmap_cuts_a_hole(void) {
    char *map = big_mapping(1), *hole = map + QUARTER;
    CHECK(munmap(hole, QUARTER - 1) == 0 && traps(hole, 0) && traps(hole + QUARTER - 1, 0));
    CHECK(munmap(hole, QUARTER) == 0);
    CHECK(mmap(hole, QUARTER, RW, ANON | MAP_FIXED_NOREPLACE, -1, 0) == hole);
    CHECK(is_zero(hole, QUARTER) && quarter_holds(map, 0, 1) && quarter_holds(map, 2, 1));
    CHECK(munmap(map, BIG) == 0 && is_zero(mmap(NULL, BIG, RW, ANON, -1, 0), BIG));
}

static void mremap_shrinks_and_grows_in_place(void) {
    char *map = big_mapping(1);
    CHECK(mremap(map, BIG, QUARTER, 0) == map && traps(map + QUARTER, 0));
    CHECK(mremap(map, QUARTER, BIG, 0) == map);
    CHECK(holds(map, QUARTER, 1) && is_zero(map + QUARTER, BIG - QUARTER));
    CHECK(holds(fill(map, BIG, 2), BIG, 2));
}

static void mremap_moves_stored_pages(void) {
    char *map = big_mapping(1);
    FAILS(mremap(map, BIG / 2, BIG, 0), ENOMEM);
    char *moved = mremap(map, BIG / 2, BIG, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && moved != map && traps(map, 0));
    CHECK(holds(moved, BIG / 2, 1) && is_zero(moved + BIG / 2, BIG / 2));
    CHECK(quarter_holds(map, 2, 1) && holds(fill(moved, BIG, 2), BIG, 2));
}

static void mremap_fixed_replaces_its_target(void) {
    char *from = big_mapping(1), *to = big_mapping(2);
    CHECK(mremap(from, QUARTER, QUARTER, MREMAP_MAYMOVE | MREMAP_FIXED, to + QUARTER) == to + QUARTER);
    CHECK(traps(from, 0) && holds(to + QUARTER, QUARTER, 1));
    CHECK(quarter_holds(to, 0, 2) && quarter_holds(to, 2, 2) && quarter_holds(from, 1, 1));
}

// The kernel would join an untouched mapping to the neighbours that it is moved between.
static void mremap_leaves_its_new_neighbours_paged(void) {
    char *to = big_mapping(1), *from = mmap(NULL, BIG, PROT_NONE, ANON, -1, 0);
    CHECK(mprotect(from + PAGE, QUARTER, RW) == 0);
    CHECK(mremap(from + PAGE, QUARTER, QUARTER, MREMAP_MAYMOVE | MREMAP_FIXED, to + QUARTER) == to + QUARTER);
    CHECK(quarter_holds(to, 0, 1) && is_zero(to + QUARTER, QUARTER) && quarter_holds(to, 2, 1));
}

static void mremap_dontunmap_leaves_zeros(void) {
    char *map = big_mapping(1);
    char *moved = mremap(map, BIG, BIG, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);
    CHECK(moved != MAP_FAILED && is_zero(map, BIG));
    fill(map, BIG, 2);
    CHECK(holds(moved, BIG, 1) && holds(map, BIG, 2));
}

static void mremap_keeps_the_protection(void) {
    char *map = big_mapping(1);
    CHECK(mprotect(map, BIG, PROT_READ) == 0);
    char *moved = mremap(map, BIG / 2, BIG, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && holds(moved, BIG / 2, 1));
    CHECK(traps(moved, 1) && traps(moved + BIG - 1, 1));
}

static void wrong_calls_set_errno_and_change_nothing(void) {
    char *map = big_mapping(1), *hole = map + 3 * QUARTER;
    FAILS(mmap(NULL, 0, RW, ANON, -1, 0), EINVAL);
    FAILS(mmap(NULL, SIZE_MAX / 2, RW, ANON, -1, 0), ENOMEM);
    FAILS(mmap(NULL, SIZE_MAX, RW, ANON, -1, 0), ENOMEM);
    FAILS(mmap(map + 1, PAGE, RW, ANON | MAP_FIXED, -1, 0), EINVAL);
    FAILS(mmap(map, PAGE, RW, ANON | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    FAILS(mmap(map, PAGE, RW, MAP_PRIVATE | MAP_FIXED, -1, 0), EBADF);
    FAILS(munmap(map + 1, PAGE), EINVAL);
    FAILS(munmap(map, 0), EINVAL);
    FAILS(mprotect(map + 1, PAGE, PROT_NONE), EINVAL);
    FAILS(madvise(map + 1, PAGE, MADV_DONTNEED), EINVAL);
    FAILS(madvise(map, PAGE, 12345), EINVAL);
    FAILS(mremap(map + 1, PAGE, PAGE, 0), EINVAL);
    FAILS(mremap(map, PAGE, 0, 0), EINVAL);
    FAILS(mremap(map, PAGE, PAGE, MREMAP_FIXED, hole), EINVAL);
    FAILS(mremap(map, 2 * PAGE, 2 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, map + PAGE), EINVAL);
    FAILS(mremap(map, PAGE, 2 * PAGE, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL), EINVAL);
    CHECK(munmap(hole, PAGE) == 0);
    FAILS(mremap(hole, PAGE, 2 * PAGE, MREMAP_MAYMOVE), EFAULT);
    FAILS(mprotect(hole, PAGE, PROT_READ), ENOMEM);
    FAILS(madvise(hole, PAGE, MADV_DONTNEED), ENOMEM);
    CHECK(holds(map, 3 * QUARTER, 1));
}

// Whether the target of a failed call is still there depends on the kernel.
static void a_failed_mremap_leaves_the_rest_paged(void) {
    char *from = big_mapping(1), *to = big_mapping(2);
    CHECK(munmap(from, PAGE) == 0);
    FAILS(mremap(from, BIG, QUARTER, MREMAP_MAYMOVE | MREMAP_FIXED, to + 3 * QUARTER), EFAULT);
    CHECK(holds(to, 3 * QUARTER, 2) && holds(big_mapping(3), BIG, 3));
    CHECK(traps(to + BIG - 1, 0) || quarter_holds(to, 3, 2));
}

static void *volatile watched;

static void *keep_reading(void *unused) {
    for (volatile char *at; (at = watched);) (void)*at;
    return unused;
}

static void a_mapping_may_be_read_while_it_is_replaced(void) {
    char *map = big_mapping(1), *at = map + BIG / 2;
    watched = at;
    pthread_t reader = start(keep_reading, NULL);
    for (int round = 1; round <= 30; round++) {
        CHECK(mmap(map, BIG, RW, ANON | MAP_FIXED, -1, 0) == map);
        memset(map, round, BIG / 2 + PAGE);
        CHECK(*at == round);
    }
    watched = NULL, finish(reader);
}

// As Go's runtime makes it, out of libc's sight.
static void drop_inline(char *at, size_t len) {
    CHECK(raw_call(SYS_madvise, (long)at, len, MADV_DONTNEED, 0, 0) == 0);
}

static void an_inline_dontneed_hangs_nothing(void) {
    char *map = big_mapping(1), *other = big_mapping(2);
    for (int round = 0; round < 3; round++) {
        // Dirty pages, dirty pages that a child has shared, and pages that cannot be moved.
        fill(map, MIB, 3);
        pid_t child = round == 1 ? must_fork() : -1;
        if (!child) _exit(0);
        CHECK(round != 1 || succeeds(child));
        CHECK(round != 2 || mprotect(map, MIB, RW | PROT_EXEC) == 0);
        drop_inline(map, MIB);
        CHECK(holds(other, BIG, 2));
    }
    CHECK(holds(fill(map, BIG, 4), BIG, 4));
}

static void dontneed_drops_stored_and_resident_pages(void) {
    char *map = big_mapping(1);
    CHECK(madvise(map, QUARTER, MADV_DONTNEED) == 0);
    CHECK(madvise(map + 3 * QUARTER, QUARTER, MADV_DONTNEED) == 0);
    CHECK(is_zero(map, QUARTER) && is_zero(map + 3 * QUARTER, QUARTER));
    CHECK(quarter_holds(map, 1, 1) && quarter_holds(map, 2, 1));
}

static void freed_pages_are_old_or_zero_until_written(void) {
    char *map = big_mapping(1);
    CHECK(madvise(map, BIG, MADV_FREE) == 0);
    for (size_t at = 0; at < BIG; at += PAGE) {
        map[at] = 7;
        CHECK(holds_from(map + at + 1, at + 1, PAGE - 1, 1) || is_zero(map + at + 1, PAGE - 1));
    }
    for (size_t at = 0; at < BIG; at += PAGE) CHECK(map[at] == 7);
}

static void hints_change_no_byte(void) {
    static const int hints[] = {MADV_WILLNEED, MADV_RANDOM, MADV_DONTDUMP, MADV_COLD};
    char *map = big_mapping(1);
    for (size_t i = 0; i < COUNT(hints); i++) CHECK(madvise(map + i * QUARTER, MIB, hints[i]) == 0);
    CHECK(holds(map, BIG, 1));
}

static void fork_obeys_dontfork_and_wipeonfork(void) {
    char *map = big_mapping(1);
    /* Under the mprotect tracker, reading leaves pages protected where the child will have no mapping. */
    CHECK(quarter_holds(map, 0, 1));
    CHECK(madvise(map, QUARTER, MADV_DONTFORK) == 0);
    CHECK(madvise(map + QUARTER, QUARTER, MADV_WIPEONFORK) == 0);
    pid_t child = must_fork();
    if (!child) _exit(!(traps(map, 0) && is_zero(map + QUARTER, QUARTER) && quarter_holds(map, 2, 1)));
    CHECK(succeeds(child));
    CHECK(madvise(map, BIG, MADV_DOFORK) == 0 && madvise(map, BIG, MADV_KEEPONFORK) == 0);
    child = must_fork();
    CHECK(holds(map, BIG, 1) && (!child || succeeds(child)));
}

static void mprotect_traps_and_keeps_bytes(void) {
    char *map = big_mapping(1);
    CHECK(mprotect(map, BIG, PROT_NONE) == 0 && traps(map, 0) && traps(map + BIG - 1, 0));
    CHECK(holds(big_mapping(2), BIG, 2));
    CHECK(mprotect(map, BIG, PROT_READ) == 0 && traps(map, 1) && holds(map, BIG, 1));
    CHECK(traps(map + BIG - 1, 1) && mprotect(map, BIG, RW) == 0 && !traps(map, 1));
    fill(map, BIG, 3);
    for (size_t at = 0; at < BIG; at += 7 * PAGE) CHECK(mprotect(map + at, PAGE, PROT_READ) == 0);
    CHECK(holds(map, BIG, 3) && traps(map + 7 * PAGE, 1) && !traps(map + 8 * PAGE, 1));
}

static void map_fixed_replaces_paged_memory(void) {
    int fd = scratch_file();
    char *map = big_mapping(1), *file = map + 2 * QUARTER, byte;
    CHECK(ftruncate(fd, QUARTER) == 0 && pwrite(fd, "f", 1, 0) == 1);
    CHECK(mmap(map, QUARTER, RW, ANON | MAP_FIXED, -1, 0) == map && is_zero(map, QUARTER));
    CHECK(mmap(file, QUARTER, RW, MAP_SHARED | MAP_FIXED, fd, 0) == file);
    CHECK(*file == 'f' && is_zero(file + 1, QUARTER - 1));
    fill(map, QUARTER, 2), fill(file, QUARTER, 3), big_mapping(4);
    CHECK(pread(fd, &byte, 1, 5) == 1 && holds_from(&byte, 5, 1, 3));
    CHECK(holds(map, QUARTER, 2) && holds(file, QUARTER, 3));
    CHECK(quarter_holds(map, 1, 1) && quarter_holds(map, 3, 1));
}

static void a_reservation_is_committed_piece_by_piece(void) {
    size_t gib = 1024 * MIB;
    char *map = mmap(NULL, 64 * gib, PROT_NONE, ANON | MAP_NORESERVE, -1, 0);
    CHECK(map != MAP_FAILED && traps(map, 0));
    for (size_t i = 0; i < 16; i++) {
        char *at = map + 4 * i * gib;
        CHECK(i % 2 ? !mprotect(at, MIB, RW) : mmap(at, MIB, RW, ANON | MAP_FIXED, -1, 0) == at);
        CHECK(is_zero(at, MIB) && traps(at + MIB, 0));
        fill(at, MIB, i);
    }
    for (size_t i = 0; i < 16; i++) CHECK(holds(map + 4 * i * gib, MIB, i));
    CHECK(mmap(map, MIB, PROT_NONE, ANON | MAP_FIXED | MAP_NORESERVE, -1, 0) == map && traps(map, 0));
    CHECK(mprotect(map, MIB, RW) == 0 && is_zero(map, MIB) && munmap(map, 64 * gib) == 0);
}

static void a_populated_mapping_is_still_paged(void) {
    char *map = mmap(NULL, BIG, RW, ANON | MAP_POPULATE, -1, 0);
    CHECK(map != MAP_FAILED && is_zero(map, BIG) && holds(fill(map, BIG, 1), BIG, 1));
}

static void locked_pages_stay_resident(void) {
    unsigned char resident[8];
    char *map = big_mapping(1);
    CHECK(mlock(map, sizeof resident * PAGE) == 0 && holds(map, BIG, 1));
    CHECK(mincore(map, sizeof resident * PAGE, resident) == 0);
    for (size_t i = 0; i < sizeof resident; i++) CHECK(resident[i] & 1);
    FAILS(madvise(map, PAGE, MADV_DONTNEED), EINVAL);
    CHECK(munlock(map, sizeof resident * PAGE) == 0 && holds(map, BIG, 1));
}

static void generated_code_runs(void) {
#if defined(__x86_64__)
    static const unsigned char return_42[] = {0xb8, 42, 0, 0, 0, 0xc3};
#elif defined(__aarch64__)
    static const uint32_t return_42[] = {0x52800540, 0xd65f03c0};
#endif
    char *maps[] = {big_mapping(1), fill(mmap(NULL, BIG, RW | PROT_EXEC, ANON, -1, 0), BIG, 2)};
    for (size_t m = 0; m < 2; m++) {
        for (size_t at = 0; at < BIG; at += 16 * PAGE) memcpy(maps[m] + at, return_42, sizeof return_42);
        __builtin___clear_cache(maps[m], maps[m] + BIG);
    }
    CHECK(mprotect(maps[0], BIG, PROT_READ | PROT_EXEC) == 0);
    for (size_t m = 0; m < 2; m++)
        for (size_t at = 0; at < BIG; at += 16 * PAGE) CHECK(((int (*)(void))(maps[m] + at))() == 42);
}

static void shared_mappings_stay_shared(void) {
    char *map = fill(mmap(NULL, BIG, RW, MAP_SHARED | MAP_ANONYMOUS, -1, 0), BIG, 1);
    pid_t child = must_fork();
    if (!child) _exit(!fill(map, BIG, 2));
    CHECK(succeeds(child) && holds(map, BIG, 2));
}

CASES(PAGED(munmap_cuts_a_hole),
      PAGED(mremap_shrinks_and_grows_in_place),
      PAGED(mremap_moves_stored_pages),
      PAGED(mremap_fixed_replaces_its_target),
      PAGED(mremap_leaves_its_new_neighbours_paged),
      PAGED(mremap_dontunmap_leaves_zeros),
      PAGED(mremap_keeps_the_protection),
      PAGED(wrong_calls_set_errno_and_change_nothing),
      PAGED(a_failed_mremap_leaves_the_rest_paged),
      PAGED(a_mapping_may_be_read_while_it_is_replaced),
      PAGED(an_inline_dontneed_hangs_nothing),
      PAGED(dontneed_drops_stored_and_resident_pages),
      PAGED(freed_pages_are_old_or_zero_until_written),
      PAGED(hints_change_no_byte),
      PAGED(fork_obeys_dontfork_and_wipeonfork),
      PAGED(mprotect_traps_and_keeps_bytes),
      PAGED(map_fixed_replaces_paged_memory),
      PAGED(a_reservation_is_committed_piece_by_piece),
      PAGED(a_populated_mapping_is_still_paged),
      PAGED(locked_pages_stay_resident),
      PAGED(generated_code_runs),
      MAYBE_PAGED(shared_mappings_stay_shared))
