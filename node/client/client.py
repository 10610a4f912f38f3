"""The client: checks an order, reserves a token, gets an offer, pays, and opens the result."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

from scripnet.node import events
from scripnet.node.carriers.carriers import Via
from scripnet.node.client.offers import MemoryParcel, OfferSeeker, Order, Parcel
from scripnet.node.client.payments import Payments
from scripnet.node.client.tokens import TokenKeeper
from scripnet.node.errors import (
    BadResult,
    Cheated,
    HomeError,
    NoTokens,
    NoTokensInTime,
    Pending,
    Refused,
    Unpaid,
    Unreachable,
)
from scripnet.node.messaging.calls import Post
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.storage.wallet import Purchase
from scripnet.node.tasks import Clocks, log
from scripnet.protocol import limits
from scripnet.protocol.encoding import digest
from scripnet.protocol.errors import BadInput
from scripnet.protocol.fraud import Proof
from scripnet.protocol.tokens import Token, sign_transfer

UNCOLLECTED = 1024  # the most paid results that may wait to be collected
COPIED = "the token was spent by another copy of this home"

CLOSED = "the designer has closed the network, and its successor has not come; nothing was paid"
NO_TOKEN = "no token came free in time; nothing was paid. A node earns one by serving a request."
UNSETTLED = "the network was renewed before this payment was settled; nothing was paid"

Check = Callable[[bytes], Awaitable[bool] | bool]


@dataclass(frozen=True)
class Uncollected:
    """A request that was paid for. `ready` says whether `Node.collect(id)` would end at once."""

    id: str
    service: str
    peer: str
    ready: bool


class Client:
    def __init__(
        self,
        post: Post,
        keeper: TokenKeeper,
        payments: Payments,
        offer_seeker: OfferSeeker,
        cheats: Cheats,
    ) -> None:
        self._post = post
        self._network = post.network
        self._keeper = keeper
        self._wallet = keeper.wallet
        self._payments = payments
        self._offer_seeker = offer_seeker
        self._cheats = cheats
        self.clocks = Clocks()
        self.on_pay: Callable[[bytes], None] = lambda server: None
        self._awaited: list[bytes] = []

    async def request(self, order: Order, timeout: float | None) -> bytes:
        purchase = None
        try:
            async with self.clocks.limit(timeout):
                purchase = await self._buy(order)
                saved = self._wallet.database.committed()
                return await self._result(purchase, order.parcel, saved)
        except TimeoutError:
            raise (self._pending(purchase) if purchase else order.stall()) from None
        except asyncio.CancelledError as cancelled:
            if purchase and purchase.offer and not purchase.offer.checked:
                cancelled.add_note(f"scripnet: {self._pending(purchase)}")
                log.warning("cancelled after paying: %s", self._pending(purchase))
            raise

    async def collect(
        self, key: bytes, timeout: float | None, parcel: Parcel | None = None
    ) -> bytes:
        purchase = self._wallet.purchases.get(key)
        if purchase is None or purchase.offer is None or purchase.offer.checked != bool(parcel):
            raise BadInput(f"no purchase {key.hex()} waits to be collected")
        try:
            async with self.clocks.limit(timeout):
                return await self._result(purchase, parcel or MemoryParcel())
        except TimeoutError:
            raise self._pending(purchase) from None

    def uncollected(self) -> list[Uncollected]:
        return [
            Uncollected(key.hex(), p.service, p.transfer.owner.hex(), p.finished)
            # The rows are copied, since this may be called from another thread.
            for key, p in sorted(self._wallet.purchases.rows.copy().items())
            if p.offer and not p.offer.checked and key not in self._awaited
        ]

    async def _buy(self, order: Order) -> Purchase:
        purchases = self._wallet.purchases.rows.values()
        if len(purchases) >= UNCOLLECTED and sum(bool(p.offer) for p in purchases) >= UNCOLLECTED:
            raise Refused(
                f"{UNCOLLECTED} results wait to be collected: see Node.uncollected", "busy"
            )
        token = await self._reserve(order)
        try:
            offer, sealed = await self._offer_seeker.shop(order, token)
            await self._wait_if_closed(order)
            if self._wallet.tokens.get(token.serial) != token:
                raise HomeError(f"{COPIED}; nothing was paid")
            me = self._post.keyring.identity
            transfer = sign_transfer(self._network, me, token, offer.server.key, digest(offer))
            purchase = Purchase(token, transfer, offer, order.service)
            self._wallet.results.put(purchase.id, sealed)
            self._payments.begin(purchase)
            self.on_pay(offer.server.key)
            order.paid_to = order.request.server = offer.server.key
            self._post.feed.emit(
                events.Spent(offer.server.key.hex(), order.service, self._keeper.holding)
            )
            return purchase
        finally:
            self._keeper.release(token)

    async def _reserve(self, order: Order) -> Token:
        while True:
            if order.wait and not self._keeper.spare:
                order.stall = lambda: NoTokensInTime(NO_TOKEN)
                order.lacks_token(True)
                while not self._keeper.spare:
                    await self._post.changed.wait()
            order.lacks_token(False)
            await self._wait_if_closed(order)
            order.stall = self._no_witnesses
            try:
                return await self._keeper.reserve(order.serial)
            except NoTokens:
                if not order.wait:
                    raise

    async def _wait_if_closed(self, order: Order) -> None:
        """If the network is closed, wait until the request times out.

        Moving the node to the successor makes it time out at once.
        """
        if self._wallet.closed:
            order.stall = lambda: Unreachable(CLOSED)
            await asyncio.Event().wait()

    async def _result(
        self,
        purchase: Purchase,
        parcel: Parcel,
        saved: asyncio.Future[HomeError | None] | None = None,
    ) -> bytes:
        key, serial = purchase.id, purchase.token.serial
        self._awaited.append(key)
        try:
            finishing = self._payments.follow(purchase)
            if saved and (error := await saved):
                raise HomeError(f"{error}; nothing was paid")
            with self._keeper.waiting.on(
                lambda: [serial] if self._payments.awaits_votes(serial) else []
            ):
                done = await asyncio.shield(finishing)
        finally:
            self._awaited.remove(key)
        sealed = self._wallet.results.get(key)
        if done is None or done.offer is None or sealed is None:
            raise BadInput(f"purchase {key.hex()} has been collected already")
        result = None if done.secret is None else await parcel.open(done.offer, done.secret, sealed)
        earlier = self._wallet.earlier(done)
        # A proof from an earlier network would convince nobody in this one.
        if isinstance(result, Proof) and not earlier:
            self._cheats.add(result)
        # For a piece of a file (a `checked` offer), the caller deletes the encrypted copy next. The
        # purchase must be gone from the disk before that, so its deletion cannot be lazy.
        lazy = not done.offer.checked
        self._wallet.purchases.delete(key, lazy)
        self._wallet.results.delete(key, lazy)
        if done.failure == "fraud" or isinstance(result, Proof):
            cheat = done.offer.server
            proof = "the renewal has voided the proof" if earlier else "the proof is published"
            raise Cheated(f"{cheat.name} took the token and cheated; {proof}", cheat.key.hex())
        if result is None:
            raise Unpaid(UNSETTLED) if earlier else HomeError(COPIED)
        return result

    def _pending(self, purchase: Purchase) -> Pending:
        waiting = "the server or its escrow"
        if self._payments.awaits_votes(purchase.token.serial):
            committee = self._network.committee(purchase.token.serial)
            absent = [key for key in committee if key not in self._post.online]
            waiting = f"the votes of {self._names(absent or committee)}"
        return Pending(
            f"the token is spent, and the result waits for {waiting}; "
            f"get it with `await node.collect({purchase.id.hex()!r})`",
            purchase.id.hex(),
        )

    def _no_witnesses(self) -> Unreachable:
        if not self._post.link.connected:
            return Unreachable("not connected to the broker; nothing was paid")
        # Only the link to a real broker has this attribute.
        if deaf := getattr(self._post.link, "deaf", None):
            return Unreachable(f"cannot use the broker: {deaf}; nothing was paid")
        names = self._names(self._keeper.absent_witnesses()) or "their answers"
        return Unreachable(
            f"no token has enough witnesses online: waiting for {names}; nothing was paid"
        )

    def _names(self, members: Sequence[bytes]) -> str:
        return ", ".join(sorted(map(self._post.keyring.name, members)))


class Bought(bytes):
    """What a request bought. `peer` and `peer_name` are the id and name of who served it."""

    peer: str
    peer_name: str


def make_order(
    service: str,
    argument: bytes,
    peer: str | None,
    check: Check | None,
    tries: int | None = None,
    via: Via | None = None,
) -> Order:
    if not (via is None or callable(via)):
        raise BadInput(f"a carrier is an async function of (peer, label), not {type(via).__name__}")
    if not isinstance(peer, str | None):
        raise BadInput(f"the peer is a member's id or name, not {type(peer).__name__}")
    if not isinstance(argument, bytes | bytearray | memoryview):
        raise BadInput(f"the argument must be bytes, not {type(argument).__name__}")
    if len(argument := bytes(argument)) > limits.ARGUMENT:
        raise BadInput(f"an argument is at most {limits.ARGUMENT:,} bytes")
    if not (check is None or callable(check)):
        raise BadInput(f"the check is a function of the result, not {type(check).__name__}")
    if tries is not None:
        if isinstance(tries, bool) or not isinstance(tries, Integral) or tries < 1:
            raise BadInput(f"tries is a whole number of 1 or more, not {tries!r:.40}")
        if peer is not None and tries > 1:
            raise BadInput("a request to a named peer asks no other: leave out `peer` or `tries`")
    return Order(service, argument, peer, tries=tries, via=via)


class Orders:
    def __init__(self, post: Post, client: Client, distrusted: set[bytes]) -> None:
        self._post = post
        self._client = client
        self._distrusted = distrusted

    async def place(
        self,
        order: Order,
        timeout: float | None,
        check: Check | None,
        purchase: bytes | None = None,
    ) -> Bought:
        """Buy and check a result. With `purchase`, collect one that is already paid for instead."""
        order.gives_up = timeout is not None
        try:
            if purchase:
                bought = await self._client.collect(purchase, timeout)
            else:
                bought = await self._client.request(order, timeout)
        except Refused as error:
            error._received = True
            raise
        assert order.paid_to
        result = Bought(bought)
        result.peer, result.peer_name = order.paid_to.hex(), self._post.keyring.name(order.paid_to)
        if check is None:
            return result
        try:
            verdict = check(result)
            passed = bool(await verdict if inspect.isawaitable(verdict) else verdict)
        except Exception as error:  # as when the result cannot be parsed
            raise self._reject(order, result) from error
        if not passed:
            raise self._reject(order, result)
        return result

    def _reject(self, order: Order, result: Bought) -> BadResult:
        assert order.paid_to
        server, name = result.peer, result.peer_name
        self._distrusted.add(order.paid_to)
        self._post.feed.emit(events.Rejected(server, order.service))
        message = (
            f"{name}'s result for {order.service!r} failed the check. The token is spent, "
            f"and this node will not choose {name} again"
        )
        log.warning("%s", message)
        return BadResult(message, server, result)
