"""A TCP proxy that fails on demand."""

import contextlib
import socket
import threading

from processes import HOST

STATUSES = {"fail": b"503 Service Unavailable", "lost": b"404 Not Found"}
REPLY = b"HTTP/1.1 %s\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class Proxy:
    """Set `fault` to "fail", "lost", "hang", "cut", "unconditional" or None.

    A connection that has hung stays so until its client leaves.
    """

    def __init__(self, port):
        self.target = port
        self.fault = None
        self.struck = threading.Event()
        self.server = socket.create_server((HOST, 0), backlog=256)
        self.address = f"{HOST}:{self.server.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def close(self):
        self.server.shutdown(socket.SHUT_RDWR)
        self.server.close()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self.requests, args=self.server.accept()[:1], daemon=True).start()

    def requests(self, client):
        with contextlib.suppress(OSError), client, socket.create_connection((HOST, self.target)) as store:
            threading.Thread(target=self.replies, args=(store, client), daemon=True).start()
            try:
                while (data := client.recv(1 << 16)) and (fault := self.fault) not in (*STATUSES, "hang"):
                    ignores_conditions = fault == "unconditional"
                    store.sendall(data.replace(b"if-none-match:", b"x-ignored:") if ignores_conditions else data)
                if data:
                    self.struck.set()
                if data and fault in STATUSES:
                    client.sendall(REPLY % STATUSES[fault])
                while client.recv(1 << 16):
                    pass
            finally:
                store.shutdown(socket.SHUT_RDWR)

    def replies(self, store, client):
        with contextlib.suppress(OSError):
            while data := store.recv(1 << 16):
                if self.fault != "cut":
                    client.sendall(data)
                    continue
                # Forward the headers, so that the reply is cut short inside its body.
                if data.endswith(b"\r\n\r\n") and b" 206 " in data[:16]:
                    client.sendall(data)
                    continue
                client.sendall(data[: len(data) // 2])
                break
            if self.fault != "hang":
                client.shutdown(socket.SHUT_RDWR)
