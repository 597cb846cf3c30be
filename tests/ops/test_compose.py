"""The image and the Compose file, on a Docker network of their own."""

import json
import os
import shutil

import pytest

from harness import DEPLOY, run, terrace, until

NAME = f"terrace-test-{os.getpid()}"
MASTERS = "172.30.74.11:7400,172.30.74.12:7400,172.30.74.13:7400"


def compose(*arguments):
    tool = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    variables = {**os.environ, "TERRACE_IMAGE": NAME, "COMPOSE_HTTP_TIMEOUT": "180"}
    return run(*tool, "-p", NAME, "-f", DEPLOY / "docker/compose.yaml", *arguments, env=variables)


def containers():
    return json.loads(run("docker", "inspect", *compose("ps", "-q").split()))


def start():
    compose("up", "-d")
    until(
        lambda: [each["State"]["Health"]["Status"] for each in containers()] == ["healthy"] * 6, "all six are healthy"
    )


@pytest.fixture
def started(tmp_path):
    run(DEPLOY / "docker/stage", os.environ["TERRACE_BIN"], tmp_path)
    run("docker", "build", "-f", DEPLOY / "docker/Dockerfile", "--target", "prebuilt", "-t", NAME, tmp_path)
    try:
        start()
        yield
    finally:
        print(compose("logs", "--no-color", "--tail", "30"))
        compose("down", "--volumes", "--timeout", "0")
        run("docker", "rmi", NAME)


def write(numbers):
    terrace(MASTERS, "import", "t", "-", input="key,v\n" + "".join(f"{n % 10}-{n},{n}\n" for n in numbers))


def read():
    return sorted(int(row["cells"][0]["value"]) for row in terrace(MASTERS, "scan", "t"))


def problems():
    return terrace(MASTERS, "status")[0]["problems"]


def test_the_cluster_loses_nothing_when_a_container_is_cut_off_or_all_are_replaced(started):
    assert {each["Config"]["User"] for each in containers()} == {"65532:65532"}
    terrace(MASTERS, "table", "create", "t", "--family", "f", "--split", "3", "--split", "6")
    write(range(500))
    terrace(MASTERS, "flush", "t")
    write(range(500, 1000))

    leader, network = terrace(MASTERS, "region", "list", "t")[0]["leader"], f"{NAME}_cluster"
    host = leader.partition(":")[0]
    [isolated] = [
        each["Id"] for each in containers() if each["NetworkSettings"]["Networks"][network]["IPAddress"] == host
    ]
    run("docker", "network", "disconnect", network, isolated)
    until(lambda: f"region server {leader} is down" in problems(), "the master reports the server as down")
    write(range(1000, 1500))
    assert read() == list(range(1500))

    run("docker", "network", "connect", "--ip", host, network, isolated)
    until(lambda: not problems(), "the cluster has no problems")
    compose("down", "--timeout", "0")
    start()
    assert read() == list(range(1500))
