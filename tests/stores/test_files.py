"""Exports go to each kind of store, and imports come from it."""

import pytest

from processes import environment
from terrace import make_rows


@pytest.mark.parametrize("kind", ["directory", "minio", "hdfs"])
def test_a_file_and_a_directory_of_parts_come_back_from_a_url(kind, request, terrace, tmp_path):
    store = request.getfixturevalue(kind)
    lake = ("file://" if kind == "directory" else "") + store.url("lake")
    reach, rows = environment(**store.variables), make_rows(1, range(100), 100)
    terrace.start(str(tmp_path / "store"), {})
    terrace.run("table", "create", "t", "--family", "f", "--split", "row000050")
    terrace.load("t", rows)
    for name, options in {"one.jsonl.gz": [], "parts.parquet": ["--per-region"]}.items():
        terrace.run("export", "t", f"{lake}/{name}", *options, env=reach)
        terrace.run("table", "truncate", "t", "--yes")
        terrace.run("import", "t", f"{lake}/{name}", env=reach)
        assert terrace.differences("t", rows) == []
