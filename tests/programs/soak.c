// soak SEED THREADS MIB: each thread does seeded things to mappings, blocks and a stack of its own, and
// checks them against a model, under a hail of signals. It holds on the plain kernel too.
#include "check.h"
#include <sys/time.h>

enum { OPERATIONS = 400, BLOCKS = 64, MOST_PAGES = 1 << 14, FRAME = 20000 };

// The model of a page or a block is the seed of its bytes; 0 is for zeros.
struct plot {
    uint64_t state;
    char *map;
    size_t pages;
    int file;
    struct { unsigned seed, prot; } page[MOST_PAGES];
    // Shared memory that grows, and a private mapping of a file of zeros. Each is as large as `map`.
    int shared_file;
    char *shared, *private;
    size_t shared_pages;
    unsigned shared_seed[MOST_PAGES], private_seed[MOST_PAGES];
    struct { char *at; size_t len; unsigned seed; } block[BLOCKS];
};

static size_t below(struct plot *plot, size_t end) {
    plot->state = plot->state * 6364136223846793005 + 1442695040888963407;
    return (plot->state >> 33) % end;
}

// Zeros, one repeated byte, text that compresses, or noise.
static unsigned char byte_of(size_t offset, unsigned seed) {
    if (seed % 5 < 2) return seed % 5 ? seed : 0;
    return noise(seed % 5 == 2 ? offset % 512 : offset, seed);
}

static void put(char *at, size_t len, unsigned seed) {
    for (size_t i = 0; i < len; i++) at[i] = byte_of(i, seed);
}

static int has(const char *at, size_t len, unsigned seed) {
    for (size_t i = 0; i < len; i++)
        if ((unsigned char)at[i] != byte_of(i, seed)) return 0;
    return 1;
}

static void set_model(struct plot *plot, size_t first, size_t count, int zero, int prot) {
    for (size_t i = first; i < first + count; i++) {
        if (zero) plot->page[i].seed = 0;
        if (prot >= 0) plot->page[i].prot = prot;
    }
}

static void protect(struct plot *plot, size_t first, size_t count, int prot) {
    CHECK(mprotect(plot->map + first * PAGE, count * PAGE, prot) == 0);
    set_model(plot, first, count, 0, prot);
}

static void replace(struct plot *plot, size_t first, size_t count, int prot) {
    char *at = plot->map + first * PAGE;
    CHECK(mmap(at, count * PAGE, prot, ANON | MAP_FIXED, -1, 0) == at);
    set_model(plot, first, count, 1, prot);
}

static void write_pages(struct plot *plot, size_t first, size_t count) {
    for (size_t i = first; i < first + count; i++)
        if (plot->page[i].prot & PROT_WRITE)
            put(plot->map + i * PAGE, PAGE, plot->page[i].seed = below(plot, 1 << 20));
}

static void check_pages(struct plot *plot, size_t first, size_t count) {
    for (size_t i = first; i < first + count; i++)
        CHECK(!plot->page[i].prot || has(plot->map + i * PAGE, PAGE, plot->page[i].seed));
}

static void check_all(struct plot *plot) {
    protect(plot, 0, plot->pages, RW);
    check_pages(plot, 0, plot->pages);
    for (size_t i = 0; i < plot->pages; i++) CHECK(has(plot->private + i * PAGE, PAGE, plot->private_seed[i]));
    for (size_t i = 0; i < BLOCKS; i++)
        CHECK(has(plot->block[i].at, plot->block[i].len, plot->block[i].seed));
}

// A page at a time, as one call cannot take more than one of the kernel's mappings.
static void move(struct plot *plot, size_t from, size_t count) {
    size_t to = below(plot, plot->pages - count + 1);
    for (size_t i = 0; i < count && i < 16 && from != to; i++) {
        char *source = plot->map + (from + i) * PAGE, *target = plot->map + (to + i) * PAGE;
        int flags = MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP;
        CHECK(mremap(source, PAGE, PAGE, flags, target) == target);
        plot->page[to + i] = plot->page[from + i];
        plot->page[from + i].seed = 0;
    }
}

