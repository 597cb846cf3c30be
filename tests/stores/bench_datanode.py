"""Measures how soon steady writes recover when one of three DataNodes is killed or frozen.

It starts HDFS, a master and three region servers on loopback. TERRACE_BIN names the binary, and HADOOP_JARS a directory
with Hadoop's server jars. It prints one JSON object, and exits with 1 if the target is missed.
"""

import argparse
import contextlib
import json
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hadoop import Hdfs
from processes import HOST, TIMEOUT_SECONDS, free_port, running, until

TARGET_SHARE = 0.7
TARGET_SECONDS = 15
# Rates are taken over this many seconds, so that the edges of batches do not show.
WINDOW_SECONDS = 2
WRITERS = 4
BATCH_ROWS = 250
VALUE_BYTES = 1000
# Under the default load these are full within five seconds, so writes stop unless flushes go on.
MEMTABLES = "memtable.size=16MiB"


class Cluster:
    def __init__(self, root: Path, store: str, processes: contextlib.ExitStack) -> None:
        self.binary = os.environ["TERRACE_BIN"]
        self.master = f"{HOST}:{free_port()}"
        self.logs = [root / f"server{number}.log" for number in range(4)]
        roles = [["master", "--listen", self.master, "--peers", self.master]]
        roles += [["regionserver", "--listen", f"{HOST}:{free_port()}", "--masters", self.master] for _ in range(3)]
        for role, log in zip(roles, self.logs, strict=True):
            command = [self.binary, *role, "--data-dir", str(log.with_suffix("")), "--store", store, "--set", MEMTABLES]
            processes.enter_context(running(command, log, "serving on"))
        until(lambda: self.run("server", "list").count('"state":"up"') == 3, "the region servers are up")

    def run(self, *arguments: str, text: str = "") -> str:
        command = [self.binary, "--addr", self.master, "--json", "--timeout", f"{TIMEOUT_SECONDS}s", *arguments]
        return subprocess.run(command, input=text, check=True, stdout=subprocess.PIPE, text=True).stdout

    def flushes(self) -> int:
        return sum(log.read_text().count('event="flush"') for log in self.logs)


def write(cluster: Cluster, seed: int, period: float, stop: threading.Event, acknowledged: list[float]) -> None:
    """Sends a batch in each period. A late batch is not made up for, so no burst hides a stall."""
    generator = random.Random(seed)
    due = time.monotonic() + period * seed / WRITERS
    while not stop.wait(due - time.monotonic()):
        due = time.monotonic() + period
        rows = [
            f"{generator.randbytes(8).hex()},{generator.randbytes(VALUE_BYTES // 2).hex()}\n" for _ in range(BATCH_ROWS)
        ]
        cluster.run("import", "t", "-", text="key,v\n" + "".join(rows))
        acknowledged.append(time.monotonic())


def rate(acknowledged: list[float], start: float, seconds: float) -> float:
    return BATCH_ROWS * sum(start <= at < start + seconds for at in acknowledged) / seconds


def seconds_to_recover(acknowledged: list[float], fault_at: float, seconds: int, least_rate: float) -> float | None:
    """The end of the last window whose rate is too low. None if the run ends with such a window."""
    starts = [tenths / 10 for tenths in range(10 * (seconds - WINDOW_SECONDS) + 1)]
    low = [start for start in starts if rate(acknowledged, fault_at + start, WINDOW_SECONDS) < least_rate]
    if not low:
        return 0
    return None if low[-1] == starts[-1] else round(low[-1] + WINDOW_SECONDS, 1)


def measure(hdfs: Hdfs, cluster: Cluster, options: argparse.Namespace) -> dict[str, float | None]:
    splits = [argument for key in "258ad" for argument in ["--split", key]]
    cluster.run("table", "create", "t", "--family", "f,compression=none", *splits)
    acknowledged: list[float] = []
    stop, period = threading.Event(), WRITERS * BATCH_ROWS / options.rate
    with ThreadPoolExecutor(WRITERS) as pool, contextlib.ExitStack() as fault:
        writers = [pool.submit(write, cluster, seed, period, stop, acknowledged) for seed in range(WRITERS)]
        try:
            time.sleep(options.before)
            flushes_before, fault_at = cluster.flushes(), time.monotonic()
            fault.enter_context(hdfs.without_a_datanode(options.fault))
            time.sleep(options.after)
            flushes_after = cluster.flushes() - flushes_before
        finally:
            stop.set()
    for writer in writers:
        writer.result()
    assert int(json.loads(cluster.run("count", "t"))["rows"]) == BATCH_ROWS * len(acknowledged), "rows were lost"

    # The first third warms Java up.
    before = rate(acknowledged, fault_at - options.before * 2 / 3, options.before * 2 / 3)
    assert before > 0, "no write was acknowledged before the fault"
    return {
        "seconds_to_recover": seconds_to_recover(acknowledged, fault_at, options.after, TARGET_SHARE * before),
        "rows_per_second_before": round(before),
        "rows_per_second_after": round(rate(acknowledged, fault_at, options.after)),
        "flushes_before": flushes_before,
        "flushes_after": flushes_after,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fault", choices=["dead", "frozen"], default="dead")
    parser.add_argument("--rate", type=int, default=4000, help="rows of 1,000 bytes to write in a second")
    parser.add_argument("--before", type=int, default=20, help="seconds of writes before the fault")
    parser.add_argument("--after", type=int, default=45, help="seconds of writes after it")
    options = parser.parse_args()
    if options.rate < 1 or min(options.before, options.after) <= WINDOW_SECONDS:
        parser.error(f"--rate must be above 0, and --before and --after above {WINDOW_SECONDS}")
    if not {"TERRACE_BIN", "HADOOP_JARS"} <= os.environ.keys():
        parser.error("set TERRACE_BIN and HADOOP_JARS")
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as processes:
        hdfs = Hdfs(Path(directory) / "hadoop", processes)
        figures = measure(hdfs, Cluster(Path(directory), hdfs.url("bench"), processes), options)
    print(json.dumps({"fault": options.fault, **figures}))
    recovery = figures["seconds_to_recover"]
    return int(recovery is None or recovery > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
