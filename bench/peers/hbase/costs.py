"""What a measurement costs its processes: CPU time, context switches and, if asked for, a profile."""

import contextlib
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")


@dataclass
class Usage:
    user_seconds: float
    system_seconds: float
    switches: dict[str, int]
    """By thread, since the count of one that ends is lost."""

    @staticmethod
    def of(pid: int) -> "Usage":
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        switches = {}
        for thread in Path(f"/proc/{pid}/task").iterdir():
            with contextlib.suppress(OSError):
                counts = re.findall(r"ctxt_switches:\s+(\d+)", (thread / "status").read_text())
                switches[thread.name] = sum(map(int, counts))
        return Usage(int(fields[11]) / TICKS_PER_SECOND, int(fields[12]) / TICKS_PER_SECOND, switches)


@dataclass
class Sample:
    seconds: float
    idle_seconds: float
    """The mean of the cores, including their waits for a disk."""
    processes: dict[str, Usage]

    @staticmethod
    def take(pids: dict[str, int]) -> "Sample":
        idle_ticks = sum(map(int, Path("/proc/stat").read_text().split()[4:6]))
        idle_seconds = idle_ticks / TICKS_PER_SECOND / (os.cpu_count() or 1)
        return Sample(time.monotonic(), idle_seconds, {name: Usage.of(pid) for name, pid in pids.items()})

    def describe(self, before: "Sample", rate: float) -> str:
        """The cost of each operation since `before`, if they were done at `rate`."""
        seconds = self.seconds - before.seconds
        operations, parts = rate * seconds, []
        for name, now in self.processes.items():
            then = before.processes[name]
            user = (now.user_seconds - then.user_seconds) * 1e6 / operations
            system = (now.system_seconds - then.system_seconds) * 1e6 / operations
            switches = sum(count - then.switches.get(thread, 0) for thread, count in now.switches.items()) / operations
            parts.append(f"{name} {user:.1f} µs user, {system:.1f} µs system, {switches:.2f} switches")
        return "; ".join([*parts, f"{(self.idle_seconds - before.idle_seconds) / seconds:.0%} idle"])


@contextlib.contextmanager
def profiled(directory: Path | None, label: str, pids: Iterable[int]) -> Iterator[None]:
    """Records the processes into a file of `directory`, if there is one."""
    if directory is None:
        yield
        return
    directory.mkdir(parents=True, exist_ok=True)
    output = directory / (re.sub(r"\W+", "-", label).lower() + ".data")
    command = ["perf", "record", "--quiet", "--freq", "999", "--output", str(output), "--pid", ",".join(map(str, pids))]
    with subprocess.Popen(command) as perf:
        try:
            yield
            assert perf.poll() is None, "perf has failed"
        finally:
            perf.send_signal(signal.SIGINT)
