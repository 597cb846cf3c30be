"""Reads and writes of single rows and of batches."""

import struct
import time
from concurrent.futures import ThreadPoolExecutor

import happybase
import pytest
from Hbase_thrift import BatchMutation, IllegalArgument, Mutation, TAppend, TIncrement
from Hbase_thrift import IOError as HBaseError


def put(column, value):
    return Mutation(column=column, value=value)


def delete(column):
    return Mutation(isDelete=True, column=column)


def values(cells):
    return [cell.value for cell in cells]


def plain(results):
    return [(result.row, {column: cell.value for column, cell in result.columns.items()}) for result in results]


def test_any_bytes_are_keys_qualifiers_and_values(table):
    every = bytes(range(256))
    data = {b"a:" + every: every, b"a:": b"empty qualifier", b"a:x:y": b"colon", b"b:empty": b""}
    table.put(every, data, wal=False)
    assert table.row(every) == data
    assert table.row(b"missing") == {}


def test_columns_choose_a_family_or_one_qualifier(table):
    table.put(b"r", {b"a:": b"0", b"a:x": b"1", b"a:xy": b"2", b"b:x": b"3"})
    assert table.row(b"r", [b"a"]) == {b"a:": b"0", b"a:x": b"1", b"a:xy": b"2"}
    assert table.row(b"r", [b"a:"]) == {b"a:": b"0"}
    assert table.row(b"r", [b"b", b"a:x", b"b:x"]) == {b"a:x": b"1", b"b:x": b"3"}
    assert table.row(b"r", [b"a:none"]) == {}
    assert len(table.row(b"r", [])) == 4


def test_the_server_stamps_cells_in_milliseconds(table):
    before = int(time.time() * 1000)
    table.put(b"r", {b"a:x": b"v"})
    table.put(b"r", {b"a:y": b"v"}, timestamp=2**63 - 1)
    stamps = [stamp for _, stamp in table.row(b"r", include_timestamp=True).values()]
    assert len(stamps) == 2
    assert all(abs(stamp - before) < 600_000 for stamp in stamps)


def test_a_read_sees_the_versions_before_its_timestamp(table):
    for stamp, value in [(3, b"three"), (1, b"one"), (4, b"lost"), (2, b"two"), (4, b"four")]:
        table.put(b"r", {b"a:x": value, b"b:x": value}, timestamp=stamp)
    assert table.cells(b"r", b"a:x", include_timestamp=True) == [(b"four", 4), (b"three", 3), (b"two", 2)]
    assert table.cells(b"r", b"a:x", versions=2) == [b"four", b"three"]
    assert table.cells(b"r", b"a:x", versions=1, timestamp=4) == [b"three"]
    assert table.cells(b"r", b"b:x") == [b"four"]
    assert table.row(b"r", timestamp=4) == {b"a:x": b"three"}
    assert table.rows([b"r"], timestamp=3, include_timestamp=True) == [(b"r", {b"a:x": (b"two", 2)})]
    assert table.row(b"r", timestamp=2) == table.row(b"r", timestamp=0) == {}


def test_a_delete_removes_the_versions_up_to_its_timestamp(table):
    for stamp in [1, 2, 3]:
        table.put(b"r", {b"a:x": b"%d" % stamp, b"a:y": b"%d" % stamp, b"b:z": b"z"}, timestamp=stamp)
    table.delete(b"r", [b"a:x"], timestamp=2)
    table.delete(b"r", timestamp=1)
    assert (table.cells(b"r", b"a:x"), table.cells(b"r", b"a:y")) == ([b"3"], [b"3", b"2"])
    table.delete(b"r", [b"a:y", b"a:"])
    assert table.row(b"r") == {b"a:x": b"3", b"b:z": b"z"}
    table.delete(b"r", [b"a"])
    assert table.row(b"r") == {b"b:z": b"z"}
    table.delete(b"r")
    assert table.row(b"r") == {}
    table.put(b"r", {b"a:x": b"back"}, timestamp=1)
    assert table.row(b"r") == {b"a:x": b"back"}


def test_cells_expire_seconds_after_their_timestamps(connection, name):
    connection.create_table(name, {"f": {"time_to_live": 3600}})
    table, now = connection.table(name), int(time.time() * 1000)
    table.put(b"r", {b"f:old": b"v"}, timestamp=now - 4_000_000)
    table.put(b"r", {b"f:new": b"v"}, timestamp=now - 3_000_000)
    assert table.row(b"r") == {b"f:new": b"v"}


