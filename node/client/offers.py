"""The part of a purchase that costs nothing: finding a server and getting a valid offer."""

import asyncio
import copy
import dataclasses
import re
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

from msgspec.structs import replace

from scripnet.node import events
from scripnet.node.carriers.carriers import Carriers, Via
from scripnet.node.carriers.delivery import Delivery, is_address
from scripnet.node.client import providers
from scripnet.node.client.providers import Moved
from scripnet.node.discovery.directory import Directory
from scripnet.node.discovery.members import MemberLister, hint
from scripnet.node.errors import Refused, ServiceFailed, UnknownService, Unreachable
from scripnet.node.messaging.calls import Call, Post
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.messaging.streams import Streams
from scripnet.node.requests import OpenRequest
from scripnet.node.tasks import first_of
from scripnet.protocol import files, frames, limits
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.fraud import Proof
from scripnet.protocol.limits import FRAME
from scripnet.protocol.messages import (
    Explanation,
    Here,
    Offered,
    Pickup,
    Reason,
    Refusal,
    Request,
    Sliced,
    Withdraw,
    Working,
    subject,
)
from scripnet.protocol.names import plain_text
from scripnet.protocol.offers import Offer, check_offer
from scripnet.protocol.tokens import Token

PATIENCE = 3.0  # seconds to wait for a silent provider, when another could be tried
SILENCE = 20.0  # the same after it has said `Working`, since it should then answer every retry
# A server answers a request that quotes a stale ticket by sending a new ticket. The request is then
# sent again at once, up to this many times. After that it waits for its usual retry.
NEW_TICKETS = 3
REFUSALS: dict[Reason, str] = {
    "declined": "is not serving just now",
    "busy": "has too much work that is not paid for yet",
    "size": "takes no argument that large",
    "token": "does not accept the token: it is forged, spent, or from another network",
    "expired": "has dropped the request",
    "cheat": "holds a proof of fraud against this node",
}


class Parcel(Protocol):
    """Where the encrypted frames of one result are stored as they arrive."""

    async def expect(self, offer: Offer) -> list[bytes]:
        """Prepare for an offer's frames, and give the hashes of those that are already stored.

        Raises Invalid if this parcel cannot take that kind of result.
        """

    def take(self, sealed: bytes | memoryview) -> None:
        """Store the next frame, or several that follow each other."""

    async def keep(self, offer: Offer) -> bytes:
        """Give what the wallet must store. Called once all frames are in and match the offer."""

    async def open(self, offer: Offer, secret: bytes, kept: bytes) -> bytes | Proof: ...


class MemoryParcel:
    async def expect(self, offer: Offer) -> list[bytes]:
        if offer.checked or offer.size > limits.RESULT:
            raise Invalid("the result is too large, or is a piece of a file")
        self._frames: list[bytes] = []
        return []

    def take(self, sealed: bytes | memoryview) -> None:
        self._frames.append(bytes(sealed))

    async def keep(self, offer: Offer) -> bytes:
        return b"".join(self._frames)

    async def open(self, offer: Offer, secret: bytes, kept: bytes) -> bytes:
        return frames.decrypt_all(secret, kept)


@dataclass
class Order:
    """What one request asks for, and how far it has got."""

    service: str
    argument: bytes
    peer: str | None
    parcel: Parcel = field(default_factory=MemoryParcel)
    patience: float | None = None  # seconds to wait for a named peer that says nothing
    tries: int | None = None  # the most providers to ask; by default, all
    via: Via | None = None  # the user's carrier, for a server that has an address
    direct: bool = False  # whether a server that listens may be dialed
    wait: bool = False  # whether to wait for a token if none is free
    # Called with True when that wait begins, and with False when it ends.
    lacks_token: Callable[[bool], None] = lambda lacks: None
    # What to raise if time runs out now; it changes as the order moves along.
    stall: Callable[[], ScripnetError] = lambda: Unreachable("timed out")
    serial: int | None = None  # the token to pay with, if that one is free
    moved: float | None = None  # when bytes of the argument or result last moved
    sent: int = 0  # bytes of the argument
    arrived: int = 0  # bytes of the result
    expected: int = 0  # the result's size in bytes, once its frames are being fetched
    gives_up: bool = False  # whether to give up early on a name that looks misspelt
    paid_to: bytes | None = None  # the server, once the token is signed over
    # Told the bytes that came directly, those that did not, and why not.
    on_route: Callable[[int, int, str], None] | None = None
    offered: bool = False  # whether the server has made an offer
    # The same object is shared by the attempts at all providers.
    request: OpenRequest = field(default_factory=OpenRequest)

    def note_bytes(self, arrived: int) -> None:
        self.arrived += arrived
        self.moved = asyncio.get_running_loop().time()

    def note_sent(self, size: int) -> None:
        self.sent += size
        self.note_bytes(0)

    def progress(self) -> Moved:
        size = len(self.argument)
        if self.expected:
            return Moved(size + self.arrived, size + self.expected)
        return Moved(min(self.sent, size), size)

    def subject(self, network: bytes) -> bytes:
        return subject(network, self.service, sha256(self.argument))


