"""bgsave.py MIB [WRAPPER...]: Redis, started through WRAPPER, saves MIB of data under writes.

A second server, without the wrapper, must find in the dump what the first held when it forked.
Both listen only on a Unix socket in a private directory.
"""

import contextlib
import random
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

VALUE_BYTES = 1000
BATCH = 256


class Client:
    def __init__(self, connection: socket.socket) -> None:
        self.stream = connection.makefile("rwb")

    def send(self, *commands: list[bytes]) -> list[bytes]:
        for words in commands:
            self.stream.write(b"*%d\r\n" % len(words))
            self.stream.writelines(b"$%d\r\n%s\r\n" % (len(word), word) for word in words)
        self.stream.flush()
        return [self.reply() for _ in commands]

    def ask(self, command: str) -> bytes:
        return self.send(command.encode().split())[0]

    def reply(self) -> bytes:
        line = self.stream.readline()
        if line[:1] == b"$":
            return self.stream.read(int(line[1:]) + 2)[:-2]
        if line[:1] not in (b"+", b":"):
            sys.exit(f"redis answered {line!r}")
        return line[1:-2]


@contextlib.contextmanager
def server(directory: str, wrapper: list[str]) -> Iterator[Client]:
    path = f"{directory}/socket"
    options = ["--port", "0", "--unixsocket", path, "--dir", directory, "--save", ""]
    options += ["--enable-debug-command", "yes", "--loglevel", "warning"]
    process = subprocess.Popen([*wrapper, "redis-server", *options], stdout=sys.stderr)
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            while connection.connect_ex(path):
                if process.poll() is not None:
                    sys.exit(f"redis-server ended with {process.returncode}")
                time.sleep(0.02)
            client = Client(connection)
            while b"\nloading:0" not in client.ask("INFO persistence"):
                time.sleep(0.02)
            yield client
    finally:
        process.terminate()
        process.wait()
    if process.returncode:
        sys.exit(f"redis-server ended with {process.returncode}")


def main() -> None:
    source = random.Random(1)
    keys = int(sys.argv[1]) * 1024

    def writes(first: int) -> list[list[bytes]]:
        numbers = range(first, first + BATCH)
        return [[b"SET", b"%d" % number, source.randbytes(VALUE_BYTES)] for number in numbers]

    with tempfile.TemporaryDirectory() as directory:
        with server(directory, sys.argv[2:]) as redis:
            for first in range(0, keys, BATCH):
                redis.send(*writes(first))
            digest = redis.ask("DEBUG DIGEST")
            redis.send([b"BGSAVE"], *writes(0))
            while b"rdb_bgsave_in_progress:1" in (info := redis.ask("INFO persistence")):
                redis.send(*writes(source.randrange(keys - BATCH)))
            if b"rdb_last_bgsave_status:ok" not in info:
                sys.exit("BGSAVE failed")
        with server(directory, []) as redis:
            if redis.ask("DEBUG DIGEST") != digest:
                sys.exit("the dump differs from what the server held when it forked")
    print(digest.decode())


main()
