// An executable whose own malloc comes before any preloaded one.
#include <stddef.h>
#include <unistd.h>

void *malloc(size_t size) { return sbrk((size + 15) & ~(size_t)15); }

void free(void *block) { (void)block; }

int main(void) { return write(1, "ran\n", 4) != 4; }
