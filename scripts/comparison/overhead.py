"""Rows for what the gate costs a program that never needs a page: its system calls, shared memory and start."""

import socket

from .everyday import GO_BUILD
from .machine import MIB
from .measure import AS_NOBODY, Bench, Result

CAP = 512 * MIB
CALLS_TARGET = 1.15
GO_CALLS_TARGET = 1.3
STARTS = 2000

REDIS = """redis-server --bind 127.0.0.1 --port {port} --save '' >/dev/null & server=$!
until redis-cli -p {port} ping >/dev/null 2>&1; do sleep 0.01; done
redis-benchmark -p {port} -t set,get -n 100000 -q >/dev/null; kill $server; wait"""
SCRIPTS = {
    "calls-find": "for i in 1 2 3; do find /usr >/dev/null 2>&1 || true; done",
    "calls-dd": "dd if=/dev/zero of=/dev/null bs=512 count=3000000",
    "calls-redis": REDIS,
}
SHARED_TARGET = 1.05
SHARED_FILE = """file=$(mktemp -p /dev/shm)
for i in 1 2 3; do dd if=/dev/zero of=$file bs=1M count=300; cksum $file; done; rm $file"""
# Shared memory that fits.
SHARING = {
    "shared-pool": "python3 shared_pool.py 300",
    "shared-zgc": "java -XX:+UseZGC -Xmx256m Heap.java 128",
    "shared-file": SHARED_FILE,
}
# Programs that end at once, each with what builds it.
STARTED = {
    "start": ("/bin/true", ""),
    "start-static": ("./static", "echo 'int main(void) {}' | cc -static -xc - -o static"),
    "start-go": ("./syscalls 0", f"{GO_BUILD} syscalls.go"),
}


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def with_and_without(bench: Bench, result: Result, script: str) -> Result:
    def words() -> list[str]:
        return ["sh", "-ec", script.format(port=free_port())]

    # This also fills the page cache.
    bench.run(AS_NOBODY + words())
    capped = bench.pagecap(result.cap_bytes or CAP)
    return bench.alternate(result, lambda: bench.run(AS_NOBODY + words()), lambda: bench.run(capped + words()))


def calls(bench: Bench, name: str) -> list[Result]:
    result = Result(name, "uncapped", target=CALLS_TARGET, cap_bytes=CAP)
    return [with_and_without(bench, result, SCRIPTS[name])]


def sharing(bench: Bench, name: str) -> list[Result]:
    result = Result(name, "uncapped", target=SHARED_TARGET, cap_bytes=4 * CAP)
    return [with_and_without(bench, result, SHARING[name])]


def go_calls(bench: Bench, name: str) -> list[Result]:
    bench.run(["sh", "-ec", f"{GO_BUILD} syscalls.go"])
    result = Result(name, "uncapped", target=GO_CALLS_TARGET, cap_bytes=CAP)
    return [with_and_without(bench, result, "./syscalls 300000")]


def start(bench: Bench, name: str) -> list[Result]:
    """A shell starts one process after another."""
    command, prepare = STARTED[name]
    bench.run(["sh", "-ec", prepare])
    script = f"i=0; while [ $i -lt {STARTS} ]; do {command}; i=$((i + 1)); done"
    result = with_and_without(bench, Result(name, "uncapped", "ms a process", cap_bytes=CAP), script)
    for samples in result.theirs, result.ours:
        samples[:] = [seconds * 1000 / STARTS for seconds in samples]
    return [result]


ROWS = {
    **dict.fromkeys(SCRIPTS, calls),
    "calls-go": go_calls,
    **dict.fromkeys(SHARING, sharing),
    **dict.fromkeys(STARTED, start),
}
