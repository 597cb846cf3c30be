"""The tests of hbase-driver, a native client in Python, from its source package in the directory HBASE_DRIVER names."""

import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from hbasedriver import zk

from conftest import HOST, running
from jvm import TIMEOUT_SECONDS

# The driver sleeps for a second or more after each change to a table, and then polls.
SHORTER_SLEEPS = """
import time, types
import hbasedriver.client.admin, hbasedriver.client.client, hbasedriver.master
for module in [hbasedriver.client.admin, hbasedriver.client.client, hbasedriver.master]:
    module.time = types.SimpleNamespace(time=time.time, sleep=lambda seconds: time.sleep(seconds / 20))
"""


def run_suite(zookeeper, directory):
    """Returns the names of the tests that passed, those of the tests that failed, and pytest's report."""
    source = os.environ.get("HBASE_DRIVER")
    assert source, "set HBASE_DRIVER to hbase-driver's source package, which '.ci/run install' fetches"
    master_port, meta_port = zk.locate_master([zookeeper])[1], zk.locate_meta_region([zookeeper])[1]
    # `test_examples.py` needs a file that the package lacks, and no server.
    for path in set(Path(source, "test").glob("test_*.py")) - {Path(source, "test/test_examples.py")}:
        text = path.read_text().replace("hbase-zk:2181", zookeeper).replace("== 16020", f"== {meta_port}")
        (directory / path.name).write_text(text.replace("\nport = 16000", f"\nport = {master_port}"))
    (directory / "conftest.py").write_text(SHORTER_SLEEPS)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "--junitxml=report.xml"]
    options = {"cwd": directory, "env": os.environ | {"HBASE_ZK": zookeeper, "HBASE_MASTER": HOST}}
    done = subprocess.run(command, **options, check=False, capture_output=True, text=True, timeout=2 * TIMEOUT_SECONDS)
    passed, failed = set(), set()
    for case in ElementTree.parse(directory / "report.xml").iter("testcase"):
        outcomes = {child.tag for child in case}
        if "skipped" not in outcomes:
            (failed if outcomes & {"failure", "error"} else passed).add(f"{case.get('classname')}.{case.get('name')}")
    return passed, failed, done.stdout


def test_the_drivers_own_tests_pass(tmp_path):
    ports = [word for flag in ["--listen", "--http-listen", "--zookeeper-listen"] for word in (flag, f"{HOST}:0")]
    (tmp_path / "tests").mkdir()
    with running("standalone", "--data-dir", tmp_path / "data", *ports) as server:
        passed, failed, report = run_suite(server.address("zookeeper"), tmp_path / "tests")
    assert not failed and len(passed) == 232, report
