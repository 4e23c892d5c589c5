"""Runs each kind of row: both sides in turn, in the same memory."""

import argparse
import hashlib
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from . import rows
from .machine import MIB, Failure, Machine

CHECKOUT = Path(__file__).resolve().parents[2]
IDLE_SECONDS = 3
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
SWAP_ATTEMPTS = 30


class OutOfMemory(Failure):
    """The kernel killed the program."""


class OutOfTime(Failure):
    """The program was still running at the time limit."""


@dataclass
class Sample:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: bytes
    written_bytes: int = 0


@dataclass
class Result:
    """Our figure beside a baseline's, with every sample behind the medians."""

    name: str
    baseline: str = "kernel swap"
    unit: str = "s"
    target: float | None = None
    limit_bytes: int | None = None
    cap_bytes: int | None = None
    theirs: list[float] = field(default_factory=list)
    ours: list[float] = field(default_factory=list)
    their_cpu: list[float] = field(default_factory=list)
    our_cpu: list[float] = field(default_factory=list)
    our_written_mib: list[float] = field(default_factory=list)
    disk: list[float] = field(default_factory=list)
    kernel_swap_kills: int = 0
    kernel_swap_timeouts: int = 0
    # Each counts as the time limit, so our time is then only a lower bound.
    our_timeouts: int = 0

    @property
    def ratio(self) -> float | None:
        return median(self.ours) / median(self.theirs) if self.ours and self.theirs else None


# It gives no sample if the program never finished.
Side = Callable[[], Sample | None]


