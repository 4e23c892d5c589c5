"""Rows for what a container's seccomp profile costs: pagecap without userfaultfd, against itself with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean, median

from . import everyday, rows
from .features import TOO_SLOW
from .machine import MIB
from .measure import Bench, Result, Sample

MEAN_TARGET = 1.2
PROGRAM_TARGET = 1.5
CONFINE = "./confine"
TRANSFERS = ["seq", "seqwrite", "stride17", "randwrite"]
SCATTERED_MIB, SCATTERED_CAP_MIB = 1700, 800


@dataclass(frozen=True)
class Way:
    """The words before pagecap, and its flags."""

    before: Sequence[str] = ()
    flags: Sequence[str] = ()


CONFINED = Way([CONFINE])


def build(bench: Bench) -> None:
    bench.run(["cc", "-O2", "confine.c", "-o", CONFINE])


def programs(
    bench: Bench,
    name: str,
    baseline: str,
    sides: tuple[Way, Way],
    targets: tuple[float, float] | None = None,
) -> list[Result]:
    """The everyday programs in half of their peak. The targets are for each, and for the mean."""
    build(bench)
    each, of_mean = targets or (None, None)

    def row(program: str) -> Result:
        peak, run = everyday.prepare(bench, program)
        result = Result(f"{name}-{program}", baseline, target=each)
        limit, cap = result.limit_bytes, result.cap_bytes = bench.limit_and_cap(peak, 1 / 2)

        def side(way: Way) -> Sample:
            with bench.machine.limited(limit, 0) as enter:
                return run([*enter, *way.before, *bench.pagecap(cap, way.flags)])

        return bench.alternate(result, lambda: side(sides[0]), lambda: side(sides[1]))

    results = [row(program) for program in everyday.PROGRAMS if program not in TOO_SLOW]
    mean = Result(f"{name}, geometric mean", baseline, target=of_mean)
    if all(result.ratio for result in results):
        mean.theirs = [geometric_mean(median(result.theirs) for result in results)]
        mean.ours = [geometric_mean(median(result.ours) for result in results)]
    return [*results, mean]


def profile(bench: Bench, name: str) -> list[Result]:
    return programs(bench, name, "userfaultfd", (Way(), CONFINED), (PROGRAM_TARGET, MEAN_TARGET))


def filling(bench: Bench, name: str) -> list[Result]:
    """Filling pages through mremap, against /proc/self/mem."""
    return programs(bench, name, "/proc/self/mem", (CONFINED, Way([CONFINE], ["--disable=proc-mem"])))


def scattered(bench: Bench, name: str) -> list[Result]:
    """A read of a page that is resident, among more such than there may be mappings."""
    build(bench)
    bench.run(["cc", "-O2", "scattered.c", "-o", "scattered"])
    mib, cap_mib = (round(size * bench.options.scale) for size in (SCATTERED_MIB, SCATTERED_CAP_MIB))

    def side(*flags: str) -> Sample:
        sample = bench.run([CONFINE, *bench.pagecap(cap_mib * MIB, flags), "./scattered", str(mib)])
        sample.seconds = float(sample.output)
        return sample

    result = Result(name, "without guard regions", unit="µs", cap_bytes=cap_mib * MIB)
    return [bench.alternate(result, lambda: side("--disable=guards"), side)]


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


ROWS = {"container": profile, "mremap": filling, "scattered": scattered, "aio": transfers}
