"""A table's whole life cycle, on each kind of store."""

import pytest

from processes import until
from terrace import make_rows

PART_BYTES = 8 << 20


@pytest.mark.parametrize("kind", ["directory", "s3", "hdfs"])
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
    if kind == "s3":
        assert any(item["ETag"].endswith('-3"') for item in store.objects("live")), "an upload in three parts"
        assert "Uploads" not in store.client.list_multipart_uploads(Bucket=store.BUCKET)


def test_the_remains_of_an_upload_to_hdfs_are_collected(hdfs, terrace):
    terrace.start(hdfs.url("remains"), {}, "collect.interval=1s")
    terrace.run("table", "create", "t", "--family", "f")
    terrace.run("put", "t", "row", "f:v", "value")
    terrace.run("flush", "t")
    [name] = hdfs.sizes("remains")
    table = name.partition("-")[0]
    hdfs.run("fs.FsShell", "-touchz", f"/remains/tables/{table}/.{table}-{1:032x}.sst.tmp.2")
    until(lambda: list(hdfs.sizes("remains")) == [name], "only the table's file is left")
