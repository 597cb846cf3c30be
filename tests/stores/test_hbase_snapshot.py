"""An HBase snapshot is read from each kind of store."""

from pathlib import Path

import pytest

from processes import environment

FIXTURE = Path(__file__).parents[2] / "import/fixtures/hbase"


@pytest.mark.parametrize("kind", ["minio", "hdfs"])
def test_a_snapshot_is_imported_from_the_archive(kind, request, terrace):
    store = request.getfixturevalue(kind)
    # As ExportSnapshot lays them out. Each file is first looked for in vain.
    places = {".hbase-snapshot": "hbase/.hbase-snapshot", "data": "hbase/archive/data"}
    if kind == "hdfs":
        store.run("fs.FsShell", "-mkdir", "-p", "/hbase/archive")
    for directory, place in places.items():
        if kind == "hdfs":
            store.run("fs.FsShell", "-put", str(FIXTURE / directory), f"/{place}")
            continue
        for path in filter(Path.is_file, (FIXTURE / directory).rglob("*")):
            key = f"{place}/{path.relative_to(FIXTURE / directory)}"
            store.client.put_object(Bucket=store.BUCKET, Key=key, Body=path.read_bytes())

    terrace.start(store.url("imported"), store.variables)
    source = ["--hbase-root", store.url("hbase"), "--hbase-snapshot", "small"]
    terrace.run("import", "small", *source, env=environment(**store.variables))
    versions = [
        f"{row['row'].lower()} {cell['column']} {cell['timestamp']} ={cell['value']}"
        for row in terrace.run("scan", "small", "--versions", "100")
        for cell in row["cells"]
    ]
    assert versions == (FIXTURE / "small.txt").read_text().splitlines()
