"""A read-only web server on loopback: one page, and a stream of server-sent events."""

import contextlib
import os
import socket
import socketserver
import sys
import threading
from collections.abc import Generator, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

HOST = "127.0.0.1"
# Under any other name, a foreign site could read the page. The port is left open, as a tunnel may change it.
_OWN_NAMES = (HOST, "localhost")
_MAX_CONNECTIONS = 32
_PATIENCE_S = 10.0  # with a browser that neither asks nor reads
_PARTING_S = 2.0  # for all browsers together to get the last state


class Server(socketserver.ThreadingTCPServer):
    """Holds only the newest state, so a slow browser skips some and nothing piles up. Each has a thread of its own.

    It is not http.server's class, which looks up the host's name.
    """

    allow_reuse_address = os.name != "nt"  # on Windows that would share a port which is in use
    daemon_threads = True
    request_queue_size = _MAX_CONNECTIONS

    def __init__(self, port: int) -> None:
        self.page = b""
        self._news = threading.Condition()
        self._parts: dict[str, str] = {}
        self._connections: set[Any] = set()
        self._streams, self._is_over = 0, False
        self._listener = threading.Thread(target=self.serve_forever, args=(0.1,), name="watch server", daemon=True)
        super().__init__((HOST, port), _Handler)

    def start(self, page: bytes) -> None:
        self.page = page
        self._listener.start()

    @property
    def is_watched(self) -> bool:
        return self._streams > 0

    def publish(self, parts: Mapping[str, str]) -> None:
        """Replaces parts of the state. Each is a member of a JSON object, key included, under a name of its own."""
        with self._news:
            self._parts = {**self._parts, **parts}
            self._news.notify_all()

    def stream(self) -> Generator[str]:
        """For one browser: JSON objects of the parts that it lacks, up to the last state."""
        with self._news:
            self._streams += 1
            seen = {} if self._is_over else self._parts  # it is stale if nobody was watching
        sent: dict[str, str] = {}
        try:
            is_over = False
            while not is_over:
                with self._news:
                    while self._parts is seen and not self._is_over:
                        self._news.wait()
                    seen, is_over = self._parts, self._is_over
                yield "{" + ",".join(part for name, part in seen.items() if sent.get(name) != part) + "}"
                sent = seen
        finally:
            with self._news:
                self._streams -= 1
                self._news.notify_all()

    def close(self) -> None:
        """Lets the streams end, and then cuts whatever is still connected."""
        with self._news:
            self._is_over = True
            self._news.notify_all()
        if self._listener.is_alive():
            self.shutdown()
        self.server_close()
        with self._news:
            self._news.wait_for(lambda: not self._streams, _PARTING_S)
            for connection in self._connections:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        with self._news:
            self._connections.add(request)
            return len(self._connections) <= _MAX_CONNECTIONS

    def close_request(self, request: Any) -> None:
        with self._news:
            self._connections.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser that went away is no news
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    """The base class refuses every method but GET."""

    server: Server
    timeout = _PATIENCE_S

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if self.headers.get("Host", "").lower().partition(":")[0] not in _OWN_NAMES:
            self.send_error(HTTPStatus.FORBIDDEN, explain=f"Open this page as {' or '.join(_OWN_NAMES)}")
        elif path == "/":
            self._begin("text/html")
            self.wfile.write(self.server.page)
        elif path == "/events":
            self._begin("text/event-stream")
            with contextlib.closing(self.server.stream()) as stream:
                for state in stream:
                    self.wfile.write(f"data: {state}\n\n".encode())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def _begin(self, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("X-Frame-Options", "DENY")
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal belongs to the run."""
