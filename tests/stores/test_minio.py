"""What only a real S3 service shows: TLS, encryption and versions."""

import base64

import pytest

from processes import until
from terrace import make_rows

CUSTOMER_KEY = bytes(range(32))


def test_an_unknown_authority_is_named(minio, terrace):
    message = terrace.refusal(minio.url("untrusted"), minio.variables | {"AWS_CA_BUNDLE": ""})
    assert "unknown authority" in message and "AWS_CA_BUNDLE" in message, message


def test_a_wrong_region_is_named(minio, terrace):
    message = terrace.refusal(minio.url("elsewhere"), minio.variables | {"AWS_REGION": "eu-north-1"})
    assert f"set AWS_REGION to {minio.REGION}" in message, message


@pytest.mark.parametrize("kind", ["aws:kms", "sse-c"])
def test_objects_are_encrypted_as_the_environment_says(kind, minio, terrace):
    name, variables = kind.replace(":", "-"), minio.variables | {"AWS_SERVER_SIDE_ENCRYPTION": kind}
    if kind == "sse-c":
        variables["AWS_SSE_CUSTOMER_KEY_BASE64"] = base64.b64encode(CUSTOMER_KEY).decode()
        key, expected = (
            {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": CUSTOMER_KEY},
            {"SSECustomerAlgorithm": "AES256"},
        )
    else:
        variables["AWS_SSE_KMS_KEY_ID"] = minio.KMS_KEY
        key, expected = {}, {"ServerSideEncryption": kind}
    terrace.start(minio.url(name), variables, "fast.capacity=1GiB", "cache.size=0")
    terrace.run("table", "create", "t", "--family", "f,placement=slow,compression=none")
    # Large enough for an upload in parts.
    rows = make_rows(1, range(90), 100_000)
    terrace.load("t", rows)
    terrace.sink("t")
    assert terrace.differences("t", rows) == []
    assert max(minio.sizes(name).values()) > 8 << 20
    for path in [f"{name}/cluster", max(minio.objects(name), key=lambda item: item["Size"])["Key"]]:
        assert expected.items() <= minio.client.head_object(Bucket=minio.BUCKET, Key=path, **key).items()


def test_a_versioned_bucket_works_and_keeps_what_was_collected(minio, terrace):
    minio.client.create_bucket(Bucket="versioned")
    minio.client.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
    terrace.start("s3://versioned/a", minio.variables, "collect.interval=1s")
    terrace.run("table", "create", "t", "--family", "f")
    rows = make_rows(1, range(2), 100)
    for key, value in rows.items():
        terrace.run("put", "t", key, "f:v", value)
        terrace.run("flush", "t")
    terrace.run("compact", "t")

    def versions():
        return minio.client.list_object_versions(Bucket="versioned", Prefix="a/tables/")

    until(lambda: "DeleteMarkers" in versions(), "an unused file is deleted")
    assert not all(version["IsLatest"] for version in versions()["Versions"])
    assert terrace.run("verify", "t")[-1]["unrepaired"] == 0
    assert terrace.differences("t", rows) == []
