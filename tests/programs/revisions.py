"""revisions.py MEGABYTES: writes successive revisions of a gene-like text, for a compressor."""

import random
import sys

source = random.Random(1)
text = bytearray(source.choices(b"acgt", k=50_000))
for _ in range(int(sys.argv[1]) * 20):
    for _ in range(2):
        text[source.randrange(len(text))] = source.choice(b"acgt")
    sys.stdout.buffer.write(text)
