"""The gateway of a cluster that has certificates."""

import os
import subprocess

import pytest
from Hbase_thrift import IOError as HBaseIOError

from conftest import HOST, Server, binary


def run(*arguments):
    return subprocess.run([binary(), *arguments], check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("inside", [False, True], ids=["alone", "inside-standalone"])
def test_the_gateway_has_only_its_tokens_rights(inside, tmp_path, capfd):
    run("certs", "create", tmp_path / "certs")
    node, token = ["--certs", tmp_path / "certs/node"], ["--token-file", tmp_path / "token"]
    standalone = ["standalone", "--data-dir", tmp_path / "data", "--listen", f"{HOST}:0", "--http-listen", f"{HOST}:0"]
    servers = [Server([*standalone, *node])]
    try:
        cluster = ["--addr", servers[0].address("standalone")]
        for table in ["open", "closed"]:
            run("table", "create", table, "--family", "f", *cluster, *node)
        (tmp_path / "token").write_text(run("token", "create", "gateway", "--write", "open", *cluster, *node))
        if inside:
            servers[0].process.terminate()
            assert servers[0].process.wait() == os.EX_OK
            servers.append(Server([*standalone, *node, *token, "--thrift-listen", f"{HOST}:0"]))
            cluster = ["--addr", servers[1].address("standalone")]
        else:
            servers.append(
                Server(["gateway", "--listen", f"{HOST}:0", "--ca", tmp_path / "certs/ca.crt", *token, *cluster])
            )

        connection = servers[1].connect()
        connection.table("open").put(b"r", {b"f:q": b"v"})
        assert connection.tables() == [b"open"]
        with pytest.raises(HBaseIOError, match="lacks the read right"):
            connection.table("closed").row(b"r")
        run("token", "revoke", "gateway", *cluster, *node)
        with pytest.raises(HBaseIOError, match="revoked"):
            connection.table("open").row(b"r")
        connection.close()

        # Inside the server, the gateway's calls cross no socket, and so have no peer. They are audited all the same.
        cluster_server = servers[1 if inside else 0]
        cluster_server.process.terminate()
        cluster_server.process.wait()
        refusal = next(line for line in capfd.readouterr().err.splitlines() if 'call="Get"' in line)
        assert 'caller="gateway"' in refusal and ("peer=" in refusal) != inside
    finally:
        for server in servers:
            server.process.kill()
            server.process.wait()
