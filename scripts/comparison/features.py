"""Rows that set pagecap against itself: one feature on and off, or one policy against another."""

import json
import subprocess
from collections.abc import Callable
from statistics import geometric_mean, median

from . import everyday
from .machine import MIB, Failure
from .measure import AS_NOBODY, Bench, Result, Sample

CAP = 128 * MIB
POLICIES = ["backoff", "clock", "fifo", "lru"]
# In half of their peak, these take minutes under any policy.
TOO_SLOW = ["perl", "xz"]


def under(bench: Bench, flags: list[str], script: str) -> list[str]:
    return [*bench.pagecap(CAP, flags), "sh", "-ec", script]


def together(count: int, command: str) -> str:
    """A script that fails if any of the copies does."""
    starts = "".join(f"{command} </dev/null & p{i}=$!; " for i in range(count))
    return starts + "".join(f"wait $p{i}; " for i in range(count))


def off_and_on(bench: Bench, result: Result, run: Callable[[list[str]], Sample], flags: str) -> Result:
    """`result.baseline` holds the other side's flags."""
    result.cap_bytes = CAP
    return bench.alternate(result, lambda: run(result.baseline.split()), lambda: run(flags.split()))


def tree(bench: Bench, name: str) -> list[Result]:
    """Three busy processes of 300 MiB each, under one cap, in a cgroup without swap."""
    result = Result(name, "", limit_bytes=176 * MIB, cap_bytes=CAP)
    for _ in range(bench.options.runs):
        with bench.machine.limited(176 * MIB, 0) as enter:
            script = together(3, "./pattern rand write 300 40000 1")
            result.ours.append(bench.run(enter + under(bench, [], script)).seconds)
    return [result]


def pff(bench: Bench, name: str) -> list[Result]:
    """The major faults of a tenant that reads 70% of the cap at random, beside one that scans."""
    script = "./pattern 1 read 512 1000000000 1 </dev/null & ./pattern rand read 90 400000 1; kill $!"

    def run(flags: list[str]) -> Sample:
        process = bench.start(under(bench, flags, script), subprocess.PIPE, None)
        assert process.stdout
        if not process.stdout.readline():
            raise Failure(f"the hot tenant ended with {process.wait()}")
        top = [*AS_NOBODY, str(bench.binary), "top", str(process.pid), "--json", "-n1", "-i.01"]
        tenants = json.loads(subprocess.check_output(top))["tenants"]
        process.communicate(timeout=bench.options.timeout)
        walkers = [tenant for tenant in tenants if tenant["name"] == "pattern"]
        hot = min(walkers, key=lambda tenant: tenant["touched_bytes"])
        return Sample(hot["faults"] / 1000, 0, 0, b"")

    result = Result(name, "--allocation equal", "1000 faults", 0.2)
    off_and_on(bench, result, run, "--allocation pff")
    result.their_cpu = result.our_cpu = []
    return [result]


def load_control(bench: Bench, name: str) -> list[Result]:
    """Four tenants whose working sets add up to twice the cap."""
    script = together(4, "./pattern rand read 64 400000 1")
    result = Result(name, "--load-control off", target=0.5)
    return [off_and_on(bench, result, lambda flags: bench.run(under(bench, flags, script)), "--load-control on")]


def compress(bench: Bench, name: str) -> list[Result]:
    """Random reads of 190 MiB that compresses; then what `auto` costs where it cannot gain."""
    read: dict[str, list[float]] = {"off": [], "on": [], "auto": []}

    def runner(walk: str) -> Callable[[list[str]], Sample]:
        def run(flags: list[str]) -> Sample:
            sample = bench.run(under(bench, [*flags, "--stats", "stats.json"], f"exec ./pattern {walk}"))
            stats = json.loads((bench.home / "stats.json").read_text())
            read[flags[1]].append(stats["pages_read"] * stats["page_bytes"] / MIB)
            sample.seconds = float(sample.output)
            return sample

        return run

    def row(label: str, walk: str, setting: str, target: float) -> Result:
        result = Result(f"{name} {setting}, {label}", "--compress off", target=target)
        return off_and_on(bench, result, runner(walk), f"--compress {setting}")

    text = "rand read 190 100000 1 text"
    timed = row("text", text, "on", 1.0)
    volume = Result(timed.name, timed.baseline, "MiB read", 0.2, None, CAP, list(read["off"]), list(read["on"]))
    others = {"text": text, "scan of text": "1 read 512 262144 1 text", "noise": "rand read 512 60000 1"}
    return [volume, timed, *(row(label, walk, "auto", 1.05) for label, walk in others.items())]


def policies(bench: Bench, name: str) -> list[Result]:
    """The real programs at half of their peak, under each policy against the first."""
    seconds: dict[str, list[float]] = {policy: [] for policy in POLICIES}
    results = []
    for program in everyday.PROGRAMS:
        if program in TOO_SLOW:
            continue
        peak, run = everyday.prepare(bench, program)
        _, cap = bench.limit_and_cap(peak, 1 / 2)
        times: dict[str, list[float]] = {policy: [] for policy in POLICIES}
        for policy in POLICIES * bench.options.runs:
            times[policy].append(run(bench.pagecap(cap, ["--policy", policy])).seconds)
        for policy in POLICIES:
            seconds[policy].append(median(times[policy]))
            results.append(Result(f"{policy}, {program}", "", cap_bytes=cap, ours=times[policy]))
    means = {policy: [geometric_mean(seconds[policy])] for policy in POLICIES}
    first = POLICIES[0]
    return results + [Result(f"{p}, geometric mean", first, theirs=means[first], ours=means[p]) for p in POLICIES]


ROWS = {"tree": tree, "pff": pff, "load-control": load_control, "compress": compress, "policies": policies}
