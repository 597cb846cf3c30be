"""An HDFS cluster on loopback, from the jars in the directory that HADOOP_JARS names."""

import contextlib
import os
import re
import signal
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path

from processes import HOST, TIMEOUT_SECONDS, environment, free_port, running, until

DATANODES = 3
JAVA = ["java", "-Xmx128m", "-Xss512k", "-Xshare:auto", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]


def write_settings(path: Path, settings: Mapping[str, object]) -> None:
    properties = "".join(f"<property><name>{k}</name><value>{v}</value></property>" for k, v in settings.items())
    path.write_text(f"<configuration>{properties}</configuration>")


class Hdfs:
    """A NameNode and three DataNodes. As by default, it takes over ten minutes to notice that one has gone."""

    def __init__(self, root: Path, processes: contextlib.ExitStack) -> None:
        jars = os.environ.get("HADOOP_JARS")
        assert jars, "set HADOOP_JARS to a directory with Hadoop's server jars"
        self.root, self.processes = root, processes
        self.port = free_port()
        self.address = f"hdfs://{HOST}:{self.port}"
        self.variables: dict[str, str] = {}
        self.namenode_log = root / "namenode.log"
        settings = {
            "fs.defaultFS": self.address,
            "hadoop.tmp.dir": root / "data",
            "dfs.replication": DATANODES,
            "dfs.webhdfs.enabled": "false",
            "dfs.encryption.key.provider.uri": f"jceks://file{root}/keys.jceks",
            "dfs.datanode.hostname": HOST,
            "dfs.namenode.http-address": f"{HOST}:0",
            "dfs.datanode.http.address": f"{HOST}:0",
            "dfs.datanode.ipc.address": f"{HOST}:0",
        }
        for name in ["hdfs", "datanode", "static"]:
            (root / "webapps" / name).mkdir(parents=True)
        for name in ["core-site.xml", "hdfs-site.xml"]:
            write_settings(root / name, settings)
        (root / "log4j.properties").write_text(
            "log4j.rootLogger=INFO,out\n"
            "log4j.appender.out=org.apache.log4j.ConsoleAppender\n"
            "log4j.appender.out.layout=org.apache.log4j.SimpleLayout\n"
        )
        # Java 17 would refuse to load the key store of this Hadoop.
        self.java = [*JAVA, "-Djceks.key.serialFilter=*", "-cp", f"{root}:{jars}/*"]
        # A running NameNode does not see new keys.
        self.run("crypto.key.KeyShell", "create", "key", "-provider", str(settings["dfs.encryption.key.provider.uri"]))
        namenode = "hdfs.server.namenode.NameNode"
        self.run(namenode, "-format")
        processes.enter_context(running(self.command(namenode), self.namenode_log, "NameNode RPC up at"))
        self.datanodes = [self.launch_datanode(number) for number in range(DATANODES)]
        for number in range(DATANODES):
            self.await_datanode(number)

    def launch_datanode(self, number: int) -> subprocess.Popen[bytes]:
        settings = [f"-Ddfs.datanode.data.dir={self.root}/blocks{number}", f"-Ddfs.datanode.address={HOST}:0"]
        command = [*self.command("hdfs.server.datanode.DataNode"), *settings]
        return self.processes.enter_context(running(command, self.root / f"datanode{number}.log", ""))

    def await_datanode(self, number: int) -> None:
        log, process = self.root / f"datanode{number}.log", self.datanodes[number]
        until(lambda: "sent block report" in log.read_text() or process.poll() is not None, "a DataNode is up")
        assert process.poll() is None, log.read_text()

    @contextlib.contextmanager
    def without_a_datanode(self, fault: str) -> Iterator[None]:
        """Makes one DataNode "dead" or "frozen", and brings it back afterwards."""
        process = self.datanodes[0]
        process.send_signal({"dead": signal.SIGKILL, "frozen": signal.SIGSTOP}[fault])
        try:
            yield
        finally:
            if fault == "frozen":
                process.send_signal(signal.SIGCONT)
            else:
                process.wait()
                self.datanodes[0] = self.launch_datanode(0)
                self.await_datanode(0)

    def command(self, name: str) -> list[str]:
        return [*self.java, f"org.apache.hadoop.{name}"]

    def run(self, name: str, *arguments: str) -> str:
        command = [*self.command(name), *arguments]
        done = subprocess.run(
            command, check=False, capture_output=True, text=True, env=environment(), timeout=TIMEOUT_SECONDS
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def url(self, name: str) -> str:
        return f"{self.address}/{name}"

    def lookups(self, name: str) -> int:
        """How often the NameNode has been asked for an SST's status or blocks, by its audit log."""
        pattern = rf"cmd=(?:open|getfileinfo)\ssrc=/{name}/tables/\S+\.sst\s"
        return len(re.findall(pattern, self.namenode_log.read_text()))

    def has_deleted(self, path: str) -> bool:
        return bool(re.search(rf"cmd=delete\ssrc={re.escape(path)}\s", self.namenode_log.read_text()))

    def files(self, name: str) -> dict[str, tuple[int, int]]:
        """The replication and the size of each file, by the last part of its name."""
        listing = self.run("fs.FsShell", "-ls", "-R", f"/{name}").splitlines()
        lines = [line.split() for line in listing if line.startswith("-")]
        return {words[-1].rpartition("/")[2]: (int(words[1]), int(words[4])) for words in lines}

    def sizes(self, name: str) -> dict[str, int]:
        return {file: size for file, (_, size) in self.files(name).items() if ".sst" in file}
