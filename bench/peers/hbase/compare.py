"""Measures Terrace and HBase 2.2.7 in turn, through the same Java client. Start it through `run`."""

import argparse
import contextlib
import functools
import math
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from jvm import Java

import costs
import sides

MIB = 1 << 20
DEFAULT_BLOCK_BYTES = 64 << 10
# The smallest that HBase's documentation suggests for random reads.
SMALL_BLOCK_BYTES = 8 << 10
# The client's command, the figure's name, and the ratio that is the target.
MEMORY_WORKLOADS = [
    ("load", "Load, rows/s", 1.0),
    ("gets", "Gets/s", 1.5),
    ("scans", "Scans of 50 rows/s", 1.0),
    ("full-scan", "One full scan, MiB/s", 1.0),
    ("puts", "Single puts/s", 1.0),
]
MIXED_TARGET = 2.0
# A rate is steady once its last few runs are together less than this much faster than the few before. Java compiles in
# bursts, so one flat step would prove little.
STEADY_RUNS = 3
STEADY_GAIN = 1.02
MAX_WARM_UP_RUNS = 40

Side = tuple[sides.Server, sides.Client]


@dataclass
class Row:
    name: str
    ours: list[float]
    theirs: list[float]
    target: float | None

    def __str__(self) -> str:
        ratios = [ours / theirs if theirs else math.inf for ours, theirs in zip(self.ours, self.theirs, strict=True)]
        verdict = ""
        if self.target is not None:
            verdict = f"{self.target:g} or more" + ("" if statistics.median(ratios) >= self.target else ": **missed**")
        return f"| {self.name} | {spread(self.ours)} | {spread(self.theirs)} | {spread(ratios)} | {verdict} |"


def spread(values: Sequence[float]) -> str:
    """The median, the lowest and the highest, to three digits."""
    figures = [statistics.median(values), min(values), max(values)]
    median, low, high = (f"{float(f'{figure:.3g}'):,.0f}" if figure >= 100 else f"{figure:.3g}" for figure in figures)
    return median if low == high else f"{median} ({low} to {high})"


def progress(*words: object) -> None:
    print(*words, file=sys.stderr, flush=True)


def warm_up(label: str, run: Callable[[], float]) -> None:
    """Repeats `run` until the rate that it returns has stopped rising."""
    rates = [run() for _ in range(2 * STEADY_RUNS)]
    while sum(rates[-STEADY_RUNS:]) > STEADY_GAIN * sum(rates[-2 * STEADY_RUNS : -STEADY_RUNS]):
        if len(rates) == MAX_WARM_UP_RUNS:
            sys.exit(f"{label} is still getting faster after {len(rates)} runs: raise --seconds")
        rates.append(run())
    progress(f"{label} warmed up at", *(f"{rate:,.0f}" for rate in rates))


