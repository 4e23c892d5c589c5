"""What is compared, at what size, and the ratio that each row should stay under."""

from dataclasses import dataclass

DATA_MIB = 512
DATA_PER_LIMIT = 4
PROGRAMS_TARGET = 0.8
FITS_TARGET = 1.05
SCALING_TARGET = 1.2
SCALING_FACTOR = 10


@dataclass(frozen=True)
class Pattern:
    order: str
    access: str
    operations: int
    target: float
    threads: int = 1

    def words(self, mib: int, scale: float) -> list[str]:
        operations = round(self.operations * scale)
        return [self.order, self.access, str(mib), str(operations), str(self.threads)]


@dataclass(frozen=True)
class Program:
    """Shell words, in which {size} is the scaled size. They run among the test programs."""

    command: str
    size: int
    input_from: str = ""


PATTERNS = {
    "seq": Pattern("1", "read", 262_144, 0.25),
    "seqwrite": Pattern("1", "write", 262_144, 0.35),
    "backwards": Pattern("-1", "read", 262_144, 0.4),
    "stride17": Pattern("17", "read", 100_000, 0.6),
    "stride-3": Pattern("-3", "read", 100_000, 0.6),
    "stride1021": Pattern("1021", "read", 100_000, 0.6),
    "rand": Pattern("rand", "read", 60_000, 1.25),
    "randwrite": Pattern("rand", "write", 60_000, 1.25),
    "rand8": Pattern("rand", "read", 60_000, 1.0, threads=8),
    "zipf": Pattern("zipf", "read", 300_000, 1.15),
}

# `pagecap bench random`, which serves its faults inline, against the same walk under kernel swap.
INLINE = {
    "inline": Pattern("rand", "mixed", 60_000, 1.1),
    "inline-read": Pattern("rand", "read", 60_000, 1.1),
    "inline8": Pattern("rand", "mixed", 60_000, 1.0, threads=8),
    "inline8-read": Pattern("rand", "read", 60_000, 1.0, threads=8),
}

PROGRAMS = {
    "sort": Program("sort -S 2G input", 128, "python3 lines.py {size} 4000"),
    "python": Program("python3 objects.py {size}", 400_000),
    "sqlite3": Program("sh table.sh {size}", 320_000),
    "xz": Program("xz -9 -T1 -c input", 20, "python3 revisions.py {size}"),
}
