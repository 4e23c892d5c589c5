"""Real programs, with their default settings and ordinary input, in a share of their natural peak."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from statistics import geometric_mean, median

from .machine import Failure
from .measure import AS_NOBODY, Bench, Result, Sample

MEAN_TARGET = 0.7
PROGRAM_TARGET = 1.5
FITS_TARGET = 1.05
GO_FITS_TARGET = 1.1
TEXT = "python3 text.py {size} >input"
GO_BUILD = "CGO_ENABLED=0 GOPROXY=off go build"


@dataclass(frozen=True)
class Program:
    """Shell words, in which {size} is the scaled size."""

    command: str
    size: int
    prepare: str = ""


PROGRAMS = {
    "sort": Program("sort input", 28, TEXT),
    "python": Program("python3 orders.py {size}", 80_000),
    "node": Program("node records.js {size}", 400_000),
    "perl": Program("perl pairs.pl input", 20, TEXT),
    "g++": Program("g++ -O1 -S -o - large.cpp", 10, "python3 source.py c++ {size} >large.cpp"),
    "sqlite3": Program("sh index.sh input", 28, TEXT),
    # A JVM would otherwise size its heap by the limit, and so be a different program in each row.
    "java": Program("java -XX:-UseContainerSupport Words input", 10, f"{TEXT} && javac Words.java"),
    "xz": Program("xz -c input", 4, TEXT),
    "numpy": Program("python3 columns.py {size}", 300_000),
    "go": Program("./words input", 28, f"{TEXT} && {GO_BUILD} words.go"),
}
SHARES = {"half": 1 / 2, "quarter": 1 / 4, "nine-tenths": 9 / 10}


def prepare(bench: Bench, name: str) -> tuple[int, Callable[[list[str]], Sample]]:
    """The program's natural peak, and a way to run it that checks what it prints."""
    program = PROGRAMS[name]
    size = max(1, round(program.size * bench.options.scale))
    bench.run(["sh", "-ec", program.prepare.format(size=size) + "\nsync -f ."])
    words = shlex.split(program.command.format(size=size))
    natural = bench.run(words)

    def run(wrapper: list[str]) -> Sample:
        sample = bench.run(wrapper + words)
        if sample.output != natural.output:
            raise Failure(f"`{shlex.join(wrapper + words)}` printed something else")
        return sample

    return natural.peak_bytes, run


def limited(bench: Bench, name: str) -> list[Result]:
    program, share = name.split("-", 1)
    peak, run = prepare(bench, program)
    return [bench.against_swap(Result(name, target=PROGRAM_TARGET), peak, run, share=SHARES[share])]


def fits(bench: Bench, name: str) -> list[Result]:
    peak, run = prepare(bench, name.removeprefix("fits-"))
    result = Result(name, "uncapped", target=GO_FITS_TARGET if name == "fits-go" else FITS_TARGET, cap_bytes=2 * peak)
    return [bench.alternate(result, lambda: run(AS_NOBODY), lambda: run(bench.pagecap(2 * peak)))]


def means(results: list[Result]) -> list[Result]:
    """A row for each share at which every program ran. It leaves out what the kernel never finished."""
    found = []
    for share in "half", "quarter":
        all_rows = [result for result in results if result.name in GROUPS[share]]
        finished = [result for result in all_rows if result.ratio]
        if finished and len(all_rows) == len(PROGRAMS):
            mean = Result(f"{share}, geometric mean", target=MEAN_TARGET)
            mean.theirs = [geometric_mean(median(result.theirs) for result in finished)]
            mean.ours = [geometric_mean(median(result.ours) for result in finished)]
            mean.our_timeouts = sum(result.our_timeouts for result in finished)
            found.append(mean)
    return found


GROUPS = {share: [f"{name}-{share}" for name in PROGRAMS] for share in SHARES}
GROUPS["programs"] = GROUPS["half"] + GROUPS["quarter"]
GROUPS["fits"] = [f"fits-{name}" for name in PROGRAMS]
ROWS = {
    **dict.fromkeys(GROUPS["programs"] + GROUPS["nine-tenths"], limited),
    **dict.fromkeys(GROUPS["fits"], fits),
}
