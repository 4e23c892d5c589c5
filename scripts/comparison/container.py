"""Rows for what a container's seccomp profile costs: pagecap without userfaultfd, against itself with it."""

from statistics import geometric_mean, median

from . import everyday, rows
from .features import TOO_SLOW
from .machine import MIB
from .measure import Bench, Result, Sample

MEAN_TARGET = 1.5
CONFINE = "./confine"
TRANSFERS = ["seq", "seqwrite", "stride17", "randwrite"]


def build(bench: Bench) -> None:
    bench.run(["cc", "-O2", "confine.c", "-o", CONFINE])


def programs(bench: Bench, name: str) -> list[Result]:
    """The everyday programs in half of their peak."""
    build(bench)

    def row(program: str) -> Result:
        peak, run = everyday.prepare(bench, program)
        result = Result(f"{name}-{program}", "userfaultfd")
        limit, cap = result.limit_bytes, result.cap_bytes = bench.limit_and_cap(peak, 1 / 2)

        def side(*before: str) -> Sample:
            with bench.machine.limited(limit, 0) as enter:
                return run([*enter, *before, *bench.pagecap(cap)])

        return bench.alternate(result, side, lambda: side(CONFINE))

    results = [row(program) for program in everyday.PROGRAMS if program not in TOO_SLOW]
    mean = Result(f"{name}, geometric mean", "userfaultfd", target=MEAN_TARGET)
    if all(result.ratio for result in results):
        mean.theirs = [geometric_mean(median(result.theirs) for result in results)]
        mean.ours = [geometric_mean(median(result.ours) for result in results)]
    return [*results, mean]


def transfers(bench: Bench, name: str) -> list[Result]:
    """Without io_uring: Linux AIO against worker threads."""
    build(bench)
    _, cap = bench.limit_and_cap(bench.data_mib * MIB)

    def row(pattern: str) -> Result:
        walk = ["./pattern", *rows.PATTERNS[pattern].words(bench.data_mib, bench.options.scale)]

        def side(*flags: str) -> Sample:
            sample = bench.run([CONFINE, *bench.pagecap(cap, flags), *walk])
            sample.seconds = float(sample.output)
            return sample

        result = Result(f"{name}-{pattern}", "worker threads", cap_bytes=cap)
        return bench.alternate(result, lambda: side("--disable=aio"), side)

    return [row(pattern) for pattern in TRANSFERS]


ROWS = {"container": programs, "aio": transfers}
