"""Small real programs, with their default settings and ordinary input, for rows that take many runs of each."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass

from .machine import Failure
from .measure import AS_NOBODY, Bench, Result, Sample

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


def set_up(bench: Bench, program: Program) -> list[str]:
    """Makes a program's input, and returns its words."""
    size = max(1, round(program.size * bench.options.scale))
    bench.run(["sh", "-ec", program.prepare.format(size=size) + "\nsync -f ."])
    return shlex.split(program.command.format(size=size))


def prepare(bench: Bench, name: str) -> tuple[int, Callable[[list[str]], Sample]]:
    """The program's natural peak, and a way to run it that checks what it prints."""
    words = set_up(bench, PROGRAMS[name])
    natural = bench.run(words)

    def run(wrapper: list[str]) -> Sample:
        sample = bench.run(wrapper + words)
        if sample.output != natural.output:
            raise Failure(f"`{shlex.join(wrapper + words)}` printed something else")
        return sample

    return natural.peak_bytes, run


def fits(bench: Bench, name: str) -> list[Result]:
    peak, run = prepare(bench, name.removeprefix("fits-"))
    result = Result(name, "uncapped", target=GO_FITS_TARGET if name == "fits-go" else FITS_TARGET, cap_bytes=2 * peak)
    return [bench.alternate(result, lambda: run(AS_NOBODY), lambda: run(bench.pagecap(2 * peak)))]


ROWS = {f"fits-{name}": fits for name in PROGRAMS}
