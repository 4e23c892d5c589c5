"""arrays.py MIB: forked workers read and overwrite their own copies of a numpy array."""

import multiprocessing
import os
import sys
import zlib

os.environ["OPENBLAS_NUM_THREADS"] = "1"
import numpy

ROWS = 16
data = numpy.random.default_rng(1).integers(1 << 62, size=(ROWS, int(sys.argv[1]) * 8192))


def digest_sorted(row: int) -> int:
    data[row].sort()
    return zlib.crc32(data[row])


data ^= 0x5555
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(digest_sorted, range(ROWS)))
print(zlib.crc32(data), data.sum())
