"""shared_pool.py MIB: a pool of workers fills a table in shared memory, and then each reads what others wrote."""

import hashlib
import multiprocessing
import random
import sys
from multiprocessing import shared_memory

PART = 4 << 20


def fill(name, part):
    table = shared_memory.SharedMemory(name)
    table.buf[part * PART : (part + 1) * PART] = random.Random(part).randbytes(PART)
    table.close()


def digest(name, part):
    table = shared_memory.SharedMemory(name)
    found = hashlib.sha1(table.buf[part * PART : (part + 1) * PART]).hexdigest()
    table.close()
    return found


if __name__ == "__main__":
    parts = (int(sys.argv[1]) << 20) // PART
    table = shared_memory.SharedMemory(create=True, size=parts * PART)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(fill, [(table.name, part) for part in range(parts)])
        print(*pool.starmap(digest, [(table.name, part) for part in reversed(range(parts))]), sep="\n")
    print(hashlib.sha1(table.buf).hexdigest())
    table.close()
    table.unlink()
