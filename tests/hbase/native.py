"""A bare client of HBase's native RPC, for the tests that need to choose every field of a call."""

import socket
import struct
from typing import Any

from hbasedriver.protobuf_py import RPC_pb2

TIMEOUT_SECONDS = 60


class RemoteError(Exception):
    """An exception from the gateway. Its text begins with the Java class."""

    def __init__(self, exception: Any) -> None:
        super().__init__(exception.stack_trace)
        self.is_retryable = not exception.do_not_retry


def delimited(message: Any) -> bytes:
    body, length = message.SerializeToString(), bytearray()
    rest = len(body)
    while rest >= 0x80:
        length.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*length, rest]) + bytes(body)


def take_delimited(data: bytes) -> tuple[bytes, bytes]:
    """Returns the first message's bytes, and what follows them."""
    size = next(at for at, byte in enumerate(data) if byte < 0x80) + 1
    end = size + sum((byte & 0x7F) << 7 * at for at, byte in enumerate(data[:size]))
    return data[size:end], data[end:]


def framed(body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + body


class Native:
    """One connection, without cell blocks. `version` is that of HBase's own client, which it claims to be."""

    def __init__(self, address: str, service: str = "ClientService", version: str | None = "2.6.0") -> None:
        host, _, port = address.rpartition(":")
        self.socket = socket.create_connection((host, int(port)), TIMEOUT_SECONDS)
        self.input = self.socket.makefile("rb")
        self.last_id = 0
        header = RPC_pb2.ConnectionHeader(service_name=service)
        if version:
            header.version_info.version = version
        self.socket.sendall(b"HBas\0\x50" + framed(header.SerializePartialToString()))

    def close(self) -> None:
        self.input.close()
        self.socket.close()

    def send(self, method: str, request: Any, timeout_ms: int = 0, cells: bytes = b"") -> int:
        self.last_id += 1
        header = RPC_pb2.RequestHeader(call_id=self.last_id, method_name=method, request_param=True, timeout=timeout_ms)
        if cells:
            header.cell_block_meta.length = len(cells)
        self.socket.sendall(framed(delimited(header) + delimited(request) + cells))
        return self.last_id

    def receive(self, response_type: Any) -> tuple[int, Any]:
        (length,) = struct.unpack(">I", self.input.read(4))
        head, rest = take_delimited(self.input.read(length))
        header = RPC_pb2.ResponseHeader.FromString(head)
        if header.HasField("exception"):
            raise RemoteError(header.exception)
        return header.call_id, response_type.FromString(take_delimited(rest)[0])

    def call(self, method: str, request: Any, response_type: Any, timeout_ms: int = 0) -> Any:
        sent = self.send(method, request, timeout_ms)
        received, response = self.receive(response_type)
        assert received == sent
        return response
