"""Measures how fast Terrace imports snapshots that HBase 2.2.7 has written. Start it through `run-import`."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from jvm import Java, real_hbase

import sides
from compare import progress, spread

# Each snapshot's name, its columns in a row of 1,000 bytes, and its data block encoding.
SHAPES = [("large", 1, "NONE"), ("small", 10, "FAST_DIFF")]
TARGET_MB_PER_SECOND = 100


@dataclass
class Run:
    seconds: float
    cpu_seconds: float
    peak_mib: float


def import_once(binary: Path, root: Path, snapshot: str, records: int) -> Run:
    """Into a new standalone server on the same machine."""
    with tempfile.TemporaryDirectory() as directory:
        ports = ["--listen", "127.0.0.1:0", "--http-listen", "127.0.0.1:0"]
        command = [str(binary), "standalone", "--data-dir", directory, *ports]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
            try:
                assert server.stdout
                address = server.stdout.readline().split()[-1]
                source = ["--hbase-root", str(root), "--hbase-snapshot", snapshot]
                began = time.monotonic()
                command = [str(binary), "import", "t", *source, "--json", "--addr", address]
                with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as importer:
                    _, status, usage = os.wait4(importer.pid, 0)
                    seconds = time.monotonic() - began
                    assert status == 0 and importer.stdout and json.load(importer.stdout)["rows"] == records
                count = subprocess.check_output([binary, "count", "t", "--addr", address], text=True)
                assert int(count.split()[0]) == records, count
                return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
            finally:
                server.kill()


def main() -> None:
    parser = argparse.ArgumentParser(prog="run-import", description=__doc__)
    parser.add_argument("terrace", type=Path, help="the binary")
    parser.add_argument("--records", type=int, default=600_000, help="rows in each snapshot (default: %(default)s)")
    parser.add_argument("--runs", type=int, default=3, help="imports of each snapshot (default: %(default)s)")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        java = Java(directory, [Path(__file__).parent])
        with real_hbase(java, directory, options=sides.HBASE_OPTIONS) as hbase:
            for snapshot, columns, encoding in SHAPES:
                progress("HBase writes the snapshot", snapshot)
                shape = [snapshot, arguments.records, columns, encoding]
                java.run("Snapshot", hbase.zookeeper, *shape, options=sides.CLIENT_OPTIONS)
        os.sync()

        print(
            f"| Rows | HFiles, MB | MB/s, target {TARGET_MB_PER_SECOND} | The command's CPU, s | Its peak memory, MiB |"
        )
        print("| --- | --- | --- | --- | --- |")
        for snapshot, columns, encoding in SHAPES:
            files = (hbase.root / "data/default" / snapshot).glob("*/f/[0-9a-f]*")
            megabytes = sum(file.stat().st_size for file in files) / 1e6
            runs = [
                import_once(arguments.terrace, hbase.root, snapshot, arguments.records) for _ in range(arguments.runs)
            ]
            rate = spread([megabytes / run.seconds for run in runs])
            cpu, memory = spread([run.cpu_seconds for run in runs]), spread([run.peak_mib for run in runs])
            print(f"| {columns} × {1000 // columns} bytes, {encoding} | {megabytes:.0f} | {rate} | {cpu} | {memory} |")


if __name__ == "__main__":
    main()
