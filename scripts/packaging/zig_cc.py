"""A C compiler and linker for an old glibc: `zig cc`, with what it lacks made up for.

The first argument is zig's name for the target. The rest are the compiler's.
"""

import struct
import subprocess
import sys
from pathlib import Path

from elftools.elf.elffile import ELFFile

INIT_FIRST = "-Wl,-z,initfirst"
DF_1_INITFIRST = 0x20


def mark_init_first(library: Path) -> None:
    """Sets the flag that `-z initfirst` would. `-z now` has made the entry that holds it."""
    with library.open("r+b") as file:
        section = ELFFile(file).get_section_by_name(".dynamic")
        if section is None:
            sys.exit(f"{library} has no dynamic section")
        entries = list(struct.iter_unpack("<QQ", section.data()))
        index = [tag for tag, _ in entries].index(0x6FFFFFFB)  # DT_FLAGS_1
        file.seek(section["sh_offset"] + 16 * index + 8)
        file.write(struct.pack("<Q", entries[index][1] | DF_1_INITFIRST))


def main() -> None:
    target, *given = sys.argv[1:]
    # Our libraries export no data that they read themselves, so the two come to the same.
    words = [word.replace("-Bsymbolic-functions", "-Bsymbolic") for word in given if word != INIT_FIRST]
    if "-shared" in words:
        # A function that the old glibc lacks must fail here, and not on a user's machine.
        words.append("-Wl,-z,defs")
        if INIT_FIRST not in given:
            # glibc cancels a thread by unwinding with libgcc_s, whose state zig's own unwinder cannot read.
            words.append(subprocess.check_output(["cc", "-print-file-name=libgcc_s.so.1"], text=True).strip())
    status = subprocess.call(["cargo-zigbuild", "zig", "cc", "--", "-target", target, *words])
    if status == 0 and INIT_FIRST in given:
        mark_init_first(Path(words[words.index("-o") + 1]))
    sys.exit(status)


if __name__ == "__main__":
    main()
