"""What the gateway does with bytes that no ordinary client sends, at its limits, and as a process of its own."""

import contextlib
import socket
import struct

import pytest
from Hbase_thrift import Hbase
from thriftpy2.protocol.binary import TBinaryProtocol
from thriftpy2.thrift import TApplicationException, TClient
from thriftpy2.transport import TBufferedTransport, TFramedTransport, TSocket


def header(method, kind=1, sequence=7):
    return struct.pack(">HHi", 0x8001, kind, len(method)) + method + struct.pack(">i", sequence)


def exchange(server, request):
    """Sends all of `request`, and returns all that comes back."""
    with socket.create_connection(server.thrift, timeout=60) as stream, stream.makefile("rb") as replies:
        stream.sendall(request)
        stream.shutdown(socket.SHUT_WR)
        return replies.read()


@pytest.mark.parametrize("transport", [TBufferedTransport, TFramedTransport])
def test_the_binary_protocol_may_lack_its_version(server, scratch, transport):
    with contextlib.closing(transport(TSocket(*server.thrift))) as stream:
        stream.open()
        protocol = TBinaryProtocol(stream, strict_read=False, strict_write=False, decode_response=False)
        assert scratch.name in TClient(Hbase, protocol).getTableNames()


def test_calls_sent_together_are_answered_in_order(server):
    calls = [header(b"getThriftServerType", sequence=number) + b"\0" for number in range(2000)]
    replies = [header(b"getThriftServerType", 2, number) + b"\x08\0\0\0\0\0\1\0" for number in range(2000)]
    assert exchange(server, b"".join(calls)) == b"".join(replies)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (b"\x0b\0\1\x7f\xff\xff\xff" + bytes(4 << 20), b"limit of 256 MiB"),
        (b"\x0f\0\1\x0c\x7f\xff\xff\xff", b"limit of 256 MiB"),
        (b"\x0b\0\1\xff\xff\xff\xff", b"negative length"),
        (b"\x0c\0\1" * 1000, b"32 levels"),
        (b"\x0b\0\1\0\0\0\x09cut", b"in the middle of a call"),
    ],
    ids=["length", "count", "negative", "depth", "cut"],
)
def test_a_malformed_call_gets_its_cause_and_harms_nobody(server, scratch, arguments, cause):
    reply = exchange(server, header(b"getRow") + arguments)
    assert reply.startswith(header(b"getRow", kind=3))
    assert cause in reply
    assert scratch.row(b"none") == {}


def test_an_argument_of_the_wrong_type_is_not_taken_as_absent(server):
    scan = b"\x0c\0\2\x08\0\3\0\0\0\1\0"
    reply = exchange(server, header(b"scannerOpenWithScan") + b"\x0b\0\1\0\0\0\1t" + scan + b"\0")
    assert b"the timestamp has the wrong Thrift type" in reply


def test_another_protocol_is_hung_up_on(server):
    assert exchange(server, b"GET / HTTP/1.1\r\n\r\n") == b""


def test_connections_are_limited_and_the_next_is_told_so(gateway):
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(contextlib.closing(gateway.connect()))
        for _ in range(2047):
            # Waiting for an answer keeps the listener's backlog from overflowing.
            stream = stack.enter_context(socket.create_connection(gateway.thrift, timeout=60))
            stream.sendall(header(b"getThriftServerType") + b"\0")
            assert stream.recv(4) == b"\x80\1\0\2"
        with pytest.raises(TApplicationException) as raised:
            gateway.connect().tables()
        assert b"limit of 2048 connections" in raised.value.message
        first.tables()


def test_a_separate_gateway_shares_the_data_and_stops_with_idle_clients(server, gateway, name):
    connection = gateway.connect(transport="framed", protocol="compact")
    connection.create_table(name, {"f": None})
    connection.table(name).put(b"r", {b"f:q": b"through Thrift"})
    assert server.connect().table(name).row(b"r") == {b"f:q": b"through Thrift"}
    assert "through Thrift" in server.command("get", name, "r")
    gateway.process.terminate()
    assert gateway.process.wait(timeout=60) == 0
