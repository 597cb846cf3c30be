"""Starting servers, and waiting for them."""

import contextlib
import os
import random
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

HOST = "127.0.0.1"
TIMEOUT_SECONDS = 120
# Below the ports that the kernel hands out, so that no other test takes one while its server starts or restarts.
PORTS = iter(random.sample(range(20_000, 32_000), 1000))
KEYS = {"AWS_ACCESS_KEY_ID": "test-key-id", "AWS_SECRET_ACCESS_KEY": "test-secret", "AWS_SESSION_TOKEN": "test-token"}


def environment(**variables: str) -> dict[str, str]:
    """Has static keys and none of the machine's, so that nothing looks for credentials or leaves loopback."""
    return {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true", **KEYS, **variables}


def until(condition: Callable[[], object], what: str) -> object:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)
    return result


def free_port() -> int:
    for port in PORTS:
        with contextlib.suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise RuntimeError("no port is free")


@contextlib.contextmanager
def running(
    command: Sequence[str | Path], log: Path, sign_of_life: str, **variables: str
) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, env=environment(**variables))
    try:
        until(lambda: sign_of_life in log.read_text() or process.poll() is not None, f"{log} says {sign_of_life}")
        assert process.poll() is None, log.read_text()
        yield process
    finally:
        process.kill()
        process.wait()
