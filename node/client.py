"""The client: reserves a token, gets an offer, pays for it, and opens the result."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from scripnet.node.errors import Cheated, HomeError, Pending, Refused, Unreachable
from scripnet.node.payments import Payments
from scripnet.node.post import Post
from scripnet.node.purse import Purse
from scripnet.node.shopping import Order, Shopper
from scripnet.node.tasks import log
from scripnet.node.wallet import Purchase
from scripnet.protocol import frames
from scripnet.protocol.encoding import digest
from scripnet.protocol.errors import BadInput
from scripnet.protocol.tokens import sign_transfer

UNCOLLECTED = 1024
COPIED = "the token was spent by another copy of this home"


@dataclass(frozen=True)
class Uncollected:
    """A request that was paid for. `ready` says whether `Node.collect(id)` would end at once."""

    id: str
    service: str
    peer: str
    ready: bool


class Client:
    def __init__(self, post: Post, purse: Purse, payments: Payments, shopper: Shopper) -> None:
        self._post = post
        self._network = post.network
        self._purse = purse
        self._wallet = purse.wallet
        self._payments = payments
        self._shopper = shopper
        self._clocks: list[asyncio.Timeout] = []
        self._awaited: list[bytes] = []

    async def request(self, order: Order, timeout: float | None) -> bytes:
        purchase = None
        try:
            async with self._clock(timeout):
                purchase = await self._buy(order)
                saved = self._wallet.store.committed()
                return await self._result(purchase, saved)
        except TimeoutError:
            raise (self._pending(purchase) if purchase else order.stall()) from None
        except asyncio.CancelledError as cancelled:
            if purchase:
                cancelled.add_note(f"scripnet: {self._pending(purchase)}")
                log.warning("cancelled after paying: %s", self._pending(purchase))
            raise

    async def collect(self, key: bytes, timeout: float | None) -> bytes:
        purchase = self._wallet.purchases.get(key)
        if purchase is None or purchase.offer is None:
            raise BadInput(f"no purchase {key.hex()} waits to be collected")
        try:
            async with self._clock(timeout):
                return await self._result(purchase)
        except TimeoutError:
            raise self._pending(purchase) from None

    def uncollected(self) -> list[Uncollected]:
        return [
            Uncollected(key.hex(), p.service, p.transfer.owner.hex(), p.finished)
            for key, p in self._wallet.purchases.items()
            if p.offer and key not in self._awaited
        ]

    async def close(self) -> None:
        """Time runs out for every request under way, so each ends by saying where it stands."""
        while self._clocks:
            for clock in self._clocks:
                if not clock.expired():
                    clock.reschedule(0)
            await asyncio.sleep(0)

    @asynccontextmanager
    async def _clock(self, timeout: float | None) -> AsyncIterator[None]:
        async with asyncio.timeout(timeout) as clock:
            self._clocks.append(clock)
            try:
                yield
            finally:
                self._clocks.remove(clock)

    async def _buy(self, order: Order) -> Purchase:
        if len(self._wallet.purchases) >= UNCOLLECTED:
            raise Refused(
                f"{UNCOLLECTED} results wait to be collected: see Node.uncollected", "busy"
            )
        order.stall = self._no_witnesses
        token = await self._purse.reserve()
        try:
            offer, sealed = await self._shopper.shop(order, token)
            if self._wallet.tokens.get(token.serial) != token:
                raise HomeError(f"{COPIED}; nothing was paid")
            me = self._post.keyring.identity
            transfer = sign_transfer(self._network, me, token, offer.server.key, digest(offer))
            purchase = Purchase(token, transfer, offer, order.service)
            try:
                self._wallet.results.put(purchase.id, sealed)
                self._payments.begin(purchase)
            except HomeError as error:
                raise HomeError(f"{error}; nothing was paid") from None
            return purchase
        finally:
            self._purse.release(token)

    async def _result(
        self, purchase: Purchase, saved: asyncio.Future[HomeError | None] | None = None
    ) -> bytes:
        key = purchase.id
        self._awaited.append(key)
        try:
            finishing = self._payments.follow(purchase)
            if saved and (error := await saved):
                raise HomeError(f"{error}; nothing was paid")
            done = await asyncio.shield(finishing)
        finally:
            self._awaited.remove(key)
        sealed = self._wallet.results.get(key)
        if done is None or done.offer is None or sealed is None:
            raise BadInput(f"purchase {key.hex()} has been collected already")
        with suppress(HomeError):  # then it can be collected again, which harms nobody
            self._wallet.purchases.delete(key, lazy=True)
            self._wallet.results.delete(key, lazy=True)
        if done.failure == "fraud":
            cheat = done.offer.server
            raise Cheated(
                f"{cheat.name} took the token and cheated; the proof is published", cheat.key.hex()
            )
        if done.secret is None:
            raise HomeError(COPIED)
        return frames.decrypt_all(done.secret, sealed)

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
        names = self._names(self._purse.absent_witnesses()) or "their answers"
        return Unreachable(
            f"no token has enough witnesses online: waiting for {names}; nothing was paid"
        )

    def _names(self, members: list[bytes]) -> str:
        return ", ".join(sorted(map(self._post.keyring.name, members)))
