// Prints its arguments. If they are `exec` and a command, it runs that instead.
#include <stdio.h>
#include <string.h>
#include <unistd.h>

int main(int count, char **words) {
    if (count > 2 && !strcmp(words[1], "exec")) return execv(words[2], words + 2);
    for (int i = 1; i < count; i++) fputs(words[i], stdout);
    puts("");
}
