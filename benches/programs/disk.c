// The disk's own limit for a pattern: prints the seconds that direct I/O takes for the pages
// which a CLOCK cache of CAP_MIB would miss. Neighbours are read 1 MiB at a time, a constant
// stride is read ahead, and random pages are read one at a time by each thread. A pattern that
// writes also writes as many pages, 1 MiB at a time, beside the reads.
#include "walk.h"
#include <fcntl.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

enum { RUN = PAGES_PER_MIB, RUN_BYTES = RUN * PAGE, RUN_DEPTH = 4, STRIDE_DEPTH = 32 };

static struct request { uint64_t first, count; } *requests;
static uint64_t request_count, missed, page_count;
static atomic_ulong next_request;
static long readers;
static int file;

static void *allocated(void *block) {
    if (!block) err(1, "allocating");
    return block;
}

// Scattered in physical memory, a buffer would cost the disk a segment for each page.
static void *run_buffer(void) {
    enum { HUGE_PAGE = 2 << 20 };
    void *buffer = allocated(aligned_alloc(HUGE_PAGE, HUGE_PAGE));
    madvise(buffer, HUGE_PAGE, MADV_HUGEPAGE);
    return buffer;
}

static void note_miss(uint64_t page, bool merge) {
    missed++;
    if (merge && request_count) {
        struct request *last = &requests[request_count - 1];
        if (last->count < RUN && (page == last->first + last->count || page + 1 == last->first)) {
            if (page < last->first) last->first = page;
            last->count++;
            return;
        }
    }
    requests[request_count++] = (struct request){page, 1};
}

static void find_misses(const struct walk *walk, uint64_t frame_count) {
    enum { ABSENT, RESIDENT, REFERENCED };
    uint8_t *state = allocated(calloc(page_count, 1));
    uint64_t *frames = allocated(calloc(frame_count, sizeof *frames)), hand = 0;
    requests = allocated(calloc(walk->steps * walk->threads + 1, sizeof *requests));
    // The fill leaves its last pages in memory.
    for (uint64_t f = 0; f < frame_count; f++)
        state[frames[f] = page_count - frame_count + f] = RESIDENT;
    for (uint64_t i = 0; i < walk->steps * walk->threads; i++) {
        uint64_t page = page_at(walk, i % walk->threads, i / walk->threads);
        if (state[page] != ABSENT) {
            state[page] = REFERENCED;
            continue;
        }
        while (--state[frames[hand]] != ABSENT) hand = (hand + 1) % frame_count;
        state[frames[hand] = page] = RESIDENT;
        hand = (hand + 1) % frame_count;
        note_miss(page, walk->order == STRIDE);
    }
}

static void write_pages(uint64_t count) {
    uint64_t *run = run_buffer();
    for (size_t word = 0; word < RUN_BYTES / sizeof *run; word++) run[word] = scramble(word);
    for (uint64_t page = 0; page < count; page += RUN)
        if (pwrite(file, run, RUN_BYTES, page % page_count * PAGE) != RUN_BYTES) err(1, "writing");
    free(run);
}

static void *transfer(void *thread) {
    if ((long)thread == readers) return write_pages(missed), NULL;
    void *buffer = run_buffer();
    for (uint64_t i; (i = next_request++) < request_count;) {
        ssize_t len = requests[i].count * PAGE;
        if (pread(file, buffer, len, requests[i].first * PAGE) != len) err(1, "reading");
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc != 8) errx(2, "usage: disk DIRECTORY CAP_MIB " WALK_USAGE);
    struct walk walk = parse_walk(argv + 3);
    uint64_t frame_count = atol(argv[2]) * PAGES_PER_MIB;
    page_count = walk.share * walk.threads;
    if (!frame_count || frame_count > page_count) errx(2, "the cap must be from 1 MiB to the data");
    if ((file = open(argv[1], O_TMPFILE | O_RDWR | O_DIRECT, 0600)) < 0) err(1, "%s", argv[1]);
    write_pages(page_count);
    if (fsync(file)) err(1, "syncing");
    find_misses(&walk, frame_count);
    readers = walk.order != STRIDE ? walk.threads : labs(walk.stride) == 1 ? RUN_DEPTH : STRIDE_DEPTH;
    printf("%f\n", time_threads(readers + walk.writes, transfer));
}
