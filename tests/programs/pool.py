"""pool.py RECORDS: four forked workers read their parent's table, and each builds a large one of its own."""

import hashlib
import multiprocessing
import sys

WORKERS = 4
COUNT = int(sys.argv[1])
TABLE = [(number, f"customer {number * 7919 % COUNT}", number % 97 / 7) for number in range(COUNT)]


def summarize(part):
    orders = {}
    for number, name, price in TABLE[part::2]:
        orders.setdefault(name, []).append(f"order {number} costs {price * part:.2f}")
    digest = hashlib.sha1()
    for name, lines in orders.items():
        digest.update("".join([name, *lines]).encode())
    return digest.hexdigest()


with multiprocessing.get_context("fork").Pool(WORKERS) as pool:
    print(*pool.map(summarize, range(2 * WORKERS), chunksize=1), sep="\n")
