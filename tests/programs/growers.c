// growers CHILDREN: forks that many at once. Each grows a heap of 7 MB in small steps, keeps it a second, and checks it.
#include "check.h"

enum { BLOCKS = 60, EACH = 120000 };

static void grow(void) {
    char *blocks[BLOCKS];
    for (int i = 0; i < BLOCKS; i++) blocks[i] = fill(malloc(EACH), EACH, i);
    sleep(1);
    for (int i = 0; i < BLOCKS; i++) CHECK(holds(blocks[i], EACH, i));
    _exit(0);
}

int main(int count, char **words) {
    CHECK(count == 2);
    int children = atoi(words[1]);
    for (int i = 0; i < children; i++)
        if (!must_fork()) grow();
    for (int status; children--;) CHECK(wait(&status) > 0 && status == 0);
    return 0;
}
