"""Kernel swap and memory cgroups, lent for a while and given back however the script ends."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

MIB = 1 << 20
# A second, each way: about what a cloud volume gives by default.
THROTTLED_OPERATIONS, THROTTLED_BYTES = 3000, 125 * MIB


class Failure(Exception):
    """A measurement could not be made."""


def own_cgroup(wanted: str) -> tuple[Path, int]:
    """The caller's cgroup and its version. Ours go inside it, so that outer limits still hold."""
    groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    mounts = [line.split() for line in Path("/proc/self/mountinfo").read_text().splitlines()]
    for version, kind, controller in (1, "cgroup", wanted), (2, "cgroup2", ""):
        paths = [path for _, names, path in groups if controller in names.split(",")]
        for mount in mounts:
            if paths and mount[-3] == kind and controller in ["", *mount[-1].split(",")]:
                return Path(mount[4], os.path.relpath(paths[0], mount[3])), version
    raise Failure(f"no {wanted} cgroup is mounted")


class Machine:
    """A scratch directory, with at most one swap file and one limited cgroup at a time."""

    def __init__(self, parent_directory: Path) -> None:
        self.parent, self.version = own_cgroup("memory")
        self.group = self.parent / f"pagecap-compare.{os.getpid()}"
        self.shelter = self.parent / f"pagecap-compare.{os.getpid()}.script"
        self.directory = Path(tempfile.mkdtemp(prefix="pagecap-compare.", dir=parent_directory))
        self.swap_file = self.directory / "swap"

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[None]:
        """A janitor process cleans up when its pipe closes, which even SIGKILL brings about."""
        watched, held = os.pipe()
        janitor = os.fork()
        if janitor == 0:
            try:
                os.setsid()
                for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
                    signal.signal(number, signal.SIG_IGN)
                os.close(held)
                os.read(watched, 1)
                self._give_back()
            except (OSError, subprocess.SubprocessError) as error:
                os.write(2, f"compare: cleaning up failed: {error}\n".encode())
            finally:
                os._exit(0)
        try:
            self._enable_memory_controller([os.getpid(), janitor])
            yield
        finally:
            os.close(held)
            os.waitpid(janitor, 0)

    @contextlib.contextmanager
    def limited(self, limit: int, swap: int, throttled: bool = False) -> Iterator[list[str]]:
        """Yields the words that start a command in `limit` bytes of memory and `swap` of swap."""
        try:
            self.group.mkdir()
            if self.version == 1:
                (self.group / "memory.limit_in_bytes").write_text(str(limit))
                if not swap:
                    (self.group / "memory.swappiness").write_text("0")
            else:
                (self.group / "memory.max").write_text(str(limit))
                (self.group / "memory.swap.max").write_text(str(swap))
            if swap:
                self._swap_on(swap)
            groups = {self.group, self._throttle()} if throttled else {self.group}
            yield [word for group in groups for word in ("sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', str(group))]
        finally:
            self._release()

    def members(self) -> list[int]:
        return [int(pid) for pid in (self.group / "cgroup.procs").read_text().split()]

    def peak(self) -> int:
        """The most that the limited cgroup has used."""
        return int((self.group / ("memory.max_usage_in_bytes" if self.version == 1 else "memory.peak")).read_text())

    def _io_group(self) -> Path:
        return own_cgroup("blkio")[0] / self.group.name if self.version == 1 else self.group

    def _throttle(self) -> Path:
        """Returns the cgroup that does it. Version 1 charges the kernel's own swap writes to none."""
        group, device = self._io_group(), self.directory.stat().st_dev
        block = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()
        try:
            disk = ((block.parent if (block / "partition").exists() else block) / "dev").read_text().strip()
            group.mkdir(exist_ok=True)
            for way in "read", "write":
                for unit, most in ("iops", THROTTLED_OPERATIONS), ("bps", THROTTLED_BYTES):
                    if self.version == 1:
                        (group / f"blkio.throttle.{way}_{unit}_device").write_text(f"{disk} {most}")
                    else:
                        (group / "io.max").write_text(f"{disk} {way[0]}{unit}={most}")
        except OSError as error:
            raise Failure(f"cannot throttle the disk of {self.directory} ({error})") from error
        return group

    def has_killed(self) -> bool:
        """Whether the kernel has killed a process of the limited cgroup, for lack of memory."""
        events = self.group / ("memory.oom_control" if self.version == 1 else "memory.events")
        return events.exists() and "oom_kill 0" not in events.read_text().splitlines()

    def _enable_memory_controller(self, ours: list[int]) -> None:
        control = self.parent / "cgroup.subtree_control"
        if self.version == 1 or "memory" in control.read_text().split():
            return
        # Version 2 hands a controller down only from a cgroup that holds no process itself.
        try:
            self.shelter.mkdir()
            for pid in ours:
                (self.shelter / "cgroup.procs").write_text(str(pid))
            control.write_text("+memory")
        except OSError as error:
            hint = "run it under `systemd-run --scope -p Delegate=yes`"
            raise Failure(f"cannot limit memory below {self.parent} ({error}); {hint}") from error

    def _swap_on(self, size: int) -> None:
        descriptor = os.open(self.swap_file, os.O_CREAT | os.O_WRONLY, 0o600)
        try:
            os.posix_fallocate(descriptor, 0, size)
        finally:
            os.close(descriptor)
        subprocess.run(["mkswap", self.swap_file], check=True, stdout=subprocess.DEVNULL)
        subprocess.run(["swapon", "--priority", "32767", self.swap_file], check=True)

    def _release(self) -> None:
        try:
            if self.group.exists():
                while members := self.members():
                    for pid in members:
                        with contextlib.suppress(ProcessLookupError):
                            os.kill(pid, signal.SIGKILL)
                    time.sleep(0.05)
                self.group.rmdir()
            with contextlib.suppress(Failure, FileNotFoundError):
                self._io_group().rmdir()
        finally:
            if f"{self.directory.name}/swap" in Path("/proc/swaps").read_text():
                subprocess.run(["swapoff", self.swap_file], check=True)
            self.swap_file.unlink(missing_ok=True)

    def _give_back(self) -> None:
        self._release()
        shutil.rmtree(self.directory)
        if self.shelter.exists():
            (self.parent / "cgroup.subtree_control").write_text("-memory")
            for pid in (self.shelter / "cgroup.procs").read_text().split():
                (self.parent / "cgroup.procs").write_text(pid)
            self.shelter.rmdir()
