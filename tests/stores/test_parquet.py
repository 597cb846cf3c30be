"""DuckDB, pyarrow and pandas write Parquet, Terrace imports and exports it, and they read it back equal."""

import datetime
import json
import random
import shlex
import struct
import uuid
from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from processes import environment
from terrace import Terrace

MOMENT = datetime.datetime.fromisoformat("2026-03-01T12:30:45.123456")
BEFORE_1970 = datetime.datetime.fromisoformat("1901-12-31T23:59:59.999999")


class Files:
    """A server, and a new table `self.table` of three regions for each test."""

    def __init__(self, server, root):
        self.server, self.root, self.table = server, root, root.name
        self.run = server.run
        self.run("table", "create", self.table, "--family", "f", "--split", "k2", "--split", "k6")

    def attempt(self, command, *arguments, **options):
        return self.server.attempt(command, self.table, *map(str, arguments), **options)

    def notes(self, *arguments, **options):
        done = self.attempt(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return done.stderr

    def error(self, *arguments, **options):
        done = self.attempt(*arguments, **options)
        assert done.returncode == 1, done.stderr
        return done.stderr

    def write(self, table, name="in.parquet", **options):
        pq.write_table(table, self.root / name, **options)
        return self.root / name

    def load(self, *arguments):
        """Imports, and returns the options with which the import says that the values are read."""
        _, _, rest = self.notes("import", *arguments).partition("read them with ")
        return shlex.split(rest.partition("\n")[0])

    def round_trip(self, path, *arguments):
        self.notes("export", self.root / "out.parquet", *self.load(path, *arguments))
        return self.root / "out.parquet"

    def rows(self, *arguments):
        rows = self.run("scan", self.table, *arguments)
        return {row["row"]: {cell["column"][2:]: cell["value"] for cell in row["cells"]} for row in rows}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Terrace(tmp_path_factory.mktemp("server"))
    try:
        server.start(str(server.root / "store"), {})
        yield server
    finally:
        server.kill()


@pytest.fixture
def files(server, tmp_path):
    return Files(server, tmp_path)


@pytest.fixture
def duck():
    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as connection:
        yield connection


def every_type():
    columns = {
        "binary": (pa.binary(), b"\x00\xff", b""),
        "bool": (pa.bool_(), True, False),
        "date": (pa.date32(), MOMENT.date(), BEFORE_1970.date()),
        "decimal": (pa.decimal128(9, 2), Decimal("-1.28"), Decimal("9999999.99")),
        "decimal_long": (pa.decimal128(38, 10), Decimal("-" + "9" * 28 + "." + "9" * 10), Decimal(0)),
        "float32": (pa.float32(), 1.5, float("-inf")),
        "float64": (pa.float64(), 0.1, -0.0),
        "int16": (pa.int16(), -(2**15), 0x4142),
        "int32": (pa.int32(), -(2**31), 7),
        "int64": (pa.int64(), -(2**63), 2**63 - 1),
        "int8": (pa.int8(), -128, 65),
        "naive": (pa.timestamp("us"), MOMENT, BEFORE_1970),
        "nanos": (pa.timestamp("ns"), 1_700_000_000_123_456_789, -1),
        "string": (pa.string(), "Zoë\n\x00\\x41", ""),
        "uint64": (pa.uint64(), 2**64 - 1, 0),
        "utc": (pa.timestamp("us", "UTC"), MOMENT, BEFORE_1970),
    }
    table = {f"f:{name}": pa.array([*values, None, values[0]], kind) for name, (kind, *values) in columns.items()}
    # A row of nothing but nulls would not exist.
    table["f:zone"] = pa.array(["a", "a", "b", "a"])
    return pa.table({"row": ["k1", "k3", "k5", "k7"], **table})


def assert_equal(found, expected):
    assert found.schema.types == expected.schema.types
    assert found.column_names == expected.column_names
    assert [name for name in found.column_names if not found[name].equals(expected[name])] == []


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zstd", "data_page_version": "2.0", "write_page_checksum": True, "write_page_index": True},
        {"compression": "gzip", "use_dictionary": False, "store_decimal_as_integer": True},
        {"compression": "lz4", "row_group_size": 1},
    ],
)
def test_pyarrow_reads_every_type_back_equal(files, options):
    exported = files.round_trip(files.write(every_type(), **options), *(["--bulk"] if options else []))
    assert_equal(pq.read_table(exported), every_type())


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_duckdb_reads_its_rows_back_equal(files, duck, version):
    duck.sql("""create table t as select
        'k' || (i * 7919 % 10007) as row,
        i % 3 = 0 as "f:bool",
        date '1969-12-01' + i::int as "f:date",
        (i / 8 - 99)::decimal(18, 3) as "f:decimal",
        i / 7 as "f:double",
        nullif(i % 5, 0) - 3 as "f:int",
        case when i % 4 > 0 then repeat('é', (i % 9)::int) end as "f:text",
        make_timestamp(i * 1000000007) as "f:time"
        from range(10000) r(i)""")
    duck.sql(f"copy t to '{files.root}/in.parquet' (row_group_size 2048, parquet_version {version})")
    types = files.load(files.root / "in.parquet", "--bulk")
    files.notes("export", files.root / "parts", "--per-region", "--format", "parquet", *types)
    parts = [f"part-0000{number}.parquet" for number in range(3)]
    assert sorted(path.name for path in (files.root / "parts").iterdir()) == ["_SUCCESS", *parts]
    exported, original = duck.sql(f"from '{files.root}/parts/*.parquet' order by row"), duck.sql("from t order by row")
    assert (exported.columns, exported.types) == (original.columns, original.types)
    assert exported.fetchall() == original.fetchall()
    assert pq.read_table(files.root / "parts").num_rows == 10000


