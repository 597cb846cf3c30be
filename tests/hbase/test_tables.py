"""Creating, describing, disabling and deleting tables."""

import io
import json
import time

import pytest
import thriftpy2
from Hbase_thrift import AlreadyExists, ColumnDescriptor, IllegalArgument
from Hbase_thrift import IOError as HBaseError
from thriftpy2.thrift import TApplicationException, TClient

# What HBase 2 added to the service after happybase took its copy, and one call that it never had.
NEWER = thriftpy2.load_fp(
    io.StringIO("""
        exception Failure { 1: string message, 2: bool canRetry }
        struct Access { 1: string username }
        service Newer {
            map<binary, bool> getTableNamesWithIsTableEnabled() throws (1: Failure failure)
            i32 getThriftServerType()
            binary getClusterId()
            bool grant(1: Access access) throws (1: Failure failure)
            bool revoke(1: Access access) throws (1: Failure failure)
            void makeTea(1: double litres, 2: set<i16> cups)
        }"""),
    "newer_thrift",
)


@pytest.fixture
def newer(connection):
    return TClient(NEWER.Newer, connection.client._iprot)


def test_a_table_is_created_disabled_enabled_and_deleted(connection, newer, name):
    connection.create_table(name, {"f": None})
    table = connection.table(name)
    table.put(b"r", {b"f:q": b"v"})
    assert name in connection.tables()
    assert connection.is_table_enabled(name)
    assert newer.getTableNamesWithIsTableEnabled()[name] is True
    with pytest.raises(AlreadyExists):
        connection.create_table(name, {"g": None})
    with pytest.raises(HBaseError, match="disable it"):
        connection.delete_table(name)
    with pytest.raises(HBaseError, match="already enabled"):
        connection.enable_table(name)

    connection.disable_table(name)
    assert not connection.is_table_enabled(name)
    assert newer.getTableNamesWithIsTableEnabled()[name] is False
    for refused in [
        lambda: table.row(b"r"),
        lambda: table.put(b"r", {b"f:q": b"w"}),
        lambda: list(table.scan()),
        lambda: connection.compact_table(name),
        lambda: connection.disable_table(name),
    ]:
        with pytest.raises(HBaseError, match="disabled"):
            refused()

    connection.enable_table(name)
    assert table.row(b"r") == {b"f:q": b"v"}
    connection.delete_table(name, disable=True)
    assert name not in connection.tables()

    connection.create_table(name, {"f": None})
    assert table.row(b"r") == {}


def test_family_settings_read_back(connection, name):
    families = {
        "plain": {},
        "tuned:": {"max_versions": 7, "time_to_live": 3600, "compression": "SNAPPY", "in_memory": True},
        "tight": {"time_to_live": 0, "compression": "gz", "bloom_filter_type": "ROWCOL", "block_cache_enabled": True},
    }
    connection.create_table(name, families)
    settings = ["name", "max_versions", "time_to_live", "compression", "in_memory"]
    found = {family: [all_[key] for key in settings] for family, all_ in connection.table(name).families().items()}
    assert found == {
        b"plain": [b"plain:", 3, 2**31 - 1, b"NONE", False],
        b"tuned": [b"tuned:", 7, 3600, b"LZ4", True],
        b"tight": [b"tight:", 3, 2**31 - 1, b"ZSTD", False],
    }


def test_a_bad_table_is_refused_and_not_created(connection, raw, name):
    for families, cause in [
        ([], "at least one family"),
        ([ColumnDescriptor(b":")], "cannot be empty"),
        ([ColumnDescriptor(b"f:"), ColumnDescriptor(b"f")], "twice"),
        ([ColumnDescriptor(b"f:", maxVersions=-1)], "at least 1"),
        ([ColumnDescriptor(b"f:", compression="zip")], "unknown compression 'zip'"),
        ([ColumnDescriptor(b"\xff:")], "UTF-8"),
    ]:
        with pytest.raises(IllegalArgument, match=cause):
            raw.createTable(name, families)
    with pytest.raises(IllegalArgument, match="no table name"):
        connection.create_table("a table", {"f": None})
    assert name not in connection.tables()


