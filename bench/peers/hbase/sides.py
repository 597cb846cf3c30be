"""Starts HBase or Terrace, each with a Java client of its own."""

import contextlib
import itertools
import os
import subprocess
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from jvm import Java, real_hbase

HEAP_BYTES = 3 << 30
# Of Java's collectors, this one has the highest throughput.
HBASE_OPTIONS = [f"-Xms{HEAP_BYTES}", f"-Xmx{HEAP_BYTES}", "-XX:+UseParallelGC"]
CLIENT_OPTIONS = ["-Xms1g", "-Xmx1g", "-XX:+UseParallelGC"]
UNTHROTTLED = "org.apache.hadoop.hbase.regionserver.throttle.NoLimitThroughputController"
# Between two evictions the page cache gains a few MiB, which is little beside the block cache.
EVICTION_SECONDS = 0.02
SWEEPS_PER_LISTING = 50


@dataclass(frozen=True)
class Budgets:
    cache_bytes: int
    memtable_bytes: int


@dataclass
class Server:
    zookeeper: str
    pid: int
    directories: list[Path]
    """Those with the files that gets read."""

    def disk_bytes_read(self) -> int:
        lines = Path(f"/proc/{self.pid}/io").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("read_bytes"))

    @contextlib.contextmanager
    def without_page_cache(self) -> Iterator[None]:
        """Keeps evicting the server's files from the page cache, as a data set far larger than memory would."""
        stopped = threading.Event()

        def evict() -> None:
            paths: list[Path] = []
            for sweep in itertools.count():
                # Listing takes longer than evicting, and new files are rare.
                if sweep % SWEEPS_PER_LISTING == 0:
                    listed = itertools.chain.from_iterable(map(os.walk, self.directories))
                    paths = [Path(parent, name) for parent, _, names in listed for name in names]
                for path in paths:
                    with contextlib.suppress(FileNotFoundError), path.open("rb", buffering=0) as file:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                if stopped.wait(EVICTION_SECONDS):
                    return

        # Only clean pages can be evicted.
        os.sync()
        thread = threading.Thread(target=evict)
        thread.start()
        try:
            yield
        finally:
            stopped.set()
            thread.join()


@contextlib.contextmanager
def hbase(java: Java, directory: Path, budgets: Budgets) -> Iterator[Server]:
    settings = [
        f"hfile.block.cache.size={budgets.cache_bytes / HEAP_BYTES:.6f}",
        f"hbase.regionserver.global.memstore.size={budgets.memtable_bytes / HEAP_BYTES:.6f}",
        # Compactions then end as soon as they can, and do not run into the other side's turn.
        f"hbase.regionserver.throughput.controller={UNTHROTTLED}",
    ]
    with real_hbase(java, directory, *settings, options=HBASE_OPTIONS) as running:
        yield Server(running.zookeeper, running.process.pid, [running.root / "data/default"])


@contextlib.contextmanager
def terrace(binary: Path, directory: Path, budgets: Budgets) -> Iterator[Server]:
    flags = ["--listen", "--http-listen", "--hbase-listen", "--zookeeper-listen"]
    command = [str(binary), "standalone", "--data-dir", str(directory / "data")]
    command += [word for flag in flags for word in (flag, "127.0.0.1:0")]
    command += ["--set", f"cache.size={budgets.cache_bytes}", "--set", f"memtable.size={budgets.memtable_bytes}"]
    log = directory / "terrace.log"
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
    ):
        try:
            assert process.stdout
            prefix = "terrace zookeeper: serving on "
            line = next((line for line in process.stdout if line.startswith(prefix)), None)
            assert line, f"Terrace did not start: {log.read_text()}"
            tiers = [directory / "data/fast", directory / "data/store"]
            yield Server(line.removeprefix(prefix).split()[0], process.pid, tiers)
        finally:
            process.kill()


class Client:
    """Workloads.java, which stays alive between commands so that it stays compiled."""

    def __init__(self, process: subprocess.Popen[str], log: Path) -> None:
        self.process, self.log = process, log

    def run(self, command: str, number: float = 0) -> float:
        assert self.process.stdin and self.process.stdout
        print(command, number, file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        assert answer, f"'{command}' has failed: {self.log.read_text()}"
        return float(answer)


@contextlib.contextmanager
def client(java: Java, directory: Path, server: Server, records: Sequence[object]) -> Iterator[Client]:
    command = java.command("Workloads", server.zookeeper, *records, options=CLIENT_OPTIONS)
    log, pipe = directory / "client.log", subprocess.PIPE
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, text=True) as process,
    ):
        try:
            yield Client(process, log)
        finally:
            process.kill()
