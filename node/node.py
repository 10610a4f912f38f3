"""`Node`, the one class that an embedder needs."""

import os
from collections.abc import Callable
from contextlib import AsyncExitStack
from random import SystemRandom
from typing import Self, TypeVar

from scripnet.node.broker import Urls
from scripnet.node.client import Uncollected
from scripnet.node.counters import Reporter
from scripnet.node.home import Home
from scripnet.node.mqtt import MqttLink
from scripnet.node.peer import Peer
from scripnet.node.server import Handler
from scripnet.node.shopping import Order
from scripnet.protocol import limits
from scripnet.protocol.errors import BadInput, ScripnetError

H = TypeVar("H", bound=Handler)


class Node:
    """One member of a network: it buys, serves and witnesses while its `async with` block runs."""

    def __init__(
        self, home: str | os.PathLike[str], broker: Urls = None, *, report: bool = False
    ) -> None:
        """With `report`, the node publishes how its requests end, for `scripnet watch`."""
        self._home = Home(home)
        self._broker = broker
        self._report = report
        self._reporter: Reporter | None = None
        self._services: dict[str, Handler] = {}
        self._running: Peer | None = None
        self._exit = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            link, keyring = MqttLink(self._broker), self._home.keyring()
            wallet = stack.enter_context(self._home.open())
            peer = Peer(keyring, wallet, link, SystemRandom(), self._services)
            stack.push_async_callback(peer.stop)
            await peer.start()
            if self._report:
                self._reporter = Reporter(keyring, link)
                peer.tasks.spawn(self._reporter.keep_publishing())
                stack.callback(self._reporter.publish)
            self._running, self._exit = peer, stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._running = None
        await self._exit.aclose()

    @property
    def id(self) -> str:
        """This member's public key, in hex."""
        return self._home.card.key.hex()

    @property
    def name(self) -> str:
        return self._home.card.name

    @property
    def threshold(self) -> int:
        """The charter's K: the node serves while its holding, with open offers, is at most this."""
        return self._home.network.charter.threshold

    @property
    def holding(self) -> int:
        if self._running:
            return self._running.purse.holding
        with self._home.peek() as wallet:
            return len(wallet.tokens)

    def service(self, name: str) -> Callable[[H], H]:
        """Decorate an async function from bytes to bytes, to sell it at one token a call."""
        _check_service(name)

        def register(handler: H) -> H:
            if name not in self._services and len(self._services) >= limits.SERVICES:
                raise BadInput(f"a node offers at most {limits.SERVICES} services")
            self._services[name] = handler
            if self._running:
                self._running.directory.announce_soon()
            return handler

        return register

    async def request(
        self,
        service: str,
        argument: bytes = b"",
        *,
        peer: str | None = None,
        timeout: float | None = 30,
    ) -> bytes:
        """Buy one service for one token, from `peer` (an id or a name) or from any provider."""
        _check_service(service)
        if not isinstance(argument, bytes | bytearray | memoryview):
            raise BadInput(f"the argument must be bytes, not {type(argument).__name__}")
        if len(argument := bytes(argument)) > limits.ARGUMENT:
            raise BadInput(f"an argument is at most {limits.ARGUMENT:,} bytes")
        request = self._peer.client.request(Order(service, argument, peer), timeout)
        return await (self._reporter.count(request) if self._reporter else request)

    def providers(self, service: str) -> list[str]:
        """The ids of the others known to offer `service` now. The first call starts the search."""
        return sorted(key.hex() for key in self._peer.directory.providers(service))

    def uncollected(self) -> list[Uncollected]:
        """The requests that were paid for and whose results nobody has taken yet."""
        return self._peer.client.uncollected()

    async def collect(self, purchase: str, *, timeout: float | None = 30) -> bytes:
        """The result of a request that was paid for, then timed out, was cancelled or crashed."""
        try:
            key = bytes.fromhex(purchase)
        except ValueError:
            raise BadInput(f"{purchase!r} is not the id of a purchase") from None
        return await self._peer.client.collect(key, timeout)

    @property
    def _peer(self) -> Peer:
        if self._running is None:
            raise ScripnetError("the node is not running: use it inside `async with`")
        return self._running


def _check_service(name: str) -> None:
    if not (isinstance(name, str) and 0 < len(name) <= limits.SERVICE_NAME and name.isprintable()):
        raise BadInput(f"a service's name is 1 to {limits.SERVICE_NAME} printable characters")