def test_numbers_are_stored_as_hbase_stores_them(files):
    table = {"row": ["k"], "n": [41], "i": pa.array([-2], pa.int32()), "x": [1.5], "b": [True], "t": [MOMENT.date()]}
    files.load(files.write(pa.table(table)))
    assert files.run("increment", files.table, "k", "f:n") == [{"value": 42}]
    files.notes("export", files.root / "out.parquet", "--type", "f=bytes")
    midnight_ms = (MOMENT.date() - datetime.date(1970, 1, 1)).days * 86_400_000
    stored = [
        b"\xff",
        struct.pack(">i", -2),
        struct.pack(">q", 42),
        struct.pack(">q", midnight_ms),
        b"?\xf8" + bytes(6),
    ]
    assert list(pq.read_table(files.root / "out.parquet").to_pylist()[0].values()) == ["k", *stored]


def test_types_without_a_java_twin_take_the_nearest(files):
    table = {
        "row": ["k"],
        "u8": pa.array([255], pa.uint8()),
        "u16": pa.array([65535], pa.uint16()),
        "u32": pa.array([2**32 - 1], pa.uint32()),
        "half": pa.array([-0.375], pa.float16()),
        "time": [datetime.time(1, 2, 30, 500_000)],
        "midnight": pa.array([0], pa.time32("ms")),
        "uuid": pa.array([uuid.UUID(int=255).bytes], pa.uuid()),
        "category": pa.array(["a"]).dictionary_encode(),
        "nothing": pa.nulls(1),
        "paris": pa.array([0], pa.timestamp("ms", "Europe/Paris")),
    }
    expected = {"u8": 255, "u16": 65535, "u32": 2**32 - 1, "half": -0.375, "time": "01:02:30.5", "midnight": "00:00:00"}
    expected |= {"uuid": str(uuid.UUID(int=255)), "category": "a", "paris": "1970-01-01T00:00:00Z"}
    assert files.rows(*files.load(files.write(pa.table(table)))) == {"k": expected}


def test_sparks_timestamps_keep_their_instant(files):
    table = pa.table({"row": ["a", "b", "c"], "f:t": [MOMENT, BEFORE_1970, MOMENT.replace(year=9999)]})
    assert_equal(pq.read_table(files.round_trip(files.write(table, use_deprecated_int96_timestamps=True))), table)


