/* pagecap: memory far larger than the RAM it may keep.
 *
 * A call that returns int gives PAGECAP_OK or one of the errors below, and pagecap_last_error()
 * then has the message. A null pointer is PAGECAP_INVALID unless it is said to be allowed.
 * Any thread may make any call, but a handle must not be in use while it is freed.
 * Handles may be freed in any order, and freeing NULL does nothing.
 */
#ifndef PAGECAP_H
#define PAGECAP_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Later versions may add errors. */
enum {
    PAGECAP_OK = 0,
    PAGECAP_INVALID = 1,     /* an option or argument cannot be used */
    PAGECAP_UNSUPPORTED = 2, /* the kernel, or the container, does not allow what paging needs */
    PAGECAP_STORE = 3,       /* the store refuses writes, or has lost a page */
    PAGECAP_SYSTEM = 4,      /* a system call failed; errno is set */
    PAGECAP_INTERNAL = 5     /* a bug in pagecap */
};

/* A capped pool of frames and a store, shared by any number of regions. */
typedef struct pagecap_pager pagecap_pager;
/* Zeroed memory whose pages come and go under a pager's cap. */
typedef struct pagecap_region pagecap_region;
/* Part of a region that is kept resident. */
typedef struct pagecap_pin pagecap_pin;

/* One statistic. Its name is that in `--json` output, and is never freed. */
typedef struct pagecap_stat {
    const char *name;
    uint64_t value;
} pagecap_stat;

/* The library's version, such as "1.2.3". */
const char *pagecap_version(void);

/* The message of this thread's last failed call, or "". It lasts until the thread's next failure. */
const char *pagecap_last_error(void);

/* Reads a size as the "cap" option does: "512M", "1.5GiB", "4096", or a share such as "75%". */
int pagecap_parse_size(const char *size, size_t *bytes);

/* Starts a pager. `options` holds names and values in turn, as on the command line, then NULL:
 *
 *     const char *options[] = {"cap", "64M", "policy", "arc", NULL};
 *
 * They override the PAGECAP_* variables. One or the other must give the cap. `options` may be NULL.
 * Like every call that makes a handle, it sets the handle to NULL when it fails. */
int pagecap_pager_new(const char *const *options, pagecap_pager **pager);

/* The pager stops once its regions and pins have been freed too. */
void pagecap_pager_free(pagecap_pager *pager);

/* Changes the cap, and returns once the pager is under it. */
int pagecap_pager_set_cap(pagecap_pager *pager, size_t bytes);

/* An error while the store refuses writes, so that the cap may be exceeded, or while a page that
 * could not be read back has not been discarded. */
int pagecap_pager_health(const pagecap_pager *pager);

/* One statistic, such as "major_faults". */
int pagecap_pager_stat(const pagecap_pager *pager, const char *name, uint64_t *value);

/* One snapshot of all statistics. It fills up to `capacity` entries, and sets `count` to how many
 * exist. `stats` may be NULL if `capacity` is 0. Their number and order vary between versions. */
int pagecap_pager_stats(const pagecap_pager *pager, pagecap_stat *stats, size_t capacity,
                        size_t *count);

/* Reserves `len` bytes of zeroed memory. Only the pages that are touched cost anything. */
int pagecap_region_new(pagecap_pager *pager, size_t len, pagecap_region **region);

/* What writing to a mapped file does. */
enum {
    PAGECAP_FILE_READ_ONLY = 0, /* it is not allowed */
    PAGECAP_FILE_PRIVATE = 1,   /* it changes only the region; written pages go to swap */
    PAGECAP_FILE_SHARED = 2     /* it changes the file: on eviction, on flush, and when the region is freed */
};

/* A region that holds a file's bytes, and is as long as the file is now. Nothing else may change the
 * file while it is mapped. A forked child must not touch a PAGECAP_FILE_SHARED region. */
int pagecap_region_map_file(pagecap_pager *pager, const char *path, int mode, pagecap_region **region);

/* Returns once all earlier writes to a shared file are durable. For other regions it does nothing. */
int pagecap_region_flush(pagecap_region *region);

/* The memory goes once the region's pins have been freed too. */
void pagecap_region_free(pagecap_region *region);

/* The region's first byte, which is page-aligned and never moves. NULL for a null region. */
void *pagecap_region_data(const pagecap_region *region);

/* The length that the region was made with. 0 for a null region. */
size_t pagecap_region_len(const pagecap_region *region);

/* Brings a range in and keeps it there, so that system calls can use it; without this they may fail
 * with EFAULT. The pages count as written. Up to half of the cap can be pinned at once. */
int pagecap_region_pin(pagecap_region *region, size_t offset, size_t len, pagecap_pin **pin);

/* Lets the range be evicted again, and frees the pin. */
void pagecap_unpin(pagecap_pin *pin);

/* Starts reading a range in the background, as much of it as fits in half of the cap. */
int pagecap_region_prefetch(pagecap_region *region, size_t offset, size_t len);

/* Sets a range to zeros. Its whole pages give up their frames and their stored copies, unread. */
int pagecap_region_discard(pagecap_region *region, size_t offset, size_t len);

/* Fills a range from `fd`, stopping early only at the end of the file or an error. It needs no pin,
 * whatever the size. `done` may be NULL; it gets the bytes read, after an error too. */
int pagecap_region_read_from(pagecap_region *region, size_t offset, size_t len, int fd,
                             size_t *done);

/* Writes a range to `fd`, in the same way. Clean pages stay clean. */
int pagecap_region_write_to(const pagecap_region *region, size_t offset, size_t len, int fd,
                            size_t *done);

#ifdef __cplusplus
}
#endif

#endif