def test_a_missing_table_is_an_error_and_has_no_regions(connection):
    table = connection.table("missing")
    for call in [
        table.families,
        lambda: table.row(b"r"),
        lambda: table.rows([b"r"]),
        lambda: table.put(b"r", {b"f:q": b"v"}),
        lambda: table.counter_inc(b"r", b"f:q"),
        lambda: list(table.scan()),
        lambda: connection.is_table_enabled("missing"),
        lambda: connection.enable_table("missing"),
        lambda: connection.disable_table("missing"),
        lambda: connection.delete_table("missing"),
        lambda: connection.compact_table("missing"),
    ]:
        with pytest.raises(HBaseError, match="missing"):
            call()
    assert table.regions() == []


def test_prefixes_and_namespaces_name_tables(server, connection, pair, name):
    prefixed = server.connect(table_prefix=name, table_prefix_separator=":", **pair)
    prefixed.create_table("inner", {"f": None})
    assert prefixed.tables() == [b"inner"]
    prefixed.table("inner").put(b"r", {b"f:q": b"v"})
    assert connection.table(name + b":inner").row(b"r") == {b"f:q": b"v"}
    assert prefixed.table(name + b":inner", use_prefix=False).row(b"r") == {b"f:q": b"v"}

    connection.create_table(b"default:" + name, {"f": None})
    assert name in connection.tables()


def test_regions_are_listed_found_and_crossed(server, connection, raw, name):
    server.command("table", "create", name, "--family", "f", "--split", "g", "--split", "p,q")
    table = connection.table(name)
    regions = table.regions()
    assert [(region["start_key"], region["end_key"]) for region in regions] == [
        (b"", b"g"),
        (b"g", b"p,q"),
        (b"p,q", b""),
    ]
    for region in regions:
        assert f"{region['server_name'].decode()}:{region['port']}" == server.address("standalone")
        assert raw.getRegionInfo(region["name"]).id == region["id"]
    assert raw.getRegionInfo(name + b",h,99999999999999").id == regions[1]["id"]
    with pytest.raises(HBaseError, match="TABLE,ROW,ID"):
        raw.getRegionInfo(b"h")

    keys = [b"a", b"g", b"h", b"z"]
    with table.batch() as batch:
        for key in keys:
            batch.put(key, {b"f:q": key})
    assert [key for key, _ in table.scan(batch_size=3)] == keys
    assert [key for key, _ in table.scan(reverse=True)] == keys[::-1]
    assert [key for key, _ in table.scan(filter="PageFilter(3)")] == keys[:3]
    assert [key for key, _ in table.rows(keys[::-1])] == keys[::-1]


@pytest.mark.parametrize("major", [False, True])
def test_a_compaction_by_table_or_region_name_writes_files(server, connection, name, major):
    connection.create_table(name, {"f": None})
    table = connection.table(name)
    table.put(b"r", {b"f:q": b"v"})
    connection.compact_table(table.regions()[0]["name"] if major else name, major=major)
    deadline = time.monotonic() + 60
    while json.loads(server.command("region", "list", name, "--json"))["fast_bytes"] == 0:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert table.row(b"r") == {b"f:q": b"v"}


def test_newer_calls_answer_and_unknown_ones_leave_the_connection_usable(server, newer):
    assert newer.getThriftServerType() == 1
    assert newer.getClusterId().decode() == json.loads(server.command("status", "--json"))["cluster_id"]
    for call in [newer.grant, newer.revoke]:
        with pytest.raises(NEWER.Failure, match="no access control") as raised:
            call(NEWER.Access("ada"))
        assert raised.value.canRetry is False
    with pytest.raises(TApplicationException) as raised:
        newer.makeTea(0.5, {1, 2})
    assert raised.value.type == TApplicationException.UNKNOWN_METHOD
    assert b"'makeTea'" in raised.value.message
    assert newer.getThriftServerType() == 1
