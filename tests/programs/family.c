// family MIB CHILDREN read|write|nest: a parent fills a heap and forks. Its children all live at once, and read
// the heap, or rewrite it, or fork again and rewrite it in both. Each checks every byte, and so does the parent.
#include "check.h"

static void use(char *heap, size_t len, const char *how, uint64_t seed) {
    pid_t grandchild = strcmp(how, "nest") ? -1 : must_fork();
    CHECK(holds(heap, len, 1));
    seed = 2 * seed + !grandchild;
    if (strcmp(how, "read")) CHECK(holds(fill(heap, len, seed), len, seed));
    if (grandchild == 0) _exit(0);
    CHECK(grandchild < 0 || succeeds(grandchild));
}

int main(int count, char **words) {
    CHECK(count == 4);
    size_t len = atoi(words[1]) * MIB;
    int children = atoi(words[2]), done[2], leave[2];
    char *heap = fill(mmap(NULL, len, RW, ANON, -1, 0), len, 1), byte;
    CHECK(!pipe(done) && !pipe(leave));
    for (int child = 0; child < children; child++) {
        if (must_fork()) continue;
        close(leave[1]);
        use(heap, len, words[3], 1 + child);
        close(done[1]);
        _exit(read(leave[0], &byte, 1));
    }
    close(done[1]);
    CHECK(read(done[0], &byte, 1) == 0 && holds(heap, len, 1));
    close(leave[1]);
    for (int status; children--;) CHECK(wait(&status) > 0 && status == 0);
    return 0;
}
