// Prints all that a program can learn of how it was started. Given `again` first, it then removes its file,
// and starts itself anew in each way that is left.
#include "check.h"
#include <elf.h>
#include <sys/auxv.h>
#include <sys/stat.h>

extern const Elf64_Ehdr __ehdr_start;
extern char _start[];
static char zeros[3 << 20] __attribute__((aligned(1 << 16)));
static char data[] = "initialised";

static size_t read_file(const char *path, char *text, size_t room) {
    int fd = open(path, O_RDONLY);
    ssize_t len = 0, more;
    while ((more = read(fd, text + len, room - 1 - len)) > 0) len += more;
    CHECK(more == 0 && close(fd) == 0);
    text[len] = 0;
    return len;
}

static void print_link(const char *label, int folder, const char *path) {
    char text[4096] = "";
    struct stat followed, opened;
    int fd = openat(folder, path, O_RDONLY);
    CHECK(readlinkat(folder, path, text, sizeof text) > 0 && fstat(fd, &opened) == 0 && close(fd) == 0);
    CHECK(fstatat(folder, path, &followed, 0) == 0 && followed.st_ino == opened.st_ino);
    printf("%s: %s, %ld bytes\n", label, text, (long)opened.st_size);
}

static int is_pagecaps(const char *entry) {
    return !strncmp(entry, "PAGECAP_RUN=", 12) || !strncmp(entry, "LD_PRELOAD=", 11);
}

static void describe(char **words, char **variables) {
    static char text[1 << 17];
    char path[64], *volatile address = zeros;
    for (char **word = words; *word; word++) printf("argument: '%s'\n", *word);
    size_t len = read_file("/proc/self/cmdline", text, sizeof text);
    for (char *word = text; word < text + len; word += strlen(word) + 1) printf("cmdline: '%s'\n", word);
    len = read_file("/proc/self/environ", text, sizeof text);
    char *shown = text;
    for (; *variables; shown += strlen(shown) + 1, variables++) {
        CHECK(shown < text + len && !strcmp(shown, *variables));
        if (!is_pagecaps(shown)) printf("variable: %s\n", shown);
    }
    CHECK(shown == text + len);
    len = read_file("/proc/self/auxv", text, sizeof text);
    // glibc's loader amends the vector when it is run as a program.
    printf("auxv is shown: %d\n", !memcmp(text, variables + 1, len));
    CHECK(getauxval(AT_PHDR) == (size_t)&__ehdr_start + __ehdr_start.e_phoff && getauxval(AT_ENTRY) == (size_t)_start);
    CHECK(getauxval(AT_PHNUM) == __ehdr_start.e_phnum);
    printf("path: %s\nhas a loader: %d\n", (char *)getauxval(AT_EXECFN), getauxval(AT_BASE) != 0);
    read_file("/proc/self/comm", text, sizeof text);
    printf("name: %s", text);
    print_link("self", AT_FDCWD, "/proc/self/exe");
    print_link("thread", AT_FDCWD, "/proc/thread-self/exe");
    sprintf(path, "/proc/%d", getpid());
    int folder = open(path, O_PATH);
    print_link("folder", folder, "exe");
    printf("first descriptor: %d\nwriting: %d\n", folder, open("/proc/self/exe", O_WRONLY) < 0 ? errno : 0);
    close(folder);
    printf("data: %s %d, aligned: %d\n", data, is_zero(zeros, sizeof zeros), (size_t)address % (1 << 16) == 0);
    read_file("/proc/self/maps", text, sizeof text);
    char *stack = strstr(text, "[stack]");
    while (stack[-1] != '\n') stack--;
    printf("stack: %.4s\n", strchr(stack, ' ') + 1);
    fflush(stdout);
}

int main(int count, char **words, char **variables) {
    describe(words, variables);
    if (count < 2 || strcmp(words[1], "again")) return 0;
    char *next[] = {"other name", "", NULL}, *few[] = {"A=1", NULL}, line[299];
    int fd = open("/proc/self/exe", O_PATH | O_CLOEXEC);
    // A running program cannot be overwritten. Any other can.
    sprintf(line, "readlink /proc/%d/exe; cp built idle; for file in %s idle; do cp check.h $file 2>&1; wc -c $file; done",
            getpid(), words[0]);
    CHECK(system(line) == 0 && unlink(words[0]) == 0);
    for (int way = 0; way < 4; way++) {
        pid_t child = vfork();
        if (child == 0) {
            if (way < 3) execve((char *[]){"/proc/self/exe", "link-to-exe", "script-of-exe"}[way], next, few);
            else syscall(SYS_execveat, fd, "", next, few, AT_EMPTY_PATH);
            _exit(1);
        }
        CHECK(succeeds(child));
    }
}
