/* Reverses the bytes of its input, however large, in 4 MiB of memory.
 *
 *     cc examples/reverse.c $(pkg-config --cflags --libs pagecap) -o reverse
 *     ./reverse <input >output
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <pagecap.h>

static void check(int status) {
    if (status != PAGECAP_OK) {
        fprintf(stderr, "reverse: %s\n", pagecap_last_error());
        exit(1);
    }
}

int main(void) {
    const char *options[] = {"cap", "4M", NULL};
    pagecap_pager *pager;
    check(pagecap_pager_new(options, &pager));

    /* Only the pages that are touched cost anything, so there is no need to know the size. */
    pagecap_region *region;
    check(pagecap_region_new(pager, (size_t)1 << 40, &region));
    size_t len;
    check(pagecap_region_read_from(region, 0, pagecap_region_len(region), STDIN_FILENO, &len));

    unsigned char *bytes = pagecap_region_data(region);
    for (size_t i = 0; i < len / 2; i++) {
        unsigned char first = bytes[i];
        bytes[i] = bytes[len - 1 - i];
        bytes[len - 1 - i] = first;
    }
    check(pagecap_region_write_to(region, 0, len, STDOUT_FILENO, NULL));

    uint64_t peak, evictions;
    check(pagecap_pager_stat(pager, "peak_resident_bytes", &peak));
    check(pagecap_pager_stat(pager, "evictions", &evictions));
    fprintf(stderr, "%" PRIu64 " bytes resident at most, %" PRIu64 " evictions\n", peak, evictions);

    pagecap_region_free(region);
    pagecap_pager_free(pager);
    return 0;
}
