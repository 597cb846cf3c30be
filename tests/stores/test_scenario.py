"""A table's whole life cycle, on each kind of store."""

import pytest

from processes import environment, until
from terrace import make_rows

PART_BYTES = 8 << 20


@pytest.mark.parametrize("kind", ["directory", "s3", "minio", "hdfs"])
def test_load_compact_crash_read_collect_and_back_up(kind, request, terrace):
    store = request.getfixturevalue(kind)
    server = store.url("live"), store.variables, "fast.capacity=1GiB", "collect.interval=1s"
    terrace.start(*server)
    terrace.run("table", "create", "t", "--family", "f,placement=slow,compression=none")
    rows = make_rows(1, range(4500), 4000)
    terrace.load("t", rows)
    terrace.run("flush", "t")
    flushed = store.sizes("live")
    newer = make_rows(2, range(0, 5000, 10), 4000)
    terrace.load("t", newer)
    terrace.run("delete", "t", "row000001")
    terrace.sink("t")
    unflushed = make_rows(3, range(0, 5000, 100), 100)
    terrace.load("t", unflushed)
    rows |= newer | unflushed
    del rows["row000001"]

    terrace.kill()
    terrace.start(*server)
    assert terrace.differences("t", rows) == []

    terrace.sink("t")
    until(lambda: sum(store.sizes("live").values()) == sum(terrace.tiers("t")), "only the files in use are left")
    kept = store.sizes("live")
    assert flushed and not flushed.keys() & kept.keys()
    assert max(kept.values()) > 2 * PART_BYTES

    terrace.run("snapshot", "create", "t", "monday")
    terrace.run("snapshot", "export", "monday", "--to", store.url("backup"))
    assert store.sizes("backup") == kept
    terrace.run("snapshot", "restore", "monday", "copy", "--from", store.url("backup"))
    assert terrace.differences("copy", rows) == []
    if kind in ["s3", "minio"]:
        assert any(item["ETag"].endswith('-3"') for item in store.objects("live")), "an upload in three parts"
        assert "Uploads" not in store.client.list_multipart_uploads(Bucket=store.BUCKET)


@pytest.mark.parametrize("kind", ["directory", "s3", "minio", "hdfs"])
def test_a_bulk_import_of_three_small_families(kind, request, terrace):
    store = request.getfixturevalue(kind)
    terrace.start(store.url("bulk"), store.variables)
    terrace.run("table", "create", "t", "--family", "f", "--family", "g", "--family", "h")
    values = make_rows(1, range(100), 20)
    rows = {key: {f"{family}:v": family + value for family in "fgh"} for key, value in values.items()}
    lines = "".join(",".join([key, *cells.values()]) + "\n" for key, cells in rows.items())
    bulk_import = "import", "t", "-", "--family", "f", "--bulk"
    terrace.run(*bulk_import, text="key,f:v,g:v,h:v\n" + lines, env=environment(**store.variables))

    found = {row["row"]: {cell["column"]: cell["value"] for cell in row["cells"]} for row in terrace.run("scan", "t")}
    assert found == rows
    assert [name.rpartition(".")[2] for name in store.sizes("bulk")] == ["sst"] * 3


def test_reads_from_hdfs_ask_the_namenode_once_for_a_file_and_again_when_its_blocks_have_moved(hdfs, terrace):
    terrace.start(hdfs.url("readers"), {}, "fast.capacity=0", "cache.size=0", "collect.interval=1s")
    terrace.run("table", "create", "t", "--family", "f,placement=slow,compression=none")
    rows = make_rows(1, range(200), 4000)
    terrace.load("t", rows)
    terrace.sink("t")
    until(lambda: len(hdfs.sizes("readers")) == 1, "only the compacted file is left")

    def read_rows():
        """Returns the reads from the store, and the calls to the NameNode."""

        def counts():
            return terrace.run("usage")[0]["tables"][0]["requests"]["reads"], hdfs.lookups("readers")

        before = counts()
        for key in list(rows)[::10]:
            assert terrace.run("get", "t", key)[0]["cells"][0]["value"] == rows[key]
        return [now - then for now, then in zip(counts(), before, strict=True)]

    reads, lookups = read_rows()
    assert reads >= 20 and lookups <= 2

    # A copy has new blocks, and the DataNode soon deletes the old ones.
    [name] = hdfs.sizes("readers")
    path = f"/readers/tables/{name.partition('-')[0]}/{name}"
    hdfs.run("fs.FsShell", "-cp", path, "/readers-copy")
    hdfs.run("fs.FsShell", "-cp", "-f", "/readers-copy", path)
    until(lambda: read_rows()[1] > 0, "the new blocks are looked up")
    assert read_rows()[1] == 0
