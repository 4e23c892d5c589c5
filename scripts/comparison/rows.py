"""What is compared, at what size, and the ratio that each row should stay under."""

from dataclasses import dataclass

DATA_MIB = 512
DATA_PER_LIMIT = 4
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


PATTERNS = {
    "seq": Pattern("1", "read", 262_144, 0.15),
    "seqwrite": Pattern("1", "write", 262_144, 0.2),
    "backwards": Pattern("-1", "read", 262_144, 0.2),
    "stride17": Pattern("17", "read", 100_000, 0.4),
    "stride-3": Pattern("-3", "read", 100_000, 0.4),
    "stride1021": Pattern("1021", "read", 100_000, 0.4),
    "rand": Pattern("rand", "read", 60_000, 1.05),
    "randwrite": Pattern("rand", "write", 60_000, 1.05),
    "rand8": Pattern("rand", "read", 60_000, 1.0, threads=8),
    "zipf": Pattern("zipf", "read", 300_000, 1.0),
}

# `pagecap bench random`, which serves its faults inline, against the same walk under kernel swap.
INLINE = {
    "inline": Pattern("rand", "mixed", 60_000, 1.1),
    "inline-read": Pattern("rand", "read", 60_000, 1.1),
    "inline8": Pattern("rand", "mixed", 60_000, 1.0, threads=8),
    "inline8-read": Pattern("rand", "read", 60_000, 1.0, threads=8),
}