class Bench:
    def __init__(self, machine: Machine, options: argparse.Namespace) -> None:
        self.machine, self.options = machine, options
        self.data_mib = max(rows.DATA_PER_LIMIT, round(rows.DATA_MIB * options.scale))
        # Everything runs in a folder of nobody's, who may not reach the checkout.
        self.home = machine.directory / "nobody"
        self.binary = machine.directory / "pagecap"
        shutil.copytree(CHECKOUT / "tests/programs", self.home)
        shutil.copytree(CHECKOUT / "benches/programs", self.home, dirs_exist_ok=True)
        shutil.chown(self.home, "nobody")
        machine.directory.chmod(0o711)
        if options.only != "baseline":
            shutil.copy(options.pagecap, self.binary)
        for name in "pattern", "disk":
            self.run(["cc", "-O2", "-pthread", f"{name}.c", "-o", name, "-lm"])

    def run(self, words: list[str]) -> Sample:
        """The output is kept if it is short, and else its digest."""
        with tempfile.TemporaryFile() as errors:
            started = time.perf_counter()
            process = self.start(words, subprocess.DEVNULL, errors.fileno())
            assert process.stdout
            timer = threading.Timer(self.options.timeout, os.killpg, [process.pid, signal.SIGKILL])
            timer.start()
            try:
                head, rest = process.stdout.read(4096), hashlib.sha1()
                while block := process.stdout.read(MIB):
                    rest.update(block)
                _, status, usage = os.wait4(process.pid, 0)
            except BaseException:
                os.killpg(process.pid, signal.SIGKILL)
                raise
            finally:
                timer.cancel()
            seconds = time.perf_counter() - started
            process.returncode = os.waitstatus_to_exitcode(status)
            if process.returncode:
                errors.seek(0)
                why = errors.read().decode(errors="replace").strip()
                if seconds >= self.options.timeout:
                    raise OutOfTime(f"`{shlex.join(words)}` ran out of time")
                if process.returncode == -signal.SIGKILL or self.machine.has_killed():
                    raise OutOfMemory(f"`{shlex.join(words)}` was killed for lack of memory. {why}")
                raise Failure(f"`{shlex.join(words)}` ended with {process.returncode}: {why}")
        output = head if len(head) < 4096 else head + rest.digest()
        return Sample(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss << 10, output, usage.ru_oublock * 512)

    def start(self, words: list[str], stdin: int, stderr: int | None) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            words,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=stderr,
            cwd=self.home,
            env=os.environ | {"LC_ALL": "C", "HOME": str(self.home), "PATH": f"/usr/bin:{os.environ['PATH']}"},
            start_new_session=True,
        )

    def pagecap(self, cap: int, more: Sequence[str] = ()) -> list[str]:
        flags = ["--quiet", "--cap", str(cap), "--swap-dir", str(self.home), *more]
        return [*AS_NOBODY, str(self.binary), "run", *flags, *shlex.split(self.options.flags), "--"]

    def limit_and_cap(self, data: int, share: float = 1 / rows.DATA_PER_LIMIT) -> tuple[int, int]:
        limit = int(data * share) // MIB * MIB
        allowance = self.options.allowance * MIB + data * self.options.allowance_percent / 100
        cap = int(limit - allowance) // 4096 * 4096
        if cap < MIB:
            raise Failure(f"a limit of {limit // MIB} MiB leaves no cap after the allowance")
        return limit, cap

    def alternate(self, result: Result, theirs: Side, ours: Side) -> Result:
        sides = [("baseline", theirs, result.theirs, result.their_cpu)]
        sides += [("pagecap", ours, result.ours, result.our_cpu)]
        for _ in range(self.options.runs):
            for name, side, seconds, cpu in sides:
                if self.options.only in (None, name) and (sample := side()):
                    seconds.append(sample.seconds)
                    # A run that timed out has none.
                    if sample.cpu_seconds:
                        cpu.append(sample.cpu_seconds)
                    print(f"{result.name}: {name} {sample.seconds:.2f} s", file=sys.stderr)
            sides.reverse()
        return result

    def against_swap(
        self,
        result: Result,
        data: int,
        run: Callable[[list[str]], Sample],
        ours: Callable[[list[str], int], Sample] | None = None,
    ) -> Result:
        """`ours` is given the words that enter the cgroup, and the cap. By default it is `pagecap run`."""
        limit, cap = result.limit_bytes, result.cap_bytes = self.limit_and_cap(data)

        def side(swap: int) -> Sample:
            with self.machine.limited(limit, swap) as enter:
                if swap:
                    return run(enter)
                return ours(enter, cap) if ours else run(enter + self.pagecap(cap))

        return self.with_and_without_swap(result, data, side)

    def with_and_without_swap(self, result: Result, data: int, side: Callable[[int], Sample]) -> Result:
        """`side` is given the bytes of kernel swap, which are 0 for pagecap's."""

        def kernel_side() -> Sample | None:
            # The kernel sometimes kills a program that dirties pages faster than it swaps them.
            deadline = time.monotonic() + self.options.timeout
            for _ in range(SWAP_ATTEMPTS):
                try:
                    return side(2 * data // MIB * MIB) if time.monotonic() < deadline else None
                except OutOfMemory:
                    result.kernel_swap_kills += 1
                except OutOfTime:
                    result.kernel_swap_timeouts += 1
            return None

        def our_side() -> Sample:
            try:
                sample = side(0)
                result.our_written_mib.append(sample.written_bytes / MIB)
                return sample
            except OutOfTime:
                result.our_timeouts += 1
                return Sample(self.options.timeout, 0, 0, b"")

        return self.alternate(result, kernel_side, our_side)

    def walk(
        self,
        result: Result,
        pattern: rows.Pattern,
        mib: int,
        ours: Callable[[list[str], int], Sample] | None = None,
    ) -> Result:
        def run(wrapper: list[str]) -> Sample:
            sample = self.run([*wrapper, "./pattern", *pattern.words(mib, self.options.scale)])
            sample.seconds = float(sample.output)
            return sample

        return self.against_swap(result, mib * MIB, run, ours)

    def pattern(self, name: str) -> list[Result]:
        pattern = rows.PATTERNS[name]
        result = self.walk(Result(name, target=pattern.target), pattern, self.data_mib)
        disk = ["./disk", ".", str(self.data_mib // rows.DATA_PER_LIMIT)]
        disk += pattern.words(self.data_mib, self.options.scale)
        result.disk = [float(self.run(disk).output) for _ in range(self.options.runs)]
        return [result]

    def inline(self, name: str) -> list[Result]:
        """`pagecap bench`."""
        pattern = rows.INLINE[name]
        words = [*AS_NOBODY, str(self.binary), "bench", "random", "--json"]
        words += [f"--size={self.data_mib}M", f"--swap-dir={self.home}"]
        words += [f"--ops={round(pattern.operations * self.options.scale)}", f"--threads={pattern.threads}"]
        words += ["--writes=0"] if pattern.access == "read" else []

        def ours(enter: list[str], cap: int) -> Sample:
            sample = self.run([*enter, *words, f"--cap={cap}", *shlex.split(self.options.flags)])
            sample.seconds = json.loads(sample.output)["elapsed_ns"] / 1e9
            return sample

        result = self.walk(Result(name, target=pattern.target), pattern, self.data_mib, ours)
        # Ours would count the runs that calibrate the model.
        result.their_cpu = result.our_cpu = []
        return [result]

    def scaling(self, name: str) -> list[Result]:
        """Uniform random reads, of which the share of the data outside memory must fault."""
        pattern = rows.PATTERNS["rand"]
        faults = pattern.operations * self.options.scale * (1 - 1 / rows.DATA_PER_LIMIT)
        results = []
        for mib in self.data_mib, self.data_mib * rows.SCALING_FACTOR:
            result = self.walk(Result(f"{name}, {mib} MiB", unit="µs a fault"), pattern, mib)
            for samples in result.theirs, result.ours:
                samples[:] = [seconds * 1e6 / faults for seconds in samples]
            results.append(result)
        small, large = results
        growth = Result(name, f"pagecap on {self.data_mib} MiB", small.unit, rows.SCALING_TARGET)
        growth.theirs, growth.ours = small.ours, large.ours
        return [small, large, growth]

    def idle(self, name: str) -> list[Result]:
        """The CPU time of the whole tree while a program that has paged waits for input."""
        limit, cap = self.limit_and_cap(self.data_mib * MIB)
        result = Result(name, "", "ms of CPU a second", limit_bytes=limit, cap_bytes=cap)
        words = ["./pattern", *rows.PATTERNS["rand"].words(self.data_mib, 0.01)]
        for _ in range(0 if self.options.only == "baseline" else self.options.runs):
            with self.machine.limited(limit, 0) as enter:
                process = self.start(enter + self.pagecap(cap) + words, subprocess.PIPE, None)
                assert process.stdout
                timer = threading.Timer(self.options.timeout, process.kill)
                timer.daemon = True
                timer.start()
                filled = process.stdout.readline()
                timer.cancel()
                if not filled:
                    raise Failure(f"the idle program ended with {process.wait()}")
                time.sleep(1)
                before = self.cpu_seconds()
                time.sleep(IDLE_SECONDS)
                result.ours.append((self.cpu_seconds() - before) * 1000 / IDLE_SECONDS)
                process.communicate(timeout=self.options.timeout)
        return [result]

    def cpu_seconds(self) -> float:
        # The clock numbers are those that clock_getcpuclockid(3) gives.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.machine.members())
