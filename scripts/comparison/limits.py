"""Rows for `pagecap run` with no option, in a cgroup without swap and under a container's seccomp profile."""

import json
import shlex

from . import container
from .machine import MIB, Failure
from .measure import AS_NOBODY, Bench, Result, Sample

TURNS_TARGET = 1.3
FORK_TARGET = 1.5
SUGGESTION_TARGET = 1.2
SOURCES = range(10, 18)
FORKING_HEAP_MIB = 256
JOBS = {
    "python": "python3 orders.py 400000",
    "g++": "g++ -O1 -S -o /dev/null s10.cpp",
    "perl": "perl records.pl 1000000",
}


def plain(bench: Bench, limit: int, words: list[str]) -> Sample:
    with bench.machine.limited(limit, 0) as enter:
        sample = bench.run([*enter, container.CONFINE, *AS_NOBODY, *words])
        if bench.machine.has_killed():
            raise Failure(f"the limit killed a process of `{shlex.join(words)}`")
        return sample


def capped(bench: Bench, limit: int, words: list[str]) -> Sample:
    run = [str(bench.binary), "run", "--quiet", "--stats", "stats.json", *shlex.split(bench.options.flags)]
    return plain(bench, limit, [*run, "--", *words])


def prepare(bench: Bench) -> None:
    container.build(bench)
    for count in SOURCES:
        bench.run(["sh", "-ec", f"python3 source.py c++ {count} >s{count}.cpp"])


def turns(bench: Bench, name: str) -> list[Result]:
    """`make -j4` in one and a half times what its largest compiler needs."""
    prepare(bench)
    make = ["make", "-sB", "CXXFLAGS=-O1", *(f"s{count}.o" for count in SOURCES)]
    limit = bench.run([*AS_NOBODY, *make[:3], make[-1]]).peak_bytes * 3 // 2 // MIB * MIB
    result = Result(name, "make -j1", target=TURNS_TARGET, limit_bytes=limit)
    return [bench.alternate(result, lambda: plain(bench, limit, make), lambda: capped(bench, limit, [*make, "-j4"]))]


def fork_and_exec(bench: Bench, name: str) -> list[Result]:
    """From a parent in half the memory that it needs."""
    container.build(bench)
    bench.run(["cc", "-O2", "-pthread", "forks.c", "-o", "forks"])
    words, limit = ["./forks", str(FORKING_HEAP_MIB), "200"], FORKING_HEAP_MIB // 2 * MIB

    def timed(sample: Sample) -> Sample:
        return Sample(float(sample.output), 0, 0, b"")

    result = Result(name, "uncapped", "ms", FORK_TARGET, limit)
    return [
        bench.alternate(
            result, lambda: timed(plain(bench, 8 * limit, words)), lambda: timed(capped(bench, limit, words))
        )
    ]


def suggested(bench: Bench, name: str) -> list[Result]:
    """The limit that a job in half its peak is told that it needs, and its stall when it is given that."""
    prepare(bench)

    def statistic(field: str) -> int:
        value = json.loads((bench.home / "stats.json").read_text())[field]
        if value is None:
            raise Failure(f"{field} is not known")
        return int(value)

    results = []
    for job, command in JOBS.items():
        words = shlex.split(command)
        peak = bench.run([*AS_NOBODY, *words]).peak_bytes
        limit = Result(f"{name}-{job}", "peak RSS", "MiB", SUGGESTION_TARGET, theirs=[peak / MIB])
        stall = Result(f"{name}-{job}, stalled", "", "% of the time")
        for _ in range(bench.options.runs):
            capped(bench, peak // 2 // MIB * MIB, words)
            limit.ours.append(statistic("suggested_limit_bytes") / MIB)
            capped(bench, statistic("suggested_limit_bytes"), words)
            stall.ours.append(100 * statistic("wall_stall_ns") / statistic("elapsed_ns"))
        results += [limit, stall]
    return results


ROWS = {"turns": turns, "fork-and-exec": fork_and_exec, "suggested": suggested}
