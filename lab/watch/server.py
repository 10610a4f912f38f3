"""Follows a network, and serves its live page and metrics from threads."""

import asyncio
import errno
import os
import re
import socket
import socketserver
import threading
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from ipaddress import ip_address
from urllib.parse import urlsplit

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from scripnet.designer.model.environment import Conditions
from scripnet.lab.measures.diagnosis import LEFT_AFTER
from scripnet.lab.watch import summary
from scripnet.lab.watch.counters import CounterBoard, watching
from scripnet.lab.watch.metrics import Metrics
from scripnet.lab.watch.summary import Snapshot, Timeline
from scripnet.node.transport.address import Urls
from scripnet.protocol.errors import BadInput

_HTML = "text/html; charset=utf-8"
_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; connect-src 'self'; "
    "img-src data:"
)

EVERY = 1.0


class PageServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = os.name != "nt"  # on Windows it would share a port that is in use
    snapshot: Snapshot

    def __init__(self, host: str, port: int, names: Sequence[str] = ()) -> None:
        """The Host header is checked on loopback, and on any address if `names` are given."""
        if not all(re.fullmatch(r"[\w.-]+", name, re.ASCII) for name in names):
            raise BadInput("--allow-host takes a host's name alone, as in watch.example.org")
        if not 0 <= port <= 65535:
            raise BadInput(f"--serve takes a port from 0 to 65535, not {port}")
        if ":" in host:
            self.address_family = socket.AF_INET6
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
            if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
                raise BadInput(
                    f"port {port} is in use. Give --serve another, or 0 for any free one"
                ) from None
            raise BadInput(f"cannot listen on port {port}: {error}. Check --host") from None
        bound, port = self.socket.getsockname()[:2]
        self._names = {name.lower() for name in ("localhost", host, *names)}
        self._private = ip_address(bound).is_loopback
        self._checks = self._private or bool(names)
        self.url = f"http://{f'[{bound}]' if ':' in bound else bound}:{port}/"

    def answers_to(self, header: str) -> bool:
        """Whether to answer a request with this Host header.

        This guards against DNS rebinding, in which a web site points its own name at this server to
        read it.
        """
        if not self._checks:
            return True
        try:
            name = urlsplit(f"//{header}").hostname or ""
            # Off loopback any IP address is accepted, since rebinding needs a name.
            return name in self._names or ip_address(name).is_loopback or not self._private
        except ValueError:
            return False


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 10

    def handle(self) -> None:
        with suppress(ConnectionError):  # a closed tab is no error
            super().handle()

    def do_GET(self) -> None:
        if not self.server.answers_to(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, explain="Use localhost, or see --allow-host")
            return
        snapshot = self.server.snapshot
        match self.path.partition("?")[0]:
            case "/":
                self._send(_HTML, summary.render(snapshot).encode())
            case "/parts":
                self._send(_HTML, summary.parts(snapshot).encode())
            case "/live.js":
                self._send("text/javascript; charset=utf-8", summary.script().encode())
            case "/metrics":
                registry = CollectorRegistry()
                registry.register(Metrics(snapshot))
                encode, kind = choose_encoder(self.headers.get("Accept", ""))
                self._send(kind, encode(registry))
            case _:
                self.send_error(HTTPStatus.NOT_FOUND)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, since an open page makes a request every second."""

    def _send(self, kind: str, body: bytes) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


@asynccontextmanager
async def serving(
    network: str,
    broker: Urls,
    port: int,
    host: str | None = None,
    peers: int | None = None,
    conditions: Conditions | None = None,
    names: Sequence[str] = (),
    left_after: float = LEFT_AFTER,
) -> AsyncIterator[tuple[str, CounterBoard]]:
    """Gives the page's URL, and the board behind it."""
    async with AsyncExitStack() as stack:
        server = stack.enter_context(PageServer(host or "127.0.0.1", port, names))
        followed = watching(network, broker, peers, conditions or Conditions(), True, left_after)
        board, history = await stack.enter_async_context(followed), Timeline()
        now = asyncio.get_running_loop().time
        began = now()

        def refresh() -> None:
            members = board.members
            assert members
            reading = board.read(now())
            points, ignored = history.add(now() - began, reading), reading.ignored + members.ignored
            server.snapshot = Snapshot(
                board.network.charter, reading, members.read(), points, ignored
            )

        async def keep_refreshing() -> None:
            while True:
                await asyncio.sleep(EVERY)
                refresh()

        refresh()
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        stack.callback(server.shutdown)
        # If refreshing fails, the watch ends: a page that stood still would pass for a live one.
        try:
            async with asyncio.TaskGroup() as group:
                refreshing = group.create_task(keep_refreshing())
                yield server.url, board
                refreshing.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
