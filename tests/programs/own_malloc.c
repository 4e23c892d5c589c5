// An executable whose own malloc comes before any preloaded one, and that has large static data.
#include "check.h"

static char table[2 * BIG];

void *malloc(size_t size) { return sbrk((size + 15) & ~(size_t)15); }

void free(void *block) { (void)block; }

int main(void) {
    char *block = big_block(1);
    CHECK(holds(fill(table, sizeof table, 2), sizeof table, 2) && holds(block, BIG, 1));
    return write(1, "ran\n", 4) != 4;
}
