"""A C compiler and linker for an old glibc: `zig cc`, with what it lacks made up for.

The first two arguments are zig's name for the target, and this machine's C compiler for it. The rest are the
compiler's.
"""

import subprocess
import sys

# What is linked with one of these needs no glibc on the user's machine, and zig has no static one.
SELF_CONTAINED = {"-static-pie", "-nostartfiles"}


def main() -> None:
    target, compiler, *given = sys.argv[1:]
    if SELF_CONTAINED.intersection(given):
        sys.exit(subprocess.call([compiler, *given]))
    # Our libraries export no data that they read themselves, so the two come to the same.
    words = [word.replace("-Bsymbolic-functions", "-Bsymbolic") for word in given]
    if "-shared" in words:
        # A function that the old glibc lacks must fail here, and not on a user's machine.
        words.append("-Wl,-z,defs")
        # glibc cancels a thread by unwinding with libgcc_s, whose state zig's own unwinder cannot read.
        unwinder = subprocess.check_output([compiler, "-print-file-name=libgcc_s.so.1"], text=True)
        words.append(unwinder.strip())
    sys.exit(subprocess.call(["cargo-zigbuild", "zig", "cc", "--", "-target", target, *words]))


if __name__ == "__main__":
    main()
