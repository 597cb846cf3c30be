"""A store that cannot be used is named in one line."""

import contextlib

from processes import HOST, KEYS, free_port
from proxy import Proxy


def assert_says(message, *words):
    assert len(message.splitlines()) == 1 and all(word in message for word in words), message
    assert not any(key in message for key in KEYS.values())


def test_a_missing_bucket(s3, terrace):
    assert_says(terrace.refusal("s3://absent/a", s3.variables), "s3://absent/a", "bucket does not exist")


def test_wrong_credentials(s3, terrace):
    s3.check_keys(True)
    try:
        assert_says(terrace.refusal(s3.url("a"), s3.variables), "refuses the credentials", "InvalidAccessKeyId")
    finally:
        s3.check_keys(False)


def test_a_store_that_ignores_conditional_writes(s3, terrace):
    with contextlib.closing(Proxy(s3.port)) as proxy:
        proxy.fault = "unconditional"
        message = terrace.refusal(s3.url("unconditional"), {"AWS_ENDPOINT_URL": f"http://{proxy.address}"})
        assert_says(message, s3.url("unconditional"), "conditional writes (If-None-Match)")


def test_an_endpoint_where_nothing_listens(terrace):
    variables = {"AWS_ENDPOINT_URL": f"http://{HOST}:{free_port()}"}
    assert_says(terrace.refusal("s3://pail/a", variables), "Connection refused")


def test_a_namenode_that_is_down(terrace):
    message = terrace.refusal(f"hdfs://{HOST}:{free_port()}/a", {})
    # The HDFS client logs its own attempts first.
    assert_says(message.splitlines()[-1], "the store hdfs://", "Connection refused")


def test_an_hdfs_user_who_may_not_write(hdfs, terrace):
    assert_says(terrace.refusal(hdfs.url("a"), {"HADOOP_USER_NAME": "guest"}), "Permission denied", "guest")


def test_an_hdfs_encryption_zone(hdfs, terrace):
    hdfs.run("fs.FsShell", "-mkdir", "/zone")
    hdfs.run("hdfs.tools.CryptoAdmin", "-createZone", "-keyName", "key", "-path", "/zone")
    assert_says(terrace.refusal(hdfs.url("zone/a"), {}), "encryption zone", "outside the zone")


def test_a_proxy_that_finds_nothing(s3, terrace):
    with contextlib.closing(Proxy(s3.port)) as proxy:
        proxy.fault = "lost"
        message = terrace.refusal(s3.url("a"), {"AWS_ENDPOINT_URL": f"http://{proxy.address}"})
        assert_says(message, "404 Not Found", "a proxy or a wrong endpoint")


def test_a_backup_to_a_missing_bucket(s3, terrace):
    terrace.start(s3.url("exporter"), s3.variables)
    terrace.run("table", "create", "t", "--family", "f")
    terrace.run("snapshot", "create", "t", "monday")
    assert_says(terrace.attempt("snapshot", "export", "monday", "--to", "s3://absent").stderr, "bucket does not exist")
