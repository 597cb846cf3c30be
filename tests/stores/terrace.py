"""Drives the binary that TERRACE_BIN names."""

import json
import os
import random
import subprocess

import pytest

from processes import HOST, TIMEOUT_SECONDS, environment, free_port, until


def make_rows(seed, keys, size):
    generator = random.Random(seed)
    return {f"row{key:06}": generator.randbytes(size // 2).hex() for key in keys}


class Terrace:
    """A standalone server. `load` and `differences` are for tables with the one column `f:v`."""

    def __init__(self, root):
        self.binary = os.environ.get("TERRACE_BIN") or pytest.exit("set TERRACE_BIN to the terrace binary", 2)
        self.root = root
        self.address = f"{HOST}:{free_port()}"
        self.process = None
        (root / "log").touch()

    def launch(self, store, variables, *settings):
        command = [self.binary, "standalone", "--data-dir", self.root / "data", "--store", store]
        command += ["--listen", self.address, "--http-listen", f"{HOST}:0", *(f"--set={each}" for each in settings)]
        with (self.root / "out").open("w") as out, (self.root / "log").open("a") as log:
            self.process = subprocess.Popen(command, stdout=out, stderr=log, env=environment(**variables))

    def start(self, *arguments):
        self.launch(*arguments)
        until(lambda: "serving on" in (self.root / "out").read_text() or self.process.poll() is not None, "it serves")
        assert self.process.poll() is None, self.log()

    def refusal(self, *arguments):
        """Starts a server that must fail, and returns its log."""
        self.launch(*arguments)
        assert self.process.wait(TIMEOUT_SECONDS) != 0
        return self.log()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def log(self):
        return (self.root / "log").read_text()

    def attempt(self, *arguments, seconds=TIMEOUT_SECONDS, text=None, env=None):
        command = [self.binary, "--addr", self.address, "--json", "--timeout", f"{seconds}s", *arguments]
        return subprocess.run(
            command, input=text, check=False, capture_output=True, text=True, timeout=2 * TIMEOUT_SECONDS, env=env
        )

    def run(self, *arguments, **options):
        done = self.attempt(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def load(self, table, rows):
        self.run("import", table, "-", text="key,v\n" + "".join(f"{key},{value}\n" for key, value in rows.items()))

    def differences(self, table, rows):
        """The first few keys at which the table is not `rows`."""
        found = {row["row"]: row["cells"][0]["value"] for row in self.run("scan", table)}
        return sorted(key for key in found.keys() | rows.keys() if found.get(key) != rows.get(key))[:10]

    def tiers(self, table):
        """The table's bytes on the fast tier and on the slow."""
        regions = self.run("region", "list", table)
        return tuple(sum(region[tier] for region in regions) for tier in ["fast_bytes", "slow_bytes"])

    def sink(self, table):
        """Compacts a table whose placement is slow, and waits until the master has heard."""
        self.run("flush", table)
        self.run("compact", table)
        until(lambda: (tiers := self.tiers(table))[0] == 0 and tiers[1] > 0, f"{table} is on the slow tier")
