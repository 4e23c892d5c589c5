"""overwrite.py MIB: three forked children overwrite their parent's memory, faster than a disk takes it."""

import os
import random
import sys
import time
import zlib

MIB = 1 << 20
size = int(sys.argv[1]) * MIB
blocks = [random.Random(seed).randbytes(MIB) for seed in range(4)]
data = bytearray(size)


def fill(block):
    for start in range(0, size, MIB):
        data[start : start + MIB] = block


fill(blocks[0])
children = []
for block in blocks[1:]:
    children.append(os.fork())
    if not children[-1]:
        # A child that is this old is no longer expected to exec.
        time.sleep(0.1)
        fill(block)
        os._exit(zlib.crc32(data) % 251)
print([os.waitpid(child, 0)[1] for child in children], zlib.crc32(data))
