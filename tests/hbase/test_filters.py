"""Every filter, operator and comparator of the filter language."""

import pytest
from Hbase_thrift import IOError as HBaseError

# Row, column, timestamp, value.
CELLS = [
    (b"ann", b"f:age", 1, b"30"),
    (b"ann", b"f:city", 2, b"Oslo"),
    (b"ann", b"g:note", 2, b"it's"),
    (b"bob", b"f:age", 1, b"24"),
    (b"bob", b"f:age", 3, b"25"),
    (b"bob", b"f:city", 3, b"Rome"),
    (b"box", b"f:colour", 1, b"red"),
    (b"cy", b"f:age", 1, b"41"),
]
ANN, BOB, BOX, CY = "ann:age,city,note", "bob:age,city", "box:colour", "cy:age"

# Each filter, and the rows and qualifiers that pass it.
CASES = {
    "": f"{ANN} {BOB} {BOX} {CY}",
    "FirstKeyOnlyFilter()": "ann:age bob:age box:colour cy:age",
    "PrefixFilter('bo')": f"{BOB} {BOX}",
    "ColumnPrefixFilter('c')": "ann:city bob:city box:colour",
    "MultipleColumnPrefixFilter('n', 'co')": "ann:note box:colour",
    "ColumnCountGetFilter(2)": f"ann:age,city {BOB} {BOX} {CY}",
    "PageFilter(2)": f"{ANN} {BOB}",
    "ColumnPaginationFilter(1, 1)": "ann:city bob:city",
    "InclusiveStopFilter('box')": f"{ANN} {BOB} {BOX}",
    "TimestampsFilter(2, 3)": f"ann:city,note {BOB}",
    "RowFilter(<, 'binary:bob')": ANN,
    "RowFilter(<=, 'binary:bob')": f"{ANN} {BOB}",
    "RowFilter(=, 'binary:bob')": BOB,
    "RowFilter(!=, 'binaryprefix:bo')": f"{ANN} {CY}",
    "RowFilter(>, 'binaryprefix:bo')": CY,
    "RowFilter(>=, 'binary:box')": f"{BOX} {CY}",
    "RowFilter(=, 'regexstring:[xy]$')": f"{BOX} {CY}",
    "FamilyFilter(=, 'binary:g')": "ann:note",
    "QualifierFilter(>, 'binary:city')": "ann:note box:colour",
    "ValueFilter(=, 'substring:OM')": "bob:city",
    "ValueFilter(!=, 'regexstring:^[0-9]+$')": "ann:city,note bob:city box:colour",
    "ValueFilter(=, 'binary:it''s')": "ann:note",
    "ColumnRangeFilter('age', false, 'colour', true)": "ann:city bob:city box:colour",
    "ColumnRangeFilter('', true, 'city', false)": "ann:age bob:age cy:age",
    "SingleColumnValueFilter('f', 'age', >=, 'binary:30')": f"{ANN} {BOX} {CY}",
    "SingleColumnValueFilter('f', 'age', >=, 'binary:30', true, true)": f"{ANN} {CY}",
    "SingleColumnValueFilter('f', 'age', =, 'binary:24', true, true)": "",
    "SingleColumnValueFilter('f', 'age', =, 'binary:24', true, false)": BOB,
    "SingleColumnValueExcludeFilter('f', 'city', =, 'binary:Oslo', true, true)": "ann:age,note",
    "DependentColumnFilter('f', 'city')": f"ann:city,note {BOB}",
    "DependentColumnFilter('f', 'city', true)": "ann:note bob:age",
    "DependentColumnFilter('f', 'city', false, =, 'binary:Rome')": BOB,
    "ColumnValueFilter('f', 'age', >, 'binary:25')": "ann:age cy:age",
    "RowFilter(=, 'regexstringnocase:^BO')": f"{BOB} {BOX}",
    "RowFilter(=, 'regexstring:^(?!bo)')": f"{ANN} {CY}",
    "FuzzyRowFilter('?o', '10')": f"{BOB} {BOX}",
    "MultiRowRangeFilter('a', 'b', 'box', '')": f"{ANN} {BOX} {CY}",
    "ColumnPaginationFilter(1, 'b')": "ann:city bob:city box:colour",
    "SKIP QualifierFilter(!=, 'binary:city')": f"{BOX} {CY}",
    "WHILE RowFilter(!=, 'binary:box')": f"{ANN} {BOB}",
    "PrefixFilter('c') OR PrefixFilter('b') AND ColumnPrefixFilter('c')": f"bob:city {BOX} {CY}",
    "(PrefixFilter('c') OR PrefixFilter('b')) AND ColumnPrefixFilter('c')": f"bob:city {BOX}",
    "SKIP FamilyFilter(=, 'binary:f') AND ColumnPrefixFilter('a')": "bob:age cy:age",
}


