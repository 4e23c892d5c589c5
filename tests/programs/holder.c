// holder MIB: fills that much memory, waits for the end of its input, and checks the memory.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static uint64_t word(uint64_t index) {
    uint64_t x = (index + 1) * 0x9e3779b97f4a7c15;
    return (x ^ x >> 29) * 0xbf58476d1ce4e5b9;
}

int main(int count, char **arguments) {
    size_t words = (count > 1 ? atol(arguments[1]) : 1) << 17;
    volatile uint64_t *memory = malloc(words * sizeof *memory);
    for (size_t i = 0; i < words; i++) memory[i] = word(i);
    while (getchar() != EOF) continue;
    for (size_t i = 0; i < words; i++)
        if (memory[i] != word(i)) return 1;
    puts("intact");
    return 0;
}
