"""HBase's Java client, against the gateway and against a real HBase."""

import contextlib
import os
import subprocess

import pytest

from conftest import HOST, running
from jvm import TIMEOUT_SECONDS

# Set these for a longer search.
SEED = int(os.environ.get("HBASE_SEED", "1"))
STEPS = int(os.environ.get("HBASE_STEPS", "1000"))


@contextlib.contextmanager
def native_gateway(server):
    ports = [word for flag in ["--listen", "--hbase-listen", "--zookeeper-listen"] for word in (flag, f"{HOST}:0")]
    with running("gateway", "--addr", server.address("standalone"), *ports) as gateway:
        yield gateway


@pytest.fixture
def compare(java, hbase, server):
    with native_gateway(server) as gateway:
        yield lambda *arguments: java.run("Differential", hbase.zookeeper, gateway.address("zookeeper"), *arguments)


def test_random_histories_give_the_same_answers_as_hbase(compare):
    compare("histories", SEED, STEPS)


def test_admin_and_region_locator_give_the_same_answers_as_hbase(compare):
    compare("admin")


def test_the_documented_differences_are_as_documented(compare):
    compare("deliberate")
    compare("filters")


def test_tables_whose_names_hbase_forbids_do_not_break_the_lists(java, tmp_path):
    ports = [word for flag in ["--listen", "--http-listen", "--zookeeper-listen"] for word in (flag, f"{HOST}:0")]
    forbidden = ["my-app:t", "a.b:t", "a:b:c", "a:", "a:-t", "zookeeper", "default:t", "\U00020000"]
    with running("standalone", "--data-dir", tmp_path, *ports) as server:
        for number, name in enumerate(["app:my-t.1", *forbidden]):
            server.command("table", "create", name, "--family", "f")
            server.command("snapshot", "create", name, f"s{number}")
        assert java.run("Listings", server.address("zookeeper")).splitlines() == ["[app:my-t.1]"] * 5


@pytest.mark.parametrize("api", ["blocking", "async"])
def test_a_client_carries_on_when_its_gateway_is_killed_and_each_write_is_applied_once(java, server, api, tmp_path):
    with native_gateway(server) as first, native_gateway(server) as second, (tmp_path / "log").open("w+") as log:
        by_port = {gateway.address("hbase").rpartition(":")[2]: gateway for gateway in [first, second]}
        command = java.command("Failover", f"{first.address('zookeeper')},{second.address('zookeeper')}", api)
        client = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True)
        try:
            if port := client.stdout.readline().strip():
                by_port[port].process.kill()
                by_port[port].process.wait()
            client.communicate("killed\n", timeout=TIMEOUT_SECONDS)
        finally:
            client.kill()
        log.seek(0)
        assert port and client.returncode == 0, log.read()
