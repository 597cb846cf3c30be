"""Scanners."""

import pytest
from Hbase_thrift import IllegalArgument, TScan
from Hbase_thrift import IOError as HBaseError

KEYS = [b"a", b"b", b"ba", b"bb", b"c", b"\xff\xff"]


@pytest.fixture(scope="module")
def loaded(server):
    connection = server.connect()
    connection.create_table("scans", {"f": {}, "g": {}})
    for stamp, columns in [(1, [b"f:x"]), (2, [b"f:x", b"f:y", b"g:z"])]:
        with connection.table("scans").batch(timestamp=stamp) as batch:
            for key in KEYS:
                batch.put(key, dict.fromkeys(columns, b"%d" % stamp))
    return b"scans"


@pytest.fixture
def table(connection, loaded):
    return connection.table(loaded)


def keys(table, **options):
    return [key for key, _ in table.scan(**options)]


def fetch(raw, scanner, count):
    return [result.row for result in raw.scannerGetList(scanner, count)]


def test_a_scan_includes_its_start_and_not_its_stop(table):
    assert keys(table) == keys(table, batch_size=1) == keys(table, batch_size=2**31 - 1) == KEYS
    assert keys(table, row_start=b"b", row_stop=b"c") == keys(table, row_prefix=b"b") == [b"b", b"ba", b"bb"]
    assert keys(table, row_prefix=b"\xff") == [b"\xff\xff"]
    assert keys(table, row_start=b"c", row_stop=b"b") == []
    assert keys(table, limit=3, batch_size=2) == KEYS[:3]


def test_a_scan_whose_start_equals_its_stop_returns_that_row(table, raw):
    assert (
        keys(table, row_start=b"b", row_stop=b"b") == keys(table, row_start=b"b", row_stop=b"b", reverse=True) == [b"b"]
    )
    assert [row.row for row in raw.scannerGetList(raw.scannerOpenWithStop(table.name, b"b", b"b", None, {}), 9)] == [
        b"b"
    ]


def test_a_reverse_scan_includes_its_start_and_not_its_stop(table):
    assert keys(table, reverse=True) == KEYS[::-1]
    assert keys(table, reverse=True, row_start=b"c", row_stop=b"b") == [b"c", b"bb", b"ba"]
    assert keys(table, reverse=True, row_stop=b"bb", limit=5) == [b"\xff\xff", b"c"]


def test_a_scan_chooses_columns_and_versions(table):
    assert list(table.scan(limit=1, columns=[b"g", b"f:y"])) == [(b"a", {b"f:y": b"2", b"g:z": b"2"})]
    assert list(table.scan(limit=1, timestamp=2, include_timestamp=True)) == [(b"a", {b"f:x": (b"1", 1)})]
    assert keys(table, timestamp=1) == []


def test_sorted_columns_take_the_place_of_the_map(table, raw):
    [(_, row)] = table.scan(limit=1, sorted_columns=True)
    assert list(row) == [b"f:x", b"f:y", b"g:z"]
    for sort in [True, False]:
        scanner = raw.scannerOpenWithScan(table.name, TScan(sortColumns=sort), {})
        [result] = raw.scannerGet(scanner)
        assert (result.columns is None, result.sortedColumns is None) == (sort, not sort)
        raw.scannerClose(scanner)


def test_scan_batching_cuts_rows_into_pieces(table):
    pieces = [(key, sorted(row)) for key, row in table.scan(scan_batching=2, batch_size=3)]
    assert pieces == [(key, columns) for key in KEYS for columns in ([b"f:x", b"f:y"], [b"g:z"])]


def test_the_calls_of_the_oldest_clients_scan_too(server, pair, table, raw):
    old = server.connect(compat="0.90", **pair).table(table.name)
    assert keys(old, row_start=b"bb") == KEYS[3:]
    assert list(old.scan(row_stop=b"b", columns=[b"g"])) == [(b"a", {b"g:z": b"2"})]
    assert list(old.scan(row_start=b"c", timestamp=2)) == [(key, {b"f:x": b"1"}) for key in KEYS[4:]]
    assert list(old.scan(row_start=b"b", row_stop=b"ba", timestamp=2)) == [(b"b", {b"f:x": b"1"})]
    scanner = raw.scannerOpenWithPrefix(table.name, b"b", [b"f:y"], {})
    found = [(result.row, list(result.columns)) for result in raw.scannerGetList(scanner, 9)]
    assert found == [(key, [b"f:y"]) for key in KEYS[1:4]]
    raw.scannerClose(scanner)


