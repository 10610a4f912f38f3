"""Follows a network's renewals on the broker, from its id to its latest successor."""

import asyncio
from collections.abc import Callable
from math import inf

from scripnet.node.errors import Unreachable
from scripnet.node.finding.answering_charter_requests import GAP
from scripnet.node.transport.broker_address import Urls
from scripnet.node.transport.listening_without_node import Observer, Subscriber
from scripnet.node.transport.mqtt_link import MqttLink
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.encoding import decode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.renewal import Succession
from scripnet.protocol.resend_request_topics import Calls
from scripnet.protocol.topics import Topics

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