static void change_a_block(struct plot *plot) {
    size_t most = below(plot, 8) ? 20000 : plot->pages * PAGE / 2;
    size_t len = 1 + below(plot, most), align = (size_t)16 << below(plot, 14);
    __auto_type block = &plot->block[below(plot, BLOCKS)];
    CHECK(has(block->at, block->len, block->seed));
    switch (below(plot, 4)) {
    case 0:
        CHECK(block->at = realloc(block->at, len));
        CHECK(has(block->at, len < block->len ? len : block->len, block->seed));
        break;
    case 1:
        free(block->at);
        CHECK((block->at = calloc(len, 1)) && is_zero(block->at, len));
        break;
    case 2:
        free(block->at);
        CHECK(block->at = memalign(align, len));
        break;
    default:
        // Through the kernel, to a new block.
        CHECK(pwrite(plot->file, block->at, block->len, 0) == (ssize_t)block->len);
        free(block->at);
        CHECK(block->at = malloc(block->len + 1));
        CHECK(pread(plot->file, block->at, block->len, 0) == (ssize_t)block->len);
        return;
    }
    put(block->at, block->len = len, block->seed = below(plot, 1 << 20));
}

static void use_shared_memory(struct plot *plot, size_t first, size_t count) {
    if (first + count > plot->shared_pages) {
        count = 1 + count / 4, first = plot->shared_pages;
        if (first + count > plot->pages) return;
        CHECK(ftruncate(plot->shared_file, (plot->shared_pages += count) * PAGE) == 0);
    }
    char *at = plot->shared + first * PAGE, page[PAGE];
    for (size_t i = 0; i < count; i++) CHECK(has(at + i * PAGE, PAGE, plot->shared_seed[first + i]));
    unsigned way = below(plot, 16), seed = way ? below(plot, 1 << 20) : 0;
    pid_t child = way == 1 ? must_fork() : -1;
    int status = 0;
    put(page, PAGE, seed);
    if (!way) CHECK(madvise(at, count * PAGE, MADV_REMOVE) == 0);
    for (size_t i = 0; i < count; i++) {
        plot->shared_seed[first + i] = seed;
        if (way > 8) CHECK(pwrite(plot->shared_file, page, PAGE, (first + i) * PAGE) == (ssize_t)PAGE);
        else if (way > 1 || !child) memcpy(at + i * PAGE, page, PAGE);
    }
    if (!child) _exit(0);
    CHECK(child < 0 || (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) == child && status == 0));
}

static void use_private_file(struct plot *plot, size_t first, size_t count) {
    int drops = !below(plot, 8);
    for (size_t i = first; i < first + count; i++) {
        CHECK(has(plot->private + i * PAGE, PAGE, plot->private_seed[i]));
        if (drops) plot->private_seed[i] = 0;
        else put(plot->private + i * PAGE, PAGE, plot->private_seed[i] = below(plot, 1 << 20));
    }
    CHECK(!drops || madvise(plot->private + first * PAGE, count * PAGE, MADV_DONTNEED) == 0);
}

static void operate(struct plot *plot);

// Does something else, so many frames further down the stack.
static __attribute__((noinline)) void descend(struct plot *plot, size_t frames) {
    static __thread int is_deep;
    char frame[FRAME];
    unsigned seed = below(plot, 1 << 20);
    if (is_deep) return;
    put(frame, FRAME, seed);
    if (frames) descend(plot, frames - 1);
    else is_deep = 1, operate(plot), is_deep = 0;
    CHECK(has(frame, FRAME, seed));
}

// The child checks its snapshot while the parent changes its own.
static void fork_and_check(struct plot *plot, size_t first, size_t count) {
    int status;
    pid_t child = must_fork();
    if (!child) below(plot, 2);
    write_pages(plot, first, count);
    if (!child) check_all(plot), _exit(0);
    CHECK(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) == child && status == 0);
}

