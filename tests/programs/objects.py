"""objects.py COUNT: builds small objects, changes them and prints a digest of them."""

import gc
import random
import sys
import zlib

# Each full collection would walk the whole heap, and paging that would dwarf the rest.
gc.disable()
source = random.Random(1)
records = [(i, source.randbytes(24), [source.random()]) for i in range(int(sys.argv[1]))]
for number, _, values in records[::3]:
    values.append(number / 2)
del records[::5]
digest = 0
for record in records:
    digest = zlib.crc32(repr(record).encode(), digest)
print(len(records), digest)
