"""Finds a network as it is now: from its folder, or by following its renewals on the broker."""

import asyncio
import os
from collections.abc import Callable
from itertools import count, takewhile
from math import inf
from pathlib import Path

from scripnet.node.discovery.presence import GAP
from scripnet.node.errors import HomeError, Unreachable
from scripnet.node.storage.home import read_document
from scripnet.node.transport.address import Urls
from scripnet.node.transport.link import MqttLink
from scripnet.node.transport.observer import Observer, Subscriber
from scripnet.protocol import documents
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.encoding import decode
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.renewal import Succession
from scripnet.protocol.topics import Calls, Topics

PATIENCE = 10.0  # seconds to wait for the first charter
ANSWER = 0.2  # seconds to wait for a successor, on top of twice the round trip
TRIES = 2  # calls for a successor; one is too few, as each witness answers only some calls
AGAIN = 60.0  # seconds between later calls, in case a successor's announcement was lost


class RenewalFollower:
    """Finds a network's charter if only its id is given, and then each network that succeeds it."""

    def __init__(
        self,
        observer: Observer,
        first: bytes | Network,
        entered: Callable[[Network], None] = lambda network: None,
    ) -> None:
        """`entered` is told of each network in turn, the first included."""
        self.networks: list[Network] = []
        self._observer, self._entered = observer, entered
        self._subscriber: Subscriber | None = None
        self._first = first.id if isinstance(first, Network) else first
        self._due = -inf
        if isinstance(first, Network):
            self._enter(first)
        else:
            self._subscriber = observer.listen([Topics(first).charter], self._on_charter)

    async def find_charter(self) -> None:
        """Call for the charter until it comes. This has no timeout of its own."""
        while not self.networks:
            await self._observer.ask({Calls(self._first).charter: b""}, lambda: self.networks, GAP)

    async def catch_up(self) -> None:
        """Return once nobody shows a successor of the latest network."""
        unanswered = 0
        while unanswered < TRIES:
            unanswered = 0 if await self._ask_for_successor(self.networks[-1]) else unanswered + 1

    async def _ask_for_successor(self, last: Network) -> bool:
        call = {Calls(last.id).renewal: b""}
        return await self._observer.ask(call, lambda: self.networks[-1] is not last, ANSWER)

    def _enter(self, network: Network) -> None:
        self.networks.append(network)
        self._observer.stop_listening(self._subscriber)
        self._subscriber = self._observer.listen(
            [Topics(network.id).succession], self._on_succession, self._call_soon, self._call
        )
        self._entered(network)

    def _on_charter(self, topic: str, payload: bytes) -> None:
        if (shown := Network(decode(payload, Charter))).id != self._first:
            raise Invalid("another network's charter")
        self._enter(shown)

    def _on_succession(self, topic: str, payload: bytes) -> None:
        self._enter(decode(payload, Succession).verify(self.networks[-1]))

    def _call_soon(self) -> None:
        self._due = -inf

    def _call(self, now: float) -> None:
        if now >= self._due:
            self._due = now + AGAIN
            self._observer.link.publish(Calls(self.networks[-1].id).renewal, b"")


async def network_history(first: bytes | Network, broker: Urls) -> list[Network]:
    """The network, given by its id or whole, and then each that has succeeded it."""
    async with Observer(MqttLink(broker)) as observer:
        follower = RenewalFollower(observer, first)
        try:
            async with asyncio.timeout(PATIENCE):
                await follower.find_charter()
        except TimeoutError:
            raise Unreachable(
                "the broker has no charter with this id, and no witness answered with it. Check "
                "the id, name the charter file instead, or ask the designer to run "
                "`scripnet publish`"
            ) from None
        await follower.catch_up()
        return follower.networks


def read_network(path: str | os.PathLike[str]) -> Network:
    charter = Path(path, documents.CHARTER_FILE)
    if not charter.is_file():
        raise BadInput(f"{path} is not a network: name a folder that `scripnet issue` made")
    return Network(read_document(charter, documents.CharterDocument).charter)


def founding_id(path: str | os.PathLike[str]) -> bytes:
    """The id that the network was issued with, which names it through all renewals."""
    if (first := Path(path, documents.RENEWALS, "1")).exists():
        return Network(read_document(first, documents.Renewal).charter).id
    return read_network(path).id


def read_register(path: str | os.PathLike[str], network: Network) -> documents.Register:
    file = Path(path, documents.REGISTER_FILE)
    register = read_document(file, documents.Register)
    try:
        register.check(network)
    except Invalid as error:
        raise HomeError(f"cannot use {file}: {error}") from None
    return register


def read_renewals(path: str | os.PathLike[str]) -> list[documents.Renewal]:
    """The oldest first."""
    files = (Path(path, documents.RENEWALS, str(number)) for number in count(1))
    return [read_document(file, documents.Renewal) for file in takewhile(Path.exists, files)]
