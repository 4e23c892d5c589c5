"""Jobs of a half to one GiB in three fifths of their peak: kernel swap against `pagecap run` in a container."""

import shlex
from collections.abc import Callable
from statistics import geometric_mean, median

from . import container, everyday
from .everyday import GO_BUILD, Program
from .machine import MIB, Failure
from .measure import AS_NOBODY, Bench, Result, Sample

SHARE = 3 / 5
LOG = "awk -v rows={size} -f requests.awk >log"
SOURCES = "for i in 0 1 2; do python3 source.py c++ $(({size} + i)) >s$i.cpp; done"
JOBS = {
    "python": Program("python3 orders.py {size}", 500_000),
    # These two would otherwise size their heaps by the limit, and run out of them on either side.
    "node": Program("node --max-old-space-size=4096 records.js {size}", 3_000_000),
    "java": Program("java -XX:-UseContainerSupport Words log", 800_000, f"{LOG} && javac Words.java"),
    "go": Program("./words log", 3_000_000, f"{LOG} && {GO_BUILD} words.go"),
    "pandas": Program("python3 visits.py log", 2_000_000, LOG),
    "sort": Program("sort log", 5_500_000, LOG),
    "c++": Program("make -sB -j3 CXXFLAGS=-O1 s0.o s1.o s2.o", 10, SOURCES),
    "pool": Program("python3 pool.py {size}", 500_000),
}
# For each disk: whether it is throttled, and the targets for the mean and for every job.
DISKS = {"local": (False, 0.75, 1.3), "throttled": (True, 0.5, 1.0)}
CONFINED = [container.CONFINE, *AS_NOBODY]
ROOMY = 8 << 30

Runner = Callable[[list[str]], Sample]
# The job whose input is in place, its peak, and how to run it.
prepared: dict[str, tuple[int, Runner]] = {}


def prepare(bench: Bench, name: str) -> tuple[int, Runner]:
    """The peak is that of all the job's processes together."""
    if name not in prepared:
        prepared.clear()
        container.build(bench)
        words = everyday.set_up(bench, JOBS[name])
        # What this reads is then in the page cache for both sides, and counts against neither's limit.
        expected = bench.run(CONFINED + words).output
        with bench.machine.limited(ROOMY, 0) as enter:
            bench.run(enter + CONFINED + words)
            peak = bench.machine.peak()

        def run(wrapper: list[str]) -> Sample:
            sample = bench.run(wrapper + words)
            if sample.output != expected:
                raise Failure(f"`{shlex.join(wrapper + words)}` printed something else")
            return sample

        prepared[name] = peak, run
    return prepared[name]


def job(bench: Bench, name: str) -> list[Result]:
    program, disk = name.rsplit("-", 1)
    (peak, run), (throttled, _, target) = prepare(bench, program), DISKS[disk]
    result = Result(name, target=target, limit_bytes=int(peak * SHARE) // MIB * MIB)
    pagecap = [str(bench.binary), "run", "--quiet", *shlex.split(bench.options.flags), "--"]

    def side(swap: int) -> Sample:
        with bench.machine.limited(result.limit_bytes or 0, swap, throttled) as enter:
            return run(enter + CONFINED + ([] if swap else pagecap))

    return [bench.with_and_without_swap(result, peak, side)]


def means(results: list[Result]) -> list[Result]:
    """A row for each disk on which every job ran. It leaves out what the kernel never finished."""
    found = []
    for disk, (_, target, _) in DISKS.items():
        rows = [result for result in results if result.name in GROUPS[disk]]
        finished = [result for result in rows if result.ratio]
        if finished and len(rows) == len(JOBS):
            mean = Result(f"{disk}, geometric mean", target=target)
            mean.theirs = [geometric_mean(median(result.theirs) for result in finished)]
            mean.ours = [geometric_mean(median(result.ours) for result in finished)]
            mean.our_timeouts = sum(result.our_timeouts for result in finished)
            found.append(mean)
    return found


GROUPS = {disk: [f"{name}-{disk}" for name in JOBS] for disk in DISKS}
GROUPS["jobs"] = [f"{name}-{disk}" for name in JOBS for disk in DISKS]
ROWS = dict.fromkeys(GROUPS["jobs"], job)
