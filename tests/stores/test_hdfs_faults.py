"""HDFS loses a DataNode or a NameNode, and the server goes on."""

import contextlib

import pytest

from hadoop import DATANODES, write_settings
from processes import HOST, until
from proxy import Proxy
from terrace import make_rows

# Every read of a slow file goes to the store, and the fast tier has room for large files.
UNCACHED = "fast.capacity=1GiB", "cache.size=0"


@pytest.mark.parametrize("fault", ["frozen", "dead"])
def test_writes_and_reads_go_on_without_one_of_three_datanodes(fault, hdfs, terrace):
    server = hdfs.url(fault), {}, *UNCACHED
    terrace.start(*server)
    terrace.run("table", "create", "t", "--family", "f,placement=slow,compression=none")
    rows = make_rows(1, range(100), 1000)
    terrace.load("t", rows)
    terrace.sink("t")

    with hdfs.without_a_datanode(fault):
        # The last file is large enough to be written in parts.
        for seed, count in enumerate([1, 1, 1, 100]):
            more = make_rows(seed, range(1000 * (seed + 1), 1000 * (seed + 1) + count), 100_000)
            terrace.load("t", more)
            terrace.run("flush", "t")
            rows |= more
        terrace.sink("t")
        until(lambda: "a DataNode has failed a write" in terrace.log(), "the server warns")
        terrace.kill()
        terrace.start(*server)
        assert terrace.differences("t", rows) == []
        files = hdfs.files(fault)
        assert {files[name][0] for name in files if not name.startswith(".")} == {DATANODES}
        assert max(size for _, size in files.values()) > 8 << 20


def test_a_silent_first_namenode_is_left_also_after_a_restart(hdfs, terrace, tmp_path):
    """Both addresses lead to the one NameNode, the first through a proxy that falls silent."""
    with contextlib.closing(Proxy(hdfs.port)) as proxy:
        settings = {
            "dfs.ha.namenodes.service": "first,second",
            "dfs.namenode.rpc-address.service.first": proxy.address,
            "dfs.namenode.rpc-address.service.second": f"{HOST}:{hdfs.port}",
        }
        write_settings(tmp_path / "hdfs-site.xml", settings)
        server = "hdfs://service/silent", {"HADOOP_CONF_DIR": str(tmp_path)}, *UNCACHED
        terrace.start(*server)
        terrace.run("table", "create", "t", "--family", "f,placement=slow")
        rows = make_rows(1, range(10), 100)
        terrace.load("t", rows)
        proxy.fault = "hang"
        terrace.run("flush", "t")
        until(lambda: "is silent" in terrace.log(), "the server warns")

        terrace.kill()
        proxy.struck.clear()
        terrace.start(*server)
        assert proxy.struck.is_set()
        terrace.sink("t")
        assert terrace.differences("t", rows) == []


def test_the_remains_of_interrupted_writes_are_collected(hdfs, terrace):
    terrace.start(hdfs.url("remains"), {}, "collect.interval=1s")
    terrace.run("table", "create", "t", "--family", "f")
    terrace.run("put", "t", "row", "f:v", "value")
    terrace.run("flush", "t")
    [name] = hdfs.sizes("remains")
    table = name.partition("-")[0]
    remains = [
        f"/remains/tables/{table}/.{table}-{1:032x}.sst.tmp.4000000000",
        f"/remains/checkpoints/regions/.{table}-2-99.tmp.1",
        "/remains/checkpoints/catalog/.99.tmp.7",
        "/remains/nodes/.0000000000000abc.tmp.2",
    ]
    # The server may not have written its first checkpoints yet.
    hdfs.run("fs.FsShell", "-mkdir", "-p", *(path.rpartition("/")[0] for path in remains))
    hdfs.run("fs.FsShell", "-touchz", *remains)
    until(lambda: all(map(hdfs.has_deleted, remains)), "the remains are deleted")
    assert list(hdfs.sizes("remains")) == [name]