static void operate(struct plot *plot) {
    static const int prots[] = {PROT_NONE, PROT_READ, RW, RW, RW, RW, RW | PROT_EXEC};
    static const int hints[] = {MADV_WILLNEED, MADV_COLD, MADV_RANDOM, MADV_NORMAL};
    size_t count = 1 + below(plot, below(plot, 3) ? 4 : plot->pages / 4);
    size_t first = below(plot, plot->pages - count + 1), len = count * PAGE;
    char *at = plot->map + first * PAGE;
    int prot = prots[below(plot, COUNT(prots))];
    switch (below(plot, 240)) {
    case 200 ... 221: use_shared_memory(plot, first, count); break;
    case 222 ... 235: use_private_file(plot, first, count); break;
    case 236 ... 239: descend(plot, below(plot, 4 * MIB / FRAME)); break;
    case 0: fork_and_check(plot, first, count); break;
    case 1 ... 8: replace(plot, first, count, prot); break;
    case 9 ... 28: protect(plot, first, count, prot); break;
    case 29 ... 36: move(plot, first, count); break;
    case 37 ... 42: CHECK(madvise(at, len, hints[below(plot, COUNT(hints))]) == 0); break;
    case 43 ... 48:
        CHECK(madvise(at, len, MADV_DONTNEED) == 0);
        set_model(plot, first, count, 1, -1);
        break;
    case 49 ... 54:
        // Too much may be locked already.
        if (mlock(at, len) == 0) write_pages(plot, first, count), change_a_block(plot);
        CHECK(munlock(at, len) == 0);
        break;
    case 55 ... 84: change_a_block(plot); break;
    case 85 ... 144: write_pages(plot, first, count); break;
    default: check_pages(plot, first, count);
    }
}

static void *work(void *argument) {
    struct plot *plot = argument;
    CHECK((plot->map = mmap(NULL, plot->pages * PAGE, RW, ANON, -1, 0)) != MAP_FAILED);
    set_model(plot, 0, plot->pages, 1, RW);
    write_pages(plot, 0, plot->pages);
    plot->file = scratch_file();
    int zeros = scratch_file(), shared = plot->shared_file = below(plot, 2) ? memfd_create("soak", 0) : open("/dev/shm", O_TMPFILE | O_RDWR, 0600);
    CHECK(ftruncate(zeros, plot->pages * PAGE) == 0);
    CHECK((plot->private = mmap(NULL, plot->pages * PAGE, RW, MAP_PRIVATE, zeros, 0)) != MAP_FAILED);
    CHECK((plot->shared = mmap(NULL, plot->pages * PAGE, RW, MAP_SHARED, shared, 0)) != MAP_FAILED);
    for (int i = 0; i < OPERATIONS; i++) operate(plot);
    check_all(plot);
    use_shared_memory(plot, 0, plot->shared_pages ?: 1);
    return NULL;
}

static void ignore_tick(int signal) { (void)signal; }

int main(int argc, char **argv) {
    static struct plot plots[8];
    pthread_t threads[COUNT(plots)];
    CHECK(argc == 4);
    size_t count = atol(argv[2]), pages = atol(argv[3]) * MIB / PAGE;
    CHECK(count <= COUNT(plots) && pages <= MOST_PAGES);
    signal(SIGALRM, ignore_tick);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL) == 0);
    for (size_t i = 0; i < count; i++) {
        plots[i].state = atol(argv[1]) * COUNT(plots) + i, plots[i].pages = pages;
        if (i) threads[i] = start(work, &plots[i]);
    }
    work(&plots[0]);
    sigset_t all;
    sigfillset(&all), pthread_sigmask(SIG_BLOCK, &all, NULL);
    for (size_t i = 1; i < count; i++) finish(threads[i]);
}