def test_many_rows_come_back_in_the_order_asked_without_the_missing(table):
    with table.batch(batch_size=250) as batch:
        for number in range(0, 1200, 2):
            batch.put(b"%04d" % number, {b"a:n": b"%d" % number, b"b:n": b""})
    asked = [*range(1199, -1, -1), 0]
    found = table.rows([b"%04d" % number for number in asked], [b"a"])
    assert found == [(b"%04d" % number, {b"a:n": b"%d" % number}) for number in asked if number % 2 == 0]


def test_a_failed_transaction_sends_nothing(table):
    with pytest.raises(KeyError), table.batch(transaction=True) as batch:
        batch.put(b"r", {b"a:x": b"v"})
        raise KeyError
    assert table.row(b"r") == {}


def test_a_batch_deletes_last_and_a_single_row_deletes_first(table, raw):
    changes = [delete(b"a:x"), put(b"a:x", b"1"), put(b"a:y", b"2"), delete(b"a:y"), put(b"b:z", None)]
    raw.mutateRow(table.name, b"one", changes, {})
    raw.mutateRowTs(table.name, b"stamped", changes, 5, {b"attribute": b"ignored"})
    raw.mutateRows(table.name, [BatchMutation(b"many", changes), BatchMutation(b"nothing", [])], {})
    raw.mutateRowsTs(table.name, [BatchMutation(b"apart", [change]) for change in changes], 5, {})
    raw.mutateRow(table.name, b"nothing", [], {})
    assert dict(table.scan()) == {
        b"one": {b"a:x": b"1", b"a:y": b"2", b"b:z": b""},
        b"stamped": {b"a:x": b"1", b"a:y": b"2", b"b:z": b""},
        b"many": {b"b:z": b""},
        b"apart": {b"b:z": b""},
    }
    assert table.cells(b"stamped", b"a:x", include_timestamp=True) == [(b"1", 5)]


def test_a_bad_write_names_its_cause_and_leaves_its_row_alone(table):
    for error, cause, key, data, stamp in [
        (IllegalArgument, "names no qualifier", b"r", {b"a": b"v"}, None),
        (IllegalArgument, "row key is empty", b"", {}, None),
        (IllegalArgument, "32767", b"r" * 32768, {}, None),
        (IllegalArgument, "negative", b"r", {}, -1),
        (IllegalArgument, "10 MiB", b"r", {b"a:big": bytes(10 * 2**20 + 1)}, None),
        (HBaseError, "no family 'c'", b"r", {b"c:x": b"v"}, None),
    ]:
        with pytest.raises(error, match=cause):
            table.put(key, {b"a:fine": b"v", **data}, timestamp=stamp)
    assert list(table.scan()) == []


def test_a_malformed_row_stops_its_whole_batch(table, raw):
    with pytest.raises(IllegalArgument):
        raw.mutateRows(table.name, [BatchMutation(key, [put(b"a:x", b"v")]) for key in [b"fine", b""]], {})
    assert list(table.scan()) == []


def test_calls_that_declare_no_illegal_argument_raise_io_error(table, raw):
    for cause, call in [
        ("row key is empty", lambda: table.row(b"")),
        ("no family 'c'", lambda: table.row(b"r", [b"c"])),
        ("negative", lambda: table.row(b"r", timestamp=-5)),
        ("at least 1 version", lambda: raw.getVer(table.name, b"r", b"a:x", -1, {})),
        ("row key is empty", lambda: raw.deleteAllRow(table.name, b"", {})),
        ("the row is missing", lambda: raw.deleteAllRow(table.name, None, {})),
    ]:
        with pytest.raises(HBaseError, match=cause):
            call()


def test_the_largest_value_makes_the_round_trip(server, scratch):
    table, value = server.connect().table(scratch.name), bytes(range(256)) * (10 * 2**12)
    table.put(b"large", {b"b:x": value})
    assert table.row(b"large") == {b"b:x": value}
    table.delete(b"large")


def test_counters_are_signed_big_endian_numbers(table):
    assert table.counter_get(b"r", b"a:n") == 0
    assert table.counter_inc(b"r", b"a:n") == 1
    assert table.counter_dec(b"r", b"a:n", 2**40) == 1 - 2**40
    assert table.row(b"r") == {b"a:n": struct.pack(">q", 1 - 2**40)}
    table.counter_set(b"r", b"a:", 41)
    assert table.counter_inc(b"r", b"a") == 42
    table.put(b"r", {b"a:text": b"12"})
    with pytest.raises(HBaseError, match="8"):
        table.counter_inc(b"r", b"a:text")
    assert table.row(b"r", [b"a:text"]) == {b"a:text": b"12"}