def test_nested_columns_become_json(files):
    lists = [[[1, None], [], None, [2]], None, [], [None]]
    structs = [{"a": 'x"', "b": [{"c": 1.5}, None]}, {"a": None, "b": None}, None, {"a": "", "b": [{"c": None}]}]
    maps = [{"x": [1], "y": None}, {}, None, {"z": []}]
    count = 1500
    table = {"row": [f"k{n:04}" for n in range(4 * count)], "l": lists * count, "s": structs * count}
    table["m"] = pa.array(maps * count, pa.map_(pa.string(), pa.list_(pa.int8())))
    assert "as JSON" in files.notes("import", files.write(pa.table(table), data_page_size=500), "--bulk")
    rows = files.rows().values()
    for name, values in {"l": lists, "s": structs, "m": maps}.items():
        assert [json.loads(row.get(name, "null").replace("\\\\", "\\")) for row in rows] == values * (len(rows) // 4)
    assert len(rows) == 4 * count


@pytest.mark.parametrize(
    ("arrange", "expected"),
    [
        (lambda frame: frame.set_index("v"), {"x": {"id": "a"}, "y": {"id": "b"}, "z": {"id": "c"}}),
        (lambda frame: frame.iloc[[2, 0, 1]], {"a": {"v": "x"}, "b": {"v": "y"}, "c": {"v": "z"}}),
        (lambda frame: frame[["v"]].set_axis(list("pqr")), {"p": {"v": "x"}, "q": {"v": "y"}, "r": {"v": "z"}}),
        (
            lambda frame: frame[["v"]].set_axis(pd.RangeIndex(5, 11, 2, name="n")),
            {5: {"v": "x"}, 7: {"v": "y"}, 9: {"v": "z"}},
        ),
    ],
)
def test_pandas_index_is_the_key_unless_it_only_numbers_the_rows(files, arrange, expected):
    arrange(pd.DataFrame({"id": list("abc"), "v": list("xyz")})).to_parquet(files.root / "in.parquet", row_group_size=2)
    assert files.rows(*files.load(files.root / "in.parquet")) == expected


@pytest.mark.parametrize("kind", ["parquet", "csv", "json"])
def test_the_directories_of_partitions_are_columns(files, duck, kind):
    parts = files.root / "parts"
    rows = "select * from (values ('São/P', 'a', 'x'), ('Rio', 'a', 'y'), (null, 'b', 'z')) t(city, id, v)"
    duck.sql(f"copy ({rows}) to '{parts}' (format {kind}, partition_by city)")
    (parts / "_SUCCESS").touch()
    (parts / "city=Rio/.data_0.crc").write_bytes(b"crc\0\xff")
    notes = files.notes("import", parts, "--key", "id,city", "--rejects", files.root / "bad")
    assert "the key's column 'city' has no value" in notes
    assert files.rows("--type", "row=tuple") == {'("a", "Rio")': {"v": "y"}, '("a", "São/P")': {"v": "x"}}
    assert "1 line repeated the key" in files.notes("import", parts)
    assert files.rows("--start", "a") == {"a": {"city": "São/P", "v": "x"}, "b": {"v": "z"}}


def test_what_cannot_be_read_is_refused_with_its_cause(files, duck):
    table = pa.table({"row": ["k"], "v": ["some text"]})
    assert "Brotli" in files.error("import", files.write(table, compression="brotli"))
    checked = files.write(table, compression="none", write_page_checksum=True, write_statistics=False)
    checked.write_bytes(checked.read_bytes().replace(b"some", b"same"))
    assert "checksum" in files.error("import", checked)
    duck.sql(f"copy (select 'k' as row, interval 1 day as span, 'x' as v) to '{files.root}/span.parquet'")
    assert "'span' holds intervals" in files.error("import", files.root / "span.parquet")
    assert files.rows() == {}
    files.load(files.root / "span.parquet", "--columns", "row,,v")
    assert "f:v of row 'k' is no int64" in files.error("export", files.root / "out.parquet", "--type", "f:v=int64")
    assert not list(files.root.glob("out*"))


def test_parts_go_to_a_bucket_and_come_back(files, s3):
    reach = {"env": environment(**s3.variables)}
    # Incompressible, and larger than a part of an upload and than what is fetched at once.
    values = [random.Random(n).randbytes(1 << 20 if n < 18 else 32) for n in range(22)]
    table = pa.table({"row": [f"k{n:02}" for n in range(22)], "f:v": values})
    files.load(files.write(table), "--bulk")
    files.run("snapshot", "create", files.table, "before")
    files.run("put", files.table, "k00", "f:v", "after")
    for name, options in {"parts/": ["--format", "parquet"], "one file.csv.zst": ["--start", "k18"]}.items():
        files.notes("export", s3.url(f"lake/{name}"), "--snapshot", "before", *options, **reach)
    assert not [each for each in files.run("table", "list") if "export" in each["name"]]
    listing = s3.client.list_objects_v2(Bucket=s3.BUCKET, Prefix="lake/")["Contents"]
    parts = [f"lake/parts/part-0000{number}.parquet" for number in range(3)]
    assert [each["Key"] for each in listing] == ["lake/one file.csv.zst", "lake/parts/_SUCCESS", *parts]
    assert "is not empty" in files.error("export", s3.url("lake/parts/"), **reach)
    assert "nothing of that name" in files.error("import", s3.url("lake/part"), **reach)

    files.run("table", "truncate", files.table, "--yes")
    assert files.run("import", files.table, s3.url("lake/one file.csv.zst"), **reach)[0]["rows"] == 4
    files.notes("import", s3.url("lake/parts"), "--bulk", **reach)
    files.notes("export", files.root / "out.parquet")
    assert_equal(pq.read_table(files.root / "out.parquet"), table)