class OfferSeeker:
    def __init__(
        self,
        post: Post,
        directory: Directory,
        streams: Streams,
        carriers: Carriers,
        cheats: Cheats,
        member_lister: MemberLister,
        choice: providers.Providers,
    ) -> None:
        self._member_lister = member_lister
        self._post = post
        self._network = post.network
        self._directory = directory
        self._streams = streams
        self._carriers = carriers
        self._cheats = cheats
        self._providers = choice

    async def shop(self, order: Order, token: Token) -> tuple[Offer, bytes]:
        """An offer and its encrypted result, from the peer named or the first provider willing."""
        if order.peer is not None:
            return await self._get_offer_from(
                order, token, await self._resolve(order, order.peer), order.patience
            )
        await self._await_provider(order)

        def attempt(
            server: bytes, others: bool
        ) -> tuple[Coroutine[Any, Any, tuple[Offer, bytes]], Callable[[], Moved]]:
            own = dataclasses.replace(order, parcel=copy.copy(order.parcel))
            order.stall = lambda: own.stall()
            return self._get_offer_from(
                own, token, server, PATIENCE if others else None
            ), own.progress

        return await self._providers.first_willing(order.service, attempt, order.tries)

    async def _await_provider(self, order: Order) -> None:
        service, known = order.service, self._directory.services

        def nobody() -> UnknownService:
            if rejected := self._providers.rejected(service):
                names = ", ".join(sorted(map(self._post.keyring.name, rejected)))
                return UnknownService(
                    f"only members that failed a check offer {service!r}: {names}. "
                    "Name one as `peer` to buy from it anyway"
                )
            return UnknownService(f"no member online offers {service!r}{hint(service, known())}")

        order.stall = nobody
        find = partial(self._providers.of, service)
        if not await self._member_lister.wait_for(find, service, known if order.gives_up else None):
            raise nobody()

    async def _resolve(self, order: Order, peer: str) -> bytes:
        own = self._post.keyring.own.card
        if peer == own.name or peer.lower() == own.key.hex():
            raise BadInput("a node cannot buy from itself")
        if re.fullmatch("[0-9a-fA-F]{64}", peer):
            return bytes.fromhex(peer)
        find, known = partial(self._directory.named, peer), self._directory.names
        order.stall = lambda: Unreachable(
            f"no member named {peer!r} is known{hint(peer, known())}; nothing was paid"
        )
        if not (
            key := await self._member_lister.wait_for(find, peer, known if order.gives_up else None)
        ):
            raise order.stall()
        return key

    async def _get_offer_from(
        self, order: Order, token: Token, server: bytes, patience: float | None
    ) -> tuple[Offer, bytes]:
        name = partial(self._post.keyring.name, server)

        def late() -> Unreachable:
            what = "did not send the whole result" if order.arrived else "made no offer"
            return Unreachable(f"{name()} {what} in time; nothing was paid")

        order.stall, order.request.server = late, server
        if server in self._cheats:
            raise Refused(f"{name()} is a proven cheat; nothing was paid", "cheat")
        argument, count = order.argument, frames.frame_count(len(order.argument))
        ticket, inline = self._post.tickets.get(server, b""), argument if count == 1 else b""
        request = Request(ticket, token, order.service, len(argument), sha256(argument), inline)
        call = self._post.call(request, [server])
        call.preface = self._carriers.preface_for(server, order.via, order.direct)
        if order.service == files.SERVICE and not self._streams.is_fast(server):
            call.postscript = Sliced()
        with call:
            frame = partial(frames.frame_of, argument)
            self._streams.lend(server, call.ref, count, frame, order.note_sent)
            try:
                answer, detail, pickup = await self._reply(call, request, patience)
                if isinstance(answer, Offered):
                    self._examine(answer.offer, request, server)
                    order.offered = True
                    return answer.offer, await self._receive(call, answer, pickup, order)
            except BaseException as error:
                self._post.send(server, call.ref, Withdraw())
                if isinstance(error, TimeoutError):
                    raise order.stall() from None
                if isinstance(error, Invalid):
                    raise ServiceFailed(
                        f"{name()}'s offer is bad: {error}; nothing was paid"
                    ) from None
                raise
            finally:
                self._streams.withdraw(server, call.ref)
        self._post.feed.emit(
            events.Refused(server.hex(), order.service, answer.reason, by_me=False)
        )
        if answer.reason == "service":
            near = hint(order.service, self._directory.services(server))
            raise UnknownService(
                f"{name()} does not offer {order.service!r}{near}; nothing was paid"
            )
        if answer.reason == "failed":
            raise ServiceFailed(f"{order.service!r} failed at {name()}; nothing was paid")
        if answer.reason == "declined" and detail:
            raise Refused(f"{name()} declined: {detail}; nothing was paid", detail=detail)
        raise Refused(f"{name()} {REFUSALS[answer.reason]}; nothing was paid", answer.reason)

    async def _reply(
        self, call: Call, request: Request, patience: float | None
    ) -> tuple[Offered | Refusal, str, Pickup | None]:
        """The server's offer or refusal, and any explanation or pickup that came before it."""
        tickets, detail, pickup = 0, "", None
        async with asyncio.timeout(patience) as first_word:
            while True:
                _, answer = await call.answer()
                if isinstance(answer, Offered | Refusal):
                    return answer, detail, pickup
                if isinstance(answer, Explanation):
                    detail = plain_text(answer.text)
                elif isinstance(answer, Pickup):
                    pickup = answer
                elif isinstance(answer, Working):
                    first_word.reschedule(patience and asyncio.get_running_loop().time() + SILENCE)
                elif isinstance(answer, Here):
                    call.question = replace(request, ticket=answer.ticket)
                    if (tickets := tickets + 1) <= NEW_TICKETS:
                        call.send()

    def _examine(self, offer: Offer, request: Request, server: bytes) -> None:
        token, asked = request.token, request.subject(self._network.id)
        terms = (offer.server.key, offer.client, offer.serial, offer.hop, offer.request)
        if terms != (server, self._post.me, token.serial, token.hop + 1, asked):
            raise Invalid("it answers another request")
        check_offer(self._network, offer)

    async def _receive(
        self, call: Call, answer: Offered, pickup: Pickup | None, order: Order
    ) -> bytes:
        offer, parcel, server = answer.offer, order.parcel, answer.offer.server.key
        delivery = Delivery(offer, await parcel.expect(offer), parcel.take, order.note_bytes)
        broker, dialed = partial(self._carriers.broker, call.ref), False
        resumed, before = delivery.next > 0, delivery.stored
        try:
            if pickup and order.via and is_address(pickup.address):
                user = partial(self._carriers.user, order.via, pickup)
                await self._carry(call, delivery, order, user)
            elif len(delivery.lengths) == 1 and (answer.frame or not offer.size):
                delivery.take(answer.frame)
                order.request.size += offer.size
            elif pickup and pickup.port and order.direct and self._carriers.may_dial(server):
                dialed, direct = True, partial(self._carriers.direct, pickup)
                await self._carry(call, delivery, order, direct, broker)
            else:
                await self._carry(call, delivery, order, broker)
        finally:
            if order.on_route:
                listens = pickup is not None if call.preface else None
                why = self._carriers.why_relayed(offer, order.direct, listens)
                order.on_route(delivery.direct, delivery.stored - before - delivery.direct, why)
        if delivery.matches_offer:
            return await parcel.keep(offer)
        if resumed:  # a power cut may have damaged the frames that we kept, so start again
            return await self._receive(call, answer, pickup, order)
        if not dialed:
            raise Invalid("the result is not the one signed for")
        # Anyone on the way can change a direct connection's bytes, so the server may be honest.
        self._carriers.stop_dialing(server, "brought other bytes than those signed for")
        return await self._receive(call, answer, pickup and replace(pickup, port=0), order)

    async def _carry(
        self,
        call: Call,
        delivery: Delivery,
        order: Order,
        *carriers: Callable[[Delivery], Coroutine[Any, Any, None]],
    ) -> None:
        """Each carrier goes on from where the one before it stopped."""
        offer, first, before = delivery.offer, delivery.next, order.arrived

        async def in_turn() -> None:
            for carrier in carriers:
                order.expected = order.arrived + sum(delivery.lengths[delivery.next :])
                await carrier(delivery)

        try:
            await first_of(in_turn(), self._until_dropped(call, offer.server.key))
        finally:
            # Frames are a little longer than the part of the result that they carry.
            lacked = max(0, offer.size - first * FRAME)
            came = lacked if delivery.is_whole else min(lacked, order.arrived - before)
            order.request.size += came

    async def _until_dropped(self, call: Call, server: bytes) -> None:
        """Raise if the server drops the sale.

        The request is still being repeated, so the server's answer to a repeat tells us of that.
        """
        while isinstance((await call.answer())[1], Offered | Pickup | Working):
            pass
        name = self._post.keyring.name(server)
        raise Refused(f"{name} {REFUSALS['expired']}; nothing was paid", "expired")
