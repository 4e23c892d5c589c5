"""text.py MEGABYTES: writes real text, which is this machine's Python library and then its C headers."""

import sys
import sysconfig
from pathlib import Path

left = int(float(sys.argv[1]) * 1e6)
for folder, pattern in (sysconfig.get_path("stdlib"), "*.py"), ("/usr/include", "*.h"):
    for file in sorted(Path(folder).rglob(pattern)):
        if left > 0 and file.is_file():
            left -= sys.stdout.buffer.write(file.read_bytes()[:left].decode(errors="ignore").encode())
if left > 0:
    sys.exit(f"text.py: this machine has {left} bytes too few; install Python's test suite, or lower --scale")
