"""Imports snapshots that the real HBase has just written, and compares them with its own scans."""

import json
import os
import subprocess

import pytest

SEED = int(os.environ.get("HBASE_SEED", "1"))


@pytest.fixture(scope="module")
def scans(java, hbase, tmp_path_factory):
    directory = tmp_path_factory.mktemp("scans")
    java.run("Snapshots", hbase.zookeeper, directory, SEED, "all")
    return directory


def run_import(server, hbase, snapshot):
    return server.command(
        "import", f"from_{snapshot}", "--hbase-root", hbase.root, "--hbase-snapshot", snapshot, "--json"
    )


@pytest.mark.parametrize(
    ("snapshot", "scan", "regions"),
    [
        ("files", "files", 3),
        ("references", "references", 4),
        ("disabled", "references", 4),
        ("links", "links", 3),
        ("large", "large", 1),
    ],
)
def test_a_table_has_the_versions_that_hbase_returns(server, hbase, scans, snapshot, scan, regions):
    assert json.loads(run_import(server, hbase, snapshot))["regions"] == regions
    rows = map(json.loads, server.command("export", f"from_{snapshot}").splitlines())
    versions = [
        f"{row['row'].lower()} {cell['column']} {cell['timestamp']} ={cell['value']}"
        for row in rows
        for cell in row["cells"]
    ]
    assert versions == (scans / f"{scan}.txt").read_text().splitlines()


@pytest.mark.usefixtures("scans")
def test_mob_files_are_refused_by_name(server, hbase, capfd):
    with pytest.raises(subprocess.CalledProcessError):
        run_import(server, hbase, "mob")
    assert "family 'none' has values in MOB files" in capfd.readouterr().err
