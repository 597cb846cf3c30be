"""The stores. Each gives URLs, the variables that reach it, and a listing made without Terrace."""

import os
import re
import subprocess
import sys
import urllib.request

import boto3
import botocore.config
import pytest

from processes import HOST, KEYS, TIMEOUT_SECONDS, environment, free_port, running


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


class S3:
    BUCKET = "pail"

    def __init__(self, root, processes):
        self.port = free_port()
        self.endpoint = f"http://{HOST}:{self.port}"
        self.variables = {"AWS_ENDPOINT_URL": self.endpoint}
        command = [sys.executable, "-m", "moto.server", "-H", HOST, "-p", str(self.port)]
        processes.enter_context(running(command, root / "log", "Running on"))
        self.client = boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            region_name="us-east-1",
            config=botocore.config.Config(proxies={}, defaults_mode="legacy"),
            **{name.lower(): value for name, value in KEYS.items()},
        )
        self.client.create_bucket(Bucket=self.BUCKET)

    def url(self, name):
        return f"s3://{self.BUCKET}/{name}"

    def objects(self, name):
        return self.client.list_objects_v2(Bucket=self.BUCKET, Prefix=f"{name}/tables/").get("Contents", [])

    def sizes(self, name):
        return {item["Key"].rpartition("/")[2]: item["Size"] for item in self.objects(name)}

    def check_keys(self, on):
        """Moto has no access keys, so it refuses every request while it checks keys."""
        url, headers = f"{self.endpoint}/moto-api/reset-auth", {"Content-Type": "text/plain"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(urllib.request.Request(url, b"0" if on else b"inf", headers), timeout=TIMEOUT_SECONDS).close()


class Hdfs:
    """A NameNode and a DataNode, from the jars in the directory that HADOOP_JARS names."""

    def __init__(self, root, processes):
        jars = os.environ.get("HADOOP_JARS") or pytest.fail("set HADOOP_JARS to a directory with Hadoop's server jars")
        self.address = f"hdfs://{HOST}:{free_port()}"
        self.variables = {}
        self.namenode_log = root / "namenode.log"
        settings = {
            "fs.defaultFS": self.address,
            "hadoop.tmp.dir": root / "data",
            "dfs.replication": 1,
            "dfs.webhdfs.enabled": "false",
            "dfs.datanode.hostname": HOST,
            "dfs.namenode.http-address": f"{HOST}:0",
            "dfs.datanode.address": f"{HOST}:0",
            "dfs.datanode.http.address": f"{HOST}:0",
            "dfs.datanode.ipc.address": f"{HOST}:0",
        }
        properties = "".join(f"<property><name>{k}</name><value>{v}</value></property>" for k, v in settings.items())
        for name in ["hdfs", "datanode", "static"]:
            (root / "webapps" / name).mkdir(parents=True)
        for name in ["core-site.xml", "hdfs-site.xml"]:
            (root / name).write_text(f"<configuration>{properties}</configuration>")
        (root / "log4j.properties").write_text(
            "log4j.rootLogger=INFO,out\n"
            "log4j.appender.out=org.apache.log4j.ConsoleAppender\n"
            "log4j.appender.out.layout=org.apache.log4j.SimpleLayout\n"
        )
        self.java = ["java", "-Xmx256m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", f"{root}:{jars}/*"]
        namenode, datanode = "hdfs.server.namenode.NameNode", "hdfs.server.datanode.DataNode"
        self.run(namenode, "-format")
        processes.enter_context(running(self.command(namenode), self.namenode_log, "NameNode RPC up at"))
        processes.enter_context(running(self.command(datanode), root / "datanode.log", "sent block report"))

    def command(self, name):
        return [*self.java, f"org.apache.hadoop.{name}"]

    def run(self, name, *arguments):
        command = [*self.command(name), *arguments]
        done = subprocess.run(
            command, check=False, capture_output=True, text=True, env=environment(), timeout=TIMEOUT_SECONDS
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def url(self, name):
        return f"{self.address}/{name}"

    def lookups(self, name):
        """How often the NameNode has been asked for an SST's status or blocks, by its audit log."""
        pattern = rf"cmd=(?:open|getfileinfo)\ssrc=/{name}/tables/\S+\.sst\s"
        return len(re.findall(pattern, self.namenode_log.read_text()))

    def sizes(self, name):
        lines = [line.split() for line in self.run("fs.FsShell", "-ls", "-R", f"/{name}").splitlines()]
        return {words[-1].rpartition("/")[2]: int(words[4]) for words in lines if words and ".sst" in words[-1]}
