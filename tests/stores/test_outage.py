"""The store fails, hangs, cuts its replies short or hides behind a proxy's 404, and then comes back."""

import contextlib
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from processes import until
from proxy import Proxy
from terrace import make_rows

MEMTABLE_BYTES = 2 << 20
VALUE_BYTES = 100_000


@pytest.mark.parametrize("fault", ["fail", "lost", "hang", "cut"])
def test_an_outage_loses_nothing_and_needs_no_restart(fault, request, s3, terrace):
    with contextlib.closing(Proxy(s3.port)) as proxy:
        variables = {"AWS_ENDPOINT_URL": f"http://{proxy.address}"}
        terrace.start(s3.url(fault), variables, f"memtable.size={MEMTABLE_BYTES}", "collect.interval=1s")
        rows = make_rows(1, range(200), 1000)
        for table, placement in [("near", "fast"), ("far", "slow"), ("busy", "auto")]:
            terrace.run("table", "create", table, "--family", f"f,placement={placement},compression=none")
        for table in ["near", "far"]:
            terrace.load(table, rows)
        terrace.run("flush", "near")
        terrace.sink("far")
        # So that the reads below come from files, not from a cache.
        terrace.kill()
        terrace.start(s3.url(fault), variables, f"memtable.size={MEMTABLE_BYTES}", "collect.interval=1s")

        proxy.fault = fault
        end = time.monotonic() + request.config.getoption("--outage-seconds")
        written = {}
        for number in itertools.count():
            [(key, value)] = make_rows(number, [number], VALUE_BYTES).items()
            put = terrace.attempt("put", "busy", key, "f:v", value, seconds=4)
            if put.returncode != 0:
                break
            written[key] = value
            assert len(written) * VALUE_BYTES < 2 * MEMTABLE_BYTES, "writes are never refused"
        assert len(written) * VALUE_BYTES > MEMTABLE_BYTES / 4
        assert "faster than it can be flushed" in put.stderr

        while True:
            assert terrace.differences("near", rows) == []
            assert terrace.differences("busy", written) == []
            read = terrace.attempt("get", "far", "row000100", seconds=2)
            assert read.returncode == 1 and not any(word in read.stderr for word in ["damaged", "cut short", "missing"])
            if time.monotonic() > end:
                break

        proxy.fault = None
        more = make_rows(2, range(1000, 1030), VALUE_BYTES)
        terrace.load("busy", more)
        terrace.run("flush", "busy")
        terrace.run("compact", "busy")
        assert terrace.differences("busy", written | more) == []
        assert terrace.differences("far", rows) == []
        assert terrace.process.poll() is None


def test_a_dead_connection_to_the_namenode_is_replaced(hdfs, terrace):
    with contextlib.closing(Proxy(hdfs.port)) as proxy:
        terrace.start(f"hdfs://{proxy.address}/dead-connection", {})
        terrace.run("table", "create", "t", "--family", "f")
        terrace.run("put", "t", "row", "f:v", "value")
        proxy.fault = "hang"
        with ThreadPoolExecutor() as pool:
            flush = pool.submit(terrace.run, "flush", "t")
            until(proxy.struck.is_set, "a request hangs")
            proxy.fault = None
            flush.result()
        assert hdfs.sizes("dead-connection")
