"""Fixtures: each kind of store, on loopback, and servers that use them."""

import contextlib

import pytest

from backends import S3, Directory, Minio
from hadoop import Hdfs
from terrace import Terrace


@pytest.fixture
def directory(tmp_path):
    return Directory(tmp_path / "stores")


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    with contextlib.ExitStack() as processes:
        yield S3(tmp_path_factory.mktemp("moto"), processes)


@pytest.fixture(scope="session")
def minio(tmp_path_factory):
    with contextlib.ExitStack() as processes:
        yield Minio(tmp_path_factory.mktemp("minio"), processes)


@pytest.fixture(scope="session")
def hdfs(tmp_path_factory):
    with contextlib.ExitStack() as processes:
        yield Hdfs(tmp_path_factory.mktemp("hadoop"), processes)


@pytest.fixture
def terrace(tmp_path):
    terrace = Terrace(tmp_path)
    yield terrace
    terrace.kill()
    print(terrace.log())


def pytest_addoption(parser):
    parser.addoption("--outage-seconds", type=float, default=3, help="the least time for which each outage lasts")
