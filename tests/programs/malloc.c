// The malloc family.
#include "check.h"

enum { OBJECTS = 40000, THREADS = 4 };

static void *objects[OBJECTS];

static size_t size_of(size_t i) { return 1 + i * 7919 % 800; }

static void small_objects_keep_their_bytes(void) {
    for (size_t i = 0; i < OBJECTS; i++) objects[i] = fill(malloc(size_of(i)), size_of(i), i);
    for (size_t i = 0; i < OBJECTS; i += 2) free(objects[i]);
    for (size_t i = 0; i < OBJECTS; i += 2) objects[i] = fill(malloc(size_of(i)), size_of(i), i);
    for (size_t i = 0; i < OBJECTS; i++) CHECK(holds(objects[i], size_of(i), i));
}

static void blocks_are_aligned_as_asked(void) {
    static const size_t sizes[] = {1, 5000, 200000};
    char *ballast = big_block(1);
    for (size_t align = sizeof(void *); align <= 64 * MIB; align *= 2)
        for (size_t s = 0; s < COUNT(sizes); s++) {
            void *blocks[] = {memalign(align, sizes[s]), aligned_alloc(align, align), NULL};
            CHECK(posix_memalign(&blocks[2], align, sizes[s]) == 0);
            for (size_t b = 0; b < 3; b++) CHECK(blocks[b] && (uintptr_t)blocks[b] % align == 0);
            fill(blocks[0], sizes[s], 2), fill(blocks[2], sizes[s], 3);
            CHECK(holds(blocks[0], sizes[s], 2) && holds(blocks[2], sizes[s], 3));
            for (size_t b = 0; b < 3; b++) free(blocks[b]);
        }
    for (size_t size = 16; size < 600; size++) CHECK((uintptr_t)malloc(size) % 16 == 0);
    void *page = pvalloc(1);
    CHECK((uintptr_t)page % PAGE == 0 && malloc_usable_size(page) >= PAGE);
    CHECK((uintptr_t)valloc(10) % PAGE == 0);
    CHECK(posix_memalign(&page, 24, 8) == EINVAL && posix_memalign(&page, 2, 8) == EINVAL);
    CHECK(holds(ballast, BIG, 1));
}

static void calloc_clears_recycled_memory(void) {
    for (size_t size = 1024; size <= BIG; size *= 128) {
        size_t count = BIG / size;
        for (size_t i = 0; i < count; i++) objects[i] = fill(malloc(size), size, i);
        for (size_t i = 0; i < count; i++) free(objects[i]);
        for (size_t i = 0; i < count; i++) CHECK(is_zero(objects[i] = calloc(size, 1), size));
        for (size_t i = 0; i < count; i++) free(objects[i]);
    }
}

static void impossible_sizes_fail_and_harm_nothing(void) {
    volatile size_t huge = SIZE_MAX;
    char *block = big_block(1);
    CHECK((errno = 0, !malloc(huge) && errno == ENOMEM));
    CHECK((errno = 0, !malloc(huge / 4) && errno == ENOMEM));
    CHECK((errno = 0, !calloc(huge / 2 + 2, 2) && errno == ENOMEM));
    CHECK((errno = 0, !realloc(block, huge - PAGE) && errno == ENOMEM));
    CHECK((errno = 0, !reallocarray(block, huge / 2 + 2, 2) && errno == ENOMEM));
    void *unused;
    CHECK(posix_memalign(&unused, MIB, huge - PAGE) == ENOMEM);
    CHECK(holds(block, BIG, 1));
    errno = EDOM;
    free(block), free(NULL);
    CHECK(errno == EDOM && malloc(0) && malloc_usable_size(NULL) == 0);
}

static void realloc_keeps_bytes_up_and_down(void) {
    static const size_t sizes[] = {1, 100, 70000, 131071, 131072, MIB + 1, BIG, BIG + MIB + 3,
                                   QUARTER, 131073, 9000, BIG, 8};
    char *block = NULL;
    for (size_t i = 0, old = 0; i < COUNT(sizes); old = sizes[i++]) {
        CHECK(block = realloc(block, sizes[i]));
        CHECK(holds(block, old < sizes[i] ? old : sizes[i], i));
        fill(block, sizes[i], i + 1);
        fill(malloc(150000), 150000, 99); // A neighbour, so that growth has to move.
    }
    free(block);
}

static void the_usable_size_is_usable(void) {
    size_t count = 0;
    for (size_t size = 1; size < BIG / 2; size += size / 2 + 1, count++) {
        objects[count] = malloc(size);
        CHECK(malloc_usable_size(objects[count]) >= size);
        fill(objects[count], malloc_usable_size(objects[count]), count);
    }
    while (count--) CHECK(holds(objects[count], malloc_usable_size(objects[count]), count));
}

static size_t mixed_size(size_t i) { return i % 1001 ? size_of(i) / 2 + 1 : 300000; }

static void *allocate_share(void *share) {
    for (size_t i = (size_t)share; i < OBJECTS; i += THREADS)
        objects[i] = fill(malloc(mixed_size(i)), mixed_size(i), i);
    return NULL;
}

static void *free_share(void *share) {
    for (size_t i = (size_t)share * (OBJECTS / THREADS), n = OBJECTS / THREADS; n--; i++) {
        CHECK(holds(objects[i], mixed_size(i), i));
        free(objects[i]);
    }
    return NULL;
}

static void threads_free_what_dead_threads_allocated(void) {
    for (int round = 0; round < 4; round++) {
        pthread_t threads[THREADS];
        for (size_t t = 0; t < THREADS; t++)
            threads[t] = start(round % 2 ? free_share : allocate_share, (void *)t);
        for (size_t t = 0; t < THREADS; t++) finish(threads[t]);
    }
}

static void libc_allocates_from_the_same_heap(void) {
    char *text = memset(calloc(BIG + 1, 1), 'x', BIG), *copy = strdup(text), *line = NULL, *joined;
    size_t capacity = 0;
    FILE *stream = fmemopen(copy, BIG, "r");
    CHECK(getline(&line, &capacity, stream) == BIG && !strcmp(line, text));
    CHECK(asprintf(&joined, "<%s", line) == BIG + 1 && !strcmp(joined + 1, text));
    fclose(stream), free(copy), free(line), free(joined), free(realpath(".", NULL));
}

CASES(PAGED(small_objects_keep_their_bytes),
      PAGED(blocks_are_aligned_as_asked),
      PAGED(calloc_clears_recycled_memory),
      PAGED(impossible_sizes_fail_and_harm_nothing),
      PAGED(realloc_keeps_bytes_up_and_down),
      PAGED(the_usable_size_is_usable),
      PAGED(threads_free_what_dead_threads_allocated),
      PAGED(libc_allocates_from_the_same_heap))
