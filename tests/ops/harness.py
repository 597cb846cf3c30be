"""Starts servers and runs commands, with the binary that the variable TERRACE_BIN names."""

import json
import os
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
# Generous, because a debug build on a busy machine is slow, and only a failing test waits this long.
TIMEOUT_SECONDS = 120


def until(condition, what):
    """Polls `condition` until it returns a true value, and returns that."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.2)
    return result


def run(*command, **options):
    done = subprocess.run(command, check=False, capture_output=True, text=True, timeout=2 * TIMEOUT_SECONDS, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def terrace(addresses, *arguments, **options):
    """Runs a command against a cluster, and returns the JSON objects that it prints."""
    common = ["--addr", addresses, "--json", "--timeout", f"{TIMEOUT_SECONDS}s"]
    return [json.loads(line) for line in run(os.environ["TERRACE_BIN"], *common, *arguments, **options).splitlines()]


def free_addresses(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    addresses = [f"127.0.0.1:{each.getsockname()[1]}" for each in sockets]
    for each in sockets:
        each.close()
    return addresses


class Server:
    def __init__(self, directory, role, listen, http, *arguments):
        self.role, self.address, self.url = role, listen, f"http://{http}"
        self.output = directory / f"{listen}.out"
        command = [os.environ["TERRACE_BIN"], role, "--listen", listen, "--http-listen", http, *arguments]
        if role != "gateway":
            command += ["--data-dir", directory / listen, "--store", directory / "store"]
        with self.output.open("w") as output:
            self.process = subprocess.Popen(command, stdout=output)

    def wait(self):
        until(lambda: self.process.poll() is not None or "serving on" in self.output.read_text(), "the server starts")
        assert self.process.poll() is None

    def fetch(self, path):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(self.url + path, timeout=TIMEOUT_SECONDS) as response:
            return response.read().decode()

    def kill(self):
        self.process.kill()
        self.process.wait()
