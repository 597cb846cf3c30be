"""The stores, but for HDFS. Each gives URLs, the variables that reach it, and a listing made without Terrace."""

import base64
import os
import subprocess
import sys
import urllib.request

import boto3
import botocore.config
import pytest

from processes import HOST, KEYS, TIMEOUT_SECONDS, free_port, running


class Directory:
    def __init__(self, root):
        self.root = root
        self.variables = {}

    def url(self, name):
        return str(self.root / name)

    def sizes(self, name):
        sizes = {}
        for path in (self.root / name).rglob("*.sst*"):
            try:
                sizes[path.name] = path.stat().st_size
            except FileNotFoundError:
                continue
        return sizes


class Bucket:
    BUCKET = "pail"
    REGION = "us-east-1"

    def connect(self, endpoint, **options):
        self.client = boto3.client(
            "s3",
            endpoint_url=endpoint,
            region_name=self.REGION,
            config=botocore.config.Config(proxies={}, defaults_mode="legacy"),
            **{name.lower(): value for name, value in KEYS.items()} | options,
        )
        self.client.create_bucket(Bucket=self.BUCKET)

    def url(self, name):
        return f"s3://{self.BUCKET}/{name}"

    def objects(self, name):
        return self.client.list_objects_v2(Bucket=self.BUCKET, Prefix=f"{name}/tables/").get("Contents", [])

    def sizes(self, name):
        return {item["Key"].rpartition("/")[2]: item["Size"] for item in self.objects(name)}


class S3(Bucket):
    """The emulator moto."""

    def __init__(self, root, processes):
        self.port = free_port()
        self.endpoint = f"http://{HOST}:{self.port}"
        self.variables = {"AWS_ENDPOINT_URL": self.endpoint}
        command = [sys.executable, "-m", "moto.server", "-H", HOST, "-p", str(self.port)]
        processes.enter_context(running(command, root / "log", "Running on"))
        self.connect(self.endpoint)

    def check_keys(self, on):
        """Moto has no access keys, so it refuses every request while it checks keys."""
        url, headers = f"{self.endpoint}/moto-api/reset-auth", {"Content-Type": "text/plain"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(urllib.request.Request(url, b"0" if on else b"inf", headers), timeout=TIMEOUT_SECONDS).close()


class Minio(Bucket):
    """The binary that MINIO_BIN names, over TLS with an authority of its own."""

    REGION = "eu-west-1"
    KMS_KEY = "key"

    def __init__(self, root, processes):
        binary = os.environ.get("MINIO_BIN") or pytest.fail("set MINIO_BIN to a minio binary")
        certs, address = root / "certs", f"{HOST}:{free_port()}"
        subprocess.run([os.environ["TERRACE_BIN"], "certs", "create", certs, "--host", HOST], check=True)
        (certs / "node/tls.crt").rename(certs / "public.crt")
        (certs / "node/tls.key").rename(certs / "private.key")
        authority = str(certs / "ca.crt")
        # MinIO would look the session token up.
        self.variables = {
            "AWS_ENDPOINT_URL": f"https://{address}",
            "AWS_CA_BUNDLE": authority,
            "AWS_REGION": self.REGION,
            "AWS_SESSION_TOKEN": "",
        }
        settings = {
            "HOME": str(root),
            "MINIO_UPDATE": "off",
            "MINIO_BROWSER": "off",
            "MINIO_SITE_REGION": self.REGION,
            "MINIO_ROOT_USER": KEYS["AWS_ACCESS_KEY_ID"],
            "MINIO_ROOT_PASSWORD": KEYS["AWS_SECRET_ACCESS_KEY"],
            "MINIO_KMS_SECRET_KEY": f"{self.KMS_KEY}:{base64.b64encode(bytes(32)).decode()}",
        }
        command = [binary, "server", root / "data", "--address", address, "--certs-dir", certs]
        processes.enter_context(running(command, root / "log", "API:", **settings))
        self.connect(self.variables["AWS_ENDPOINT_URL"], verify=authority, aws_session_token=None)
