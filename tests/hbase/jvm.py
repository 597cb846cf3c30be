"""Compiles and runs Java programs with the jars in the directory that HBASE_JARS names, and starts a real HBase."""

import contextlib
import os
import socket
import subprocess
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

SOURCES = Path(__file__).parent / "java"
LOGGER = SOURCES / "org/slf4j/impl/StaticLoggerBinder.java"
TIMEOUT_SECONDS = 600
OPENED_PACKAGES = ["java.nio", "sun.nio.ch", "java.lang", "java.lang.reflect", "java.util", "jdk.internal.misc"]
# For programs that end before an optimising compiler would pay off.
QUICK = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-Xmx1g"]


class Java:
    """The programs in `sources`, and those of the tests, each compiled into `directory` when it is first used."""

    def __init__(self, directory: Path, sources: Sequence[Path] = ()) -> None:
        jars = os.environ.get("HBASE_JARS")
        assert jars, "set HBASE_JARS to the directory with HBase's jars, which '.ci/run install' fetches"
        self.directory, self.sources = directory, [*sources, SOURCES]
        self.class_path = f"{directory}:{jars}/*"
        # HBase looks up the machine's name. With this file, no name leads beyond loopback.
        (directory / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")

    def compile(self, program: str) -> None:
        if (self.directory / f"{program}.class").exists():
            return
        source = next(path for root in self.sources if (path := root / f"{program}.java").exists())
        paths = ["-cp", self.class_path, "-sourcepath", ":".join(map(str, self.sources)), "-d", str(self.directory)]
        options = [*(f"-J{option}" for option in QUICK), "-proc:none", "-nowarn", "-encoding", "UTF-8"]
        done = subprocess.run(["javac", *options, *paths, source, LOGGER], check=False, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def command(self, program: str, *arguments: object, options: Sequence[str] = QUICK) -> list[str]:
        self.compile(program)
        opens = [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in OPENED_PACKAGES]
        properties = [f"-Djdk.net.hosts.file={self.directory}/hosts", "-Djava.net.preferIPv4Stack=true"]
        return ["java", *options, *opens, *properties, "-cp", self.class_path, program, *map(str, arguments)]

    def run(self, program: str, *arguments: object, options: Sequence[str] = QUICK) -> str:
        """Returns what the program prints, and fails if it does."""
        command = self.command(program, *arguments, options=options)
        done = subprocess.run(command, check=False, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout


@dataclass
class HBase:
    zookeeper: str
    """As HOST:PORT."""
    root: Path
    """Its `hbase.rootdir`."""
    process: subprocess.Popen[str]


@contextlib.contextmanager
def real_hbase(java: Java, directory: Path, *settings: str, options: Sequence[str] = QUICK) -> Iterator[HBase]:
    """HBase on loopback. Each of `settings` is KEY=VALUE."""
    command = java.command("RealHBase", directory, *settings, options=options)
    log, pipe = directory / "hbase.log", subprocess.PIPE
    with (
        log.open("w") as errors,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, text=True) as process,
    ):
        deadline = threading.Timer(TIMEOUT_SECONDS, process.kill)
        try:
            deadline.start()
            assert process.stdout
            zookeeper = process.stdout.readline().strip()
            deadline.cancel()
            assert zookeeper, f"HBase did not start: {log.read_text()}"
            yield HBase(zookeeper, directory / "root", process)
        finally:
            deadline.cancel()
            process.kill()