class Bench:
    def __init__(self, arguments: argparse.Namespace, stack: contextlib.ExitStack) -> None:
        self.arguments, self.stack = arguments, stack
        self.java = Java(self.directory(), [Path(__file__).parent])

    def directory(self) -> Path:
        return Path(self.stack.enter_context(tempfile.TemporaryDirectory()))

    def wants(self, side: str) -> bool:
        return self.arguments.side in [None, "terrace" if side == "Terrace" else "hbase"]

    def start(self, side: str, budgets: sides.Budgets, records: Sequence[object]) -> Side:
        directory = self.directory()
        if side == "Terrace":
            server = self.stack.enter_context(sides.terrace(self.arguments.terrace, directory, budgets))
        else:
            server = self.stack.enter_context(sides.hbase(self.java, directory, budgets))
        return server, self.stack.enter_context(sides.client(self.java, directory, server, records))

    def measure(self, side: Side, workload: str, label: str) -> float:
        """Runs a workload once, and reports its rate and what each operation has cost."""
        server, client = side
        pids = {"server": server.pid, "client": client.process.pid}
        with costs.profiled(self.arguments.perf, f"{label} {workload}", pids.values()):
            before = costs.Sample.take(pids)
            rate = client.run(workload, self.arguments.seconds)
            cost = costs.Sample.take(pids).describe(before, rate)
        progress(f"{label}: {workload} {rate:,.0f}/s; {cost}")
        return rate

    def memory_round(self, side: Side, label: str, is_first: bool) -> dict[str, float]:
        """Loads a new table, and runs the workloads on it. The first round runs each until Java has compiled it."""
        client, window = side[1], self.arguments.seconds / 4
        workloads = [name for name, _, _ in MEMORY_WORKLOADS if self.arguments.workload in [None, name]]

        def load_and_drop() -> float:
            client.run("create", DEFAULT_BLOCK_BYTES)
            rate = client.run("load")
            client.run("drop")
            return rate

        if is_first and "load" in workloads:
            warm_up(f"{label}: load", load_and_drop)
        client.run("create", DEFAULT_BLOCK_BYTES)
        rates = {"load": self.measure(side, "load", label) if "load" in workloads else client.run("load")}
        client.run("flush")
        # This fills the cache.
        client.run("full-scan", 0.001)
        for workload in workloads:
            if workload == "load":
                continue
            if is_first:
                warm_up(f"{label}: {workload}", functools.partial(client.run, workload, window))
            else:
                client.run(workload, window)
            rates[workload] = self.measure(side, workload, label)
        client.run("drop")
        return rates

    def memory(self) -> list[Row]:
        """Rows of 1,000 bytes that fit in the cache."""
        # HBase's default is 40% of its heap for each, and it refuses to start with any more.
        share = int(sides.HEAP_BYTES * 0.39)
        records = [math.ceil(300_000 * self.arguments.scale), "fixed"]
        names = [name for name in ["Terrace", "HBase"] if self.wants(name)]
        running = {name: self.start(name, sides.Budgets(share, share), records) for name in names}
        rates: dict[tuple[str, str], list[float]] = defaultdict(list)
        for number in range(1, self.arguments.runs + 1):
            for name, side in running.items():
                for workload, rate in self.memory_round(side, f"round {number}, {name}", number == 1).items():
                    rates[name, workload].append(rate)
        return [
            Row(name, rates["Terrace", workload], rates["HBase", workload], target)
            for workload, name, target in MEMORY_WORKLOADS
            if self.arguments.workload in [None, workload]
        ]

    def mixed(self) -> list[Row]:
        """YCSB B on values of mixed sizes, with a cache of 5% of the data and no help from the page cache."""
        records, seconds = [math.ceil(400_000 * self.arguments.scale), "mixed"], self.arguments.seconds
        data_bytes = int(self.java.run("Workloads", *records))
        # The memtables get as much, since the rows that they hold are read from memory too.
        budgets = sides.Budgets(data_bytes // 20, max(data_bytes // 20, 16 * MIB))
        progress(f"{data_bytes / MIB:.0f} MiB of data, and a cache of {budgets.cache_bytes / MIB:.1f} MiB")
        blocks = {"Terrace": DEFAULT_BLOCK_BYTES, "64 KiB": DEFAULT_BLOCK_BYTES, "8 KiB": SMALL_BLOCK_BYTES}
        running = {side: self.start(side, budgets, records) for side in blocks if self.wants(side)}
        for side, (server, client) in running.items():
            client.run("create", blocks[side])
            progress(f"{side}: loaded {client.run('load'):,.0f} rows/s")
            client.run("flush")
            client.run("compact")
            with server.without_page_cache():
                warm_up(f"{side}: ycsb-b", functools.partial(client.run, "ycsb-b", seconds / 2))
        rates: dict[str, list[float]] = defaultdict(list)
        reads: dict[str, list[float]] = defaultdict(list)
        for number in range(1, self.arguments.runs + 1):
            for side, (server, client) in running.items():
                with server.without_page_cache():
                    before = server.disk_bytes_read()
                    rates[side].append(self.measure((server, client), "ycsb-b", f"round {number}, {side}"))
                    reads[side].append((server.disk_bytes_read() - before) / 1024 / (rates[side][-1] * seconds))
        rows = []
        for side in ["64 KiB", "8 KiB"]:
            name = f"Mixed sizes, HBase's blocks of {side}, operations/s"
            rows.append(Row(name, rates["Terrace"], rates[side], MIXED_TARGET))
            rows.append(Row("KiB read from the disk for each", reads["Terrace"], reads[side], None))
        return rows


def main() -> None:
    parser = argparse.ArgumentParser("bench/peers/hbase/run", description=__doc__)
    parser.add_argument("terrace", type=Path, help="the path of a release build")
    parser.add_argument("--only", choices=["memory", "mixed"], help="run one of the two comparisons")
    workloads = [name for name, _, _ in MEMORY_WORKLOADS]
    parser.add_argument("--workload", choices=workloads, help="run one workload of the comparison in memory")
    parser.add_argument("--side", choices=["terrace", "hbase"], help="measure one side, and print no table")
    parser.add_argument("--perf", type=Path, help="a directory for a profile of each measurement, by 'perf record'")
    parser.add_argument("--runs", type=int, default=3, help="how often each side is measured (default: 3)")
    parser.add_argument("--seconds", type=float, default=8, help="the length of each measurement (default: 8)")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of rows")
    arguments = parser.parse_args()
    if min(arguments.runs, arguments.seconds, arguments.scale) <= 0:
        parser.error("--runs, --seconds and --scale must be above 0")
    if arguments.workload and arguments.only == "mixed":
        parser.error("--workload does not go with --only mixed")
    only = "memory" if arguments.workload else arguments.only
    for name, comparison in [("memory", Bench.memory), ("mixed", Bench.mixed)]:
        if only in [None, name]:
            with contextlib.ExitStack() as stack:
                rows = comparison(Bench(arguments, stack))
            if arguments.side:
                continue
            print("| Figure | Terrace | HBase | Ratio | Target |\n| --- | --- | --- | --- | --- |")
            print(*rows, "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