def test_a_pool_of_connections_loses_no_increment(server, table, pair):
    pool = happybase.ConnectionPool(3, host=server.thrift[0], port=server.thrift[1], **pair)

    def increment(_):
        with pool.connection() as connection:
            return connection.table(table.name).counter_inc(b"r", b"a:n")

    with ThreadPoolExecutor(6) as threads:
        assert sorted(threads.map(increment, range(60))) == list(range(1, 61))


def test_increments_go_to_many_rows_and_tables(connection, table, raw, name):
    connection.create_table(name, {"f": None})
    raw.increment(TIncrement(table.name, b"r", b"a:n", 5))
    raw.incrementRows([])
    raw.incrementRows([TIncrement(table.name, b"r", b"a:n", 2), TIncrement(name, b"r", b"f:n", -3)] * 2)
    assert table.counter_get(b"r", b"a:n") == 9
    assert connection.table(name).counter_get(b"r", b"f:n") == -6
    with pytest.raises(HBaseError, match="missing"):
        raw.incrementRows([TIncrement(b"missing", b"r", b"f:n", 1)])


def test_append_returns_the_new_values_in_column_order(table, raw):
    table.put(b"r", {b"b:x": b"hello"})
    assert values(raw.append(TAppend(table.name, b"r", [b"b:x", b"a:new"], [b" you", b"hi"]))) == [b"hi", b"hello you"]
    with pytest.raises(HBaseError, match="2 columns and 1 values"):
        raw.append(TAppend(table.name, b"r", [b"b:x", b"a:new"], [b"!"]))
    assert table.row(b"r") == {b"a:new": b"hi", b"b:x": b"hello you"}


def test_check_and_put_takes_no_value_to_mean_missing_or_empty(table, raw):
    def swap(expected, value):
        return raw.checkAndPut(table.name, b"r", b"a:lock", expected, put(b"a:lock", value), {})

    assert not swap(b"x", b"never")
    assert swap(b"", b"first")
    assert not swap(None, b"never")
    assert not swap(b"x", b"never")
    assert swap(b"first", b"")
    assert swap(None, b"last")
    with pytest.raises(IllegalArgument, match="cannot delete"):
        raw.checkAndPut(table.name, b"r", b"a:lock", b"last", delete(b"a:lock"), {})
    assert table.row(b"r") == {b"a:lock": b"last"}


def test_the_reads_that_happybase_does_not_wrap(table, raw):
    table.put(b"r", {b"a:x": b"old"}, timestamp=1)
    table.put(b"r", {b"a:x": b"new", b"a:y": b"y"}, timestamp=2)
    table.put(b"s", {b"b:x": b"s"}, timestamp=2)
    old, new = (b"r", {b"a:x": b"old"}), (b"r", {b"a:x": b"new", b"a:y": b"y"})
    assert values(raw.get(table.name, b"r", b"a:x", {})) == [b"new"]
    assert values(raw.get(table.name, b"r", b"a", {})) == [b"new", b"y"]
    assert raw.get(table.name, b"q", b"a", {}) == raw.getRow(table.name, b"q", {}) == []
    assert plain(raw.getRow(table.name, b"r", None)) == [new]
    assert plain(raw.getRowTs(table.name, b"r", 2, {})) == [old]
    assert plain(raw.getRows(table.name, [b"s", b"q", b"r"], {})) == [(b"s", {b"b:x": b"s"}), new]
    assert plain(raw.getRowsTs(table.name, [b"s", b"r"], 2, {})) == [old]
    assert values(raw.getRowOrBefore(table.name, b"r", b"a")) == [b"new", b"y"]
    assert values(raw.getRowOrBefore(table.name, b"z", b"a:")) == [b"new", b"y"]
    assert raw.getRowOrBefore(table.name, b"q", b"a") == raw.getRowOrBefore(table.name, b"", b"a") == []


def test_the_deletes_that_happybase_does_not_wrap(table, raw):
    for stamp in [1, 2, 3]:
        table.put(b"r", {b"a:x": b"%d" % stamp, b"a:y": b"%d" % stamp, b"b:z": b"z"}, timestamp=stamp)
    raw.deleteAllRowTs(table.name, b"r", 1, {})
    raw.deleteAllTs(table.name, b"r", b"a:x", 2, {})
    assert (table.cells(b"r", b"a:x"), table.cells(b"r", b"a:y")) == ([b"3"], [b"3", b"2"])
    raw.deleteAll(table.name, b"r", b"a:y", {})
    assert table.row(b"r") == {b"a:x": b"3", b"b:z": b"z"}
    raw.deleteAll(table.name, b"r", b"a", {})
    assert table.row(b"r") == {b"b:z": b"z"}
    raw.deleteAllRow(table.name, b"r", {})
    assert table.row(b"r") == {}