def test_a_scanner_outlives_its_connection_until_it_is_closed(server, table, raw):
    opener = server.connect()
    scanner = opener.client.scannerOpen(table.name, b"", None, {})
    assert fetch(opener.client, scanner, 2) == KEYS[:2]
    opener.close()
    assert fetch(raw, scanner, 0) == []
    assert fetch(raw, scanner, 9) == KEYS[2:]
    assert fetch(raw, scanner, 9) == fetch(raw, scanner, 9) == []
    with pytest.raises(IllegalArgument, match="negative"):
        fetch(raw, scanner, -1)
    raw.scannerClose(scanner)
    for call in [raw.scannerGet, raw.scannerClose]:
        with pytest.raises(IllegalArgument, match=f"no scanner {scanner}"):
            call(scanner)


def test_a_scan_of_an_unknown_family_fails_at_once(table, raw):
    with pytest.raises(HBaseError, match="no family 'h'"):
        raw.scannerOpen(table.name, b"", [b"h"], {})


def test_a_failed_scanner_never_looks_finished(server, name):
    server.command("table", "create", name, "--family", "f", "--split", "b", "--split", "c", "--split", "d")
    connection = server.connect()
    for key in [b"a", b"b", b"c", b"d"]:
        connection.table(name).put(key, {b"f:q": b"v"})
    scanner = connection.client.scannerOpen(name, b"", None, {})
    connection.disable_table(name)
    for _ in range(2):
        with pytest.raises(HBaseError, match="disabled"):
            fetch(connection.client, scanner, 9)
    connection.client.scannerClose(scanner)


def test_a_fetch_of_large_rows_stops_short_and_loses_none(server, name):
    connection = server.connect()
    connection.create_table(name, {"f": None})
    all_keys = [b"%d" % number for number in range(8)]
    for key in all_keys:
        connection.table(name).put(key, {b"f:q": bytes(10 << 20)})
    scanner = connection.client.scannerOpen(name, b"", None, {})
    assert [fetch(connection.client, scanner, 1000) for _ in range(3)] == [all_keys[:7], all_keys[7:], []]
    with pytest.raises(HBaseError, match="256 MiB: ask for fewer"):
        connection.table(name).rows(all_keys * 4)
    connection.client.scannerClose(scanner)
    connection.delete_table(name, disable=True)


def test_open_scanners_are_limited(gateway, loaded):
    connection = gateway.connect()
    raw = connection.client

    def open_empty():
        return raw.scannerOpenWithStop(loaded, b"z", b"a", None, {})

    scanners = {open_empty() for _ in range(1024)}
    assert len(scanners) == 1024
    with pytest.raises(HBaseError, match="limit of 1024 open scanners"):
        open_empty()
    raw.scannerClose(scanners.pop())
    assert open_empty() not in scanners


def test_finished_and_abandoned_scanners_block_nobody(gateway, loaded):
    connection = gateway.connect()
    careless = connection.client
    finished = []
    for _ in range(1030):
        finished.append(careless.scannerOpenWithPrefix(loaded, b"c", None, {}))
        assert fetch(careless, finished[-1], 9) == [b"c"]
    abandoned = [careless.scannerOpen(loaded, b"", None, {}) for _ in range(1024)]

    other = gateway.connect()
    assert [key for key, _ in other.table(loaded).scan()] == KEYS
    assert fetch(other.client, abandoned[-1], 9) == KEYS
    assert fetch(other.client, finished[0], 9) == []
    other.client.scannerClose(finished[0])


def test_scanners_with_large_filters_give_way_when_memory_is_short_and_small_ones_stay(tight_gateway, loaded):
    connection = tight_gateway.connect()
    raw = connection.client
    small, older, newer = (
        raw.scannerOpenWithScan(loaded, TScan(filterString=b"RowFilter(!=, 'binary:%s')" % (b"x" * length)), {})
        for length in [1, 60_000, 60_000]
    )
    with pytest.raises(IllegalArgument):
        fetch(raw, older, 1)
    assert fetch(raw, newer, 1) == fetch(raw, small, 1) == [b"a"]
    connection.close()


def test_a_gateway_without_memory_to_spare_returns_the_same_rows(server, tight_gateway, loaded, name):
    roomy, tight = server.connect(), tight_gateway.connect()
    for options in [{}, {"batch_size": 2}, {"scan_batching": 2, "batch_size": 1}, {"reverse": True, "batch_size": 4}]:
        assert list(tight.table(loaded).scan(**options)) == list(roomy.table(loaded).scan(**options))
    assert [key for key, _ in tight.table(loaded).scan(filter="PageFilter(3)", batch_size=1)] == KEYS[:3]
    with pytest.raises(HBaseError):
        tight.client.scannerOpen(loaded, b"", [b"missing"], {})

    tight.create_table(name, {"f": None})
    rows = [(key, {b"f:q": key * (5 << 20)}) for key in [b"a", b"b", b"c"]]
    for key, columns in rows:
        tight.table(name).put(key, columns)
    assert list(tight.table(name).scan(batch_size=2)) == rows
    assert tight.table(name).rows([key for key, _ in rows]) == rows
    tight.delete_table(name, disable=True)
