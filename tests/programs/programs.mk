# A small parallel build, which then runs what it built.
PROGRAMS = malloc mmap

all: $(PROGRAMS:%=built-%)
	@for program in $^; do ./$$program; done

built-%: %.c check.h
	@$(CC) -O1 -w -pthread $< -o $@
