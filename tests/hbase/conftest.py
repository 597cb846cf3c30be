"""Starts the binary that TERRACE_BIN names, and a real HBase. Connects happybase in each of the four ways."""

import contextlib
import itertools
import os
import queue
import resource
import subprocess
import threading

import happybase
import pytest

from jvm import Java, real_hbase

HOST = "127.0.0.1"
TIMEOUT_SECONDS = 60
PAIRS = list(itertools.product(["buffered", "framed"], ["binary", "compact"]))
NUMBERS = itertools.count()

# The test of the connection limit needs more files than the usual 1,024, and so does the server that it starts.
_, MAX_FILES = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (min(MAX_FILES, 8192), MAX_FILES))


def binary():
    return os.environ.get("TERRACE_BIN") or pytest.exit("set TERRACE_BIN to the path of the terrace binary", 2)


class Server:
    """A running `terrace`, with the address that each of its roles has announced."""

    def __init__(self, arguments):
        self.process = subprocess.Popen([binary(), *arguments], stdout=subprocess.PIPE, text=True)
        self.addresses = {}
        self.lines = queue.Queue()
        threading.Thread(target=self.read, daemon=True).start()

    def read(self):
        with self.process.stdout as lines:
            for line in lines:
                self.lines.put(line)
        self.lines.put(None)

    def address(self, role):
        while role not in self.addresses:
            line = self.lines.get(timeout=TIMEOUT_SECONDS)
            assert line is not None, f"terrace ended before its {role} was ready"
            announcer, found, address = line.partition(": serving on ")
            if found:
                self.addresses[announcer.removeprefix("terrace ")] = address.split()[0]
        return self.addresses[role]

    @property
    def thrift(self):
        return HOST, int(self.address("gateway").rpartition(":")[2])

    def connect(self, **options):
        return happybase.Connection(*self.thrift, timeout=TIMEOUT_SECONDS * 1000, **options)

    def command(self, *arguments):
        line = [binary(), *arguments, "--addr", self.address("standalone")]
        return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True, timeout=TIMEOUT_SECONDS).stdout


@contextlib.contextmanager
def running(*arguments):
    server = Server(arguments)
    try:
        yield server
    finally:
        server.process.kill()
        server.process.wait()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    ports = [word for flag in ["--listen", "--http-listen", "--thrift-listen"] for word in (flag, f"{HOST}:0")]
    with running("standalone", "--data-dir", tmp_path_factory.mktemp("terrace"), *ports) as server:
        server.address("standalone")
        yield server


@pytest.fixture(scope="session")
def java(tmp_path_factory):
    return Java(tmp_path_factory.mktemp("classes"))


@pytest.fixture(scope="session")
def hbase(java, tmp_path_factory):
    """One real HBase for all tests, since it is slow to start. Each test uses tables of its own."""
    # Many small tables need few threads, and replication should notice new edits at once.
    settings = ["hbase.regionserver.handler.count=6", "replication.source.sleepforretries=100"]
    with real_hbase(java, tmp_path_factory.mktemp("hbase"), *settings) as hbase:
        yield hbase


@pytest.fixture
def gateway(server):
    """A gateway in a process of its own, for the tests that stop it or use up what it has."""
    with running("gateway", "--listen", f"{HOST}:0", "--addr", server.address("standalone")) as gateway:
        yield gateway


@pytest.fixture
def tight_gateway(server):
    """A gateway with so little memory that its scanners keep no page between fetches."""
    address = server.address("standalone")
    with running("gateway", "--listen", f"{HOST}:0", "--addr", address, "--set", "request.memory=1MiB") as gateway:
        yield gateway


@pytest.fixture(params=PAIRS, ids="-".join)
def pair(request):
    return dict(zip(["transport", "protocol"], request.param, strict=True))


@pytest.fixture
def connection(server, pair):
    with contextlib.closing(server.connect(**pair)) as connection:
        yield connection


@pytest.fixture
def raw(connection):
    """The generated Thrift client, for the calls that happybase does not wrap."""
    return connection.client


@pytest.fixture
def name():
    """A table name that nothing has used."""
    return b"t%d" % next(NUMBERS)


@pytest.fixture(scope="session")
def scratch(server):
    with contextlib.closing(server.connect()) as connection:
        connection.create_table("scratch", {"a": {}, "b": {"max_versions": 1}})
        yield connection.table("scratch")


@pytest.fixture
def table(connection, scratch):
    """An empty table. Its family `a` keeps three versions, and `b` one."""
    with scratch.batch() as batch:
        for key, _ in scratch.scan(filter="KeyOnlyFilter()"):
            batch.delete(key)
    return connection.table(scratch.name)
