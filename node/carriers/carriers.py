"""The three ways to fetch a result: the broker, a direct connection, and a user's function.

Each of these "carriers" adds what frames it can to a `Delivery`, which the buyer then checks.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from scripnet.node.carriers.delivery import Delivery
from scripnet.node.carriers.direct import dial
from scripnet.node.errors import ServiceFailed
from scripnet.node.messaging.calls import Post
from scripnet.node.messaging.streams import Streams
from scripnet.node.tasks import log
from scripnet.protocol import frames, limits
from scripnet.protocol.cache import Cache
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.messages import Carry, Pickup
from scripnet.protocol.names import plain_text
from scripnet.protocol.offers import Offer

PATIENCE = 120.0  # seconds that a user's carrier has, and more for a large result
SLOWEST = 10_000  # bytes a second, at which that extra time is reckoned
REST = 60.0  # seconds without dialing a seller whose listener kept us waiting, or lied
SHORT_REST = 5.0  # the same if the connection failed at once, since trying again costs little
PROMPT = 0.125  # seconds within which a failure counts as at once


@dataclass(frozen=True)
class Provider:
    """The member whose sealed result a carrier is to bring, and its `Node.address`."""

    id: str
    name: str
    address: str


Via = Callable[[Provider, str], Awaitable[bytes]]


class Carriers:
    def __init__(self, post: Post, streams: Streams) -> None:
        self.broker_host = ""  # dialed when a seller's listener names no host
        self._post = post
        self._streams = streams
        # When each seller may be dialed again.
        self._no_dialing_until: Cache[bytes, float] = Cache(CONTACTS)
        self._failures: Cache[bytes, str] = Cache(CONTACTS)  # how each one's last connection failed

    def preface_for(self, server: bytes, via: Via | None, direct: bool) -> Carry | None:
        """The `Carry` to send before a request, or None if only the broker can be used."""
        direct = direct and self.may_dial(server)
        return Carry(via is not None, direct) if via is not None or direct else None

    def may_dial(self, server: bytes) -> bool:
        return (
            server not in self._no_dialing_until
            or self._no_dialing_until[server] <= self._post.loop.time()
        )

    def stop_dialing(self, server: bytes, why: str, briefly: bool = False) -> None:
        name = self._post.keyring.name(server)
        log.info("going through the broker, as the direct connection to %r %s", name, why)
        self._failures[server] = f"the direct connection to {name} {why}"
        until = self._post.loop.time() + (SHORT_REST if briefly else REST)
        self._no_dialing_until[server] = max(until, self._no_dialing_until.get(server, until))

    def why_relayed(self, offer: Offer, allowed: bool, listens: bool | None) -> str:
        """Why a result came through the broker. `listens` is None if its seller was not asked."""
        if not allowed:
            return "direct connections were not asked for"
        if offer.size <= limits.SLICE:
            return f"pieces of up to {limits.SLICE // 1024} KiB never travel directly"
        if listens is not False and (failure := self._failures.get(offer.server.key)):
            return failure
        return f"{offer.server.name} does not listen for direct connections"

    async def broker(self, ref: bytes, delivery: Delivery) -> None:
        server, lengths = delivery.offer.server.key, delivery.lengths
        await self._streams.pull(
            server, ref, lengths, delivery.take, delivery.next, delivery.arrived
        )

    async def direct(self, pickup: Pickup, delivery: Delivery) -> None:
        """Fetch frames directly. If the connection fails, the rest are left to the broker."""
        if delivery.is_whole:
            return
        host, before = pickup.host or self.broker_host, delivery.stored
        try:
            failure = await dial(host, pickup.port, pickup.label, delivery)
        finally:
            delivery.direct += delivery.stored - before
        if failure:
            why = f"on port {pickup.port} of {plain_text(host)} {failure.why}"
            self.stop_dialing(delivery.offer.server.key, why, failure.waited < PROMPT)

    async def user(self, via: Via, pickup: Pickup, delivery: Delivery) -> None:
        server, size = delivery.offer.server, sum(delivery.lengths)
        provider = Provider(server.key.hex(), server.name, pickup.address)

        def failed(what: str) -> ServiceFailed:
            return ServiceFailed(f"the carrier from {server.name} {what}; nothing was paid")

        try:
            async with asyncio.timeout(PATIENCE + size / SLOWEST):
                brought: object = await via(provider, pickup.label.hex())
        except (Exception, asyncio.CancelledError) as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise failed(f"failed with {error!r:.200}") from error
        if not isinstance(brought, bytes | bytearray | memoryview):
            raise failed(f"must return bytes, not {type(brought).__name__}")
        if len(sealed := bytes(brought)) != size:
            raise failed(f"brought {len(sealed):,} bytes instead of {size:,}")
        for index in range(len(delivery.lengths)):
            delivery.take(frame := frames.frame_of(sealed, index))
            delivery.arrived(len(frame))
            await asyncio.sleep(0)  # votes must not wait on a large result
        if not delivery.matches_offer:
            raise failed("brought other bytes than those signed for")