@pytest.fixture(scope="module")
def loaded(server):
    connection = server.connect()
    connection.create_table("filters", {"f": {}, "g": {}})
    for key, column, stamp, value in CELLS:
        connection.table("filters").put(key, {column: value}, timestamp=stamp)
    return b"filters"


@pytest.fixture
def table(connection, loaded):
    return connection.table(loaded)


def passed(table, text, **options):
    rows = table.scan(filter=text, sorted_columns=True, **options)
    return b" ".join(key + b":" + b",".join(column[2:] for column in row) for key, row in rows).decode()


@pytest.mark.parametrize(("text", "expected"), CASES.items(), ids=list(CASES))
def test_a_filter_passes_what_it_should(table, text, expected):
    assert passed(table, text) == expected


def test_key_only_drops_values_or_gives_their_lengths(table):
    assert dict(table.scan(row_prefix=b"box", filter="KeyOnlyFilter()")) == {b"box": {b"f:colour": b""}}
    assert dict(table.scan(row_prefix=b"box", filter="KeyOnlyFilter(true)")) == {b"box": {b"f:colour": b"\0\0\0\3"}}


def test_filters_follow_a_reverse_scan(table):
    assert passed(table, "InclusiveStopFilter('bob')", reverse=True) == f"{CY} {BOX} {BOB}"
    assert passed(table, "PrefixFilter('bo')", reverse=True) == f"{BOX} {BOB}"


def test_a_filter_may_hold_any_bytes(table):
    assert passed(table, b"RowFilter(<, 'binary:b\x00\xff')") == ANN


def test_regular_expressions_have_the_meaning_of_java(connection, name):
    connection.create_table(name, {"f": {}})
    table, hashed, accented = connection.table(name), b"0123456789abcdef" * 2 + b"_7", "é_u".encode()
    for key in [b"\x80\x81_u", b"line\n", hashed, accented]:
        table.put(key, {b"f:q": b"1"})
    for pattern, keys in [
        ("^.*_u$", [b"\x80\x81_u", accented]),
        (r"^\w{32}_", [hashed]),
        (r"^\w+$", [hashed, b"line\n"]),
        (r"\Q_\E(?<=f_)\p{Digit}", [hashed]),
        (r"(?-u)^\x80", [b"\x80\x81_u"]),
    ]:
        assert [key for key, _ in table.scan(filter=f"RowFilter(=, 'regexstring:{pattern}')")] == keys, pattern


def test_the_deepest_pattern_does_not_overflow_a_stack(table):
    assert passed(table, f"RowFilter(=, 'regexstring:a{'*' * 249}')") == CASES[""]


def test_a_bad_filter_is_refused_with_its_place(table):
    for text, cause in [
        ("PrefixFilter('a') AND FuzzyFilter()", "position 23.*no filter named .*FuzzyFilter"),
        ("RowFilter(<, 'substring:a')", "only = and !="),
        ("(" * 100, "64 levels"),
    ]:
        with pytest.raises(HBaseError, match=cause):
            passed(table, text)
