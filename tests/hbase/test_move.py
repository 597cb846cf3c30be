"""Follows docs/hbase-move.md, from the real HBase and while a writer goes on."""

import contextlib
import os
import re
import struct
import subprocess
import threading
from pathlib import Path

from hbasedriver.protobuf_py import Admin_pb2

from jvm import TIMEOUT_SECONDS, Java
from native import Native, framed
from test_java import native_gateway

SEED = int(os.environ.get("HBASE_SEED", "1"))
TOOLS = Path(__file__).parents[2] / "deploy/hbase"


def move(java, hbase, server, zookeeper, log):
    command = java.command("Move", hbase.zookeeper, zookeeper, SEED)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True) as process:
        deadline = threading.Timer(TIMEOUT_SECONDS, process.kill)
        deadline.start()
        try:
            if process.stdout.readline():
                load = ["import", "moved", "--hbase-root", hbase.root, "--hbase-snapshot", "move", "--share"]
                server.command(*load, "1/2")
                # The peer is enabled too early, so the gateway has to make HBase wait for the second share.
                print("enable", file=process.stdin, flush=True)
                process.stdout.readline()
                server.command(*load, "2/2")
            process.wait()
        finally:
            deadline.cancel()
            process.kill()
    log.seek(0)
    assert process.returncode == 0, log.read()


def replicate_first_edit(server, gateway):
    """Sends a put that is older than any snapshot, and returns whether it has been applied."""
    row = b"r100-old"
    key = struct.pack(">H", len(row)) + row + b"\x03oneq" + struct.pack(">qB", 1, 4)
    cell = framed(struct.pack(">II", len(key), 1) + key + b"v")
    origin = {"encoded_region_name": b"r", "table_name": b"moved", "log_sequence_number": 1, "write_time": 1}
    request = Admin_pb2.ReplicateWALEntryRequest(entry=[{"key": origin, "associated_cell_count": 1}])
    with contextlib.closing(Native(gateway.address("hbase"), "AdminService")) as rpc:
        rpc.send("ReplicateWALEntry", request, cells=cell)
        rpc.receive(Admin_pb2.ReplicateWALEntryResponse)
    return row.decode() in server.command("export", "moved")


def test_a_table_moves_while_it_is_written_and_both_end_equal(java, hbase, server, tmp_path):
    tools = Java(tmp_path, [TOOLS])
    with native_gateway(server) as gateway, (tmp_path / "log").open("w+") as log:
        zookeeper = gateway.address("zookeeper")

        def compare(*options):
            command = tools.command("Compare", hbase.zookeeper, zookeeper, "moved", "--wait", 0, *options)
            done = subprocess.run(command, check=False, stdout=subprocess.PIPE, text=True, timeout=TIMEOUT_SECONDS)
            return done.returncode, done.stdout

        move(java, hbase, server, zookeeper, log)
        status, report = compare()
        assert status == 0 and re.fullmatch(r"[23]\d\d rows, 0 different, 0 changing\n", report), report

        # The comparison notices a missing row, a changed one and an extra one.
        server.command("delete", "moved", "r000-last")
        server.command("put", "moved", "r100-last", "one:counter", "changed")
        server.command("put", "moved", "zebra", "one:counter", "extra")
        status, report = compare("--repair")
        assert status == 1 and report.splitlines()[:-1] == [
            f"repaired {row}" for row in ["r000-last", "r100-last", "zebra"]
        ]
        assert compare()[0] == 0

        # The import's record holds for its own table, and not for a later one of that name.
        assert not replicate_first_edit(server, gateway)
        server.command("table", "drop", "moved", "--yes")
        server.command("table", "create", "moved", "--family", "one")
        assert replicate_first_edit(server, gateway)
