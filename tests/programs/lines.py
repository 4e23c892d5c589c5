"""lines.py MEGABYTES [WIDTH]: writes the same random lines of text every time."""

import base64
import random
import sys

width = int(sys.argv[2]) if len(sys.argv) > 2 else 100
source = random.Random(1)
for _ in range(int(sys.argv[1])):
    text = base64.b64encode(source.randbytes(750_000))
    lines = (text[at : at + width - 1] + b"\n" for at in range(0, len(text), width))
    sys.stdout.buffer.write(b"".join(lines))
