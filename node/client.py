"""The client: gets an offer, pays for it, and opens the result."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from scripnet.node.directory import Directory
from scripnet.node.errors import (
    HomeError,
    Pending,
    Refused,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from scripnet.node.payments import Payments
from scripnet.node.post import Call, Post
from scripnet.node.purse import Purse
from scripnet.node.tasks import log
from scripnet.node.wallet import Purchase
from scripnet.protocol import frames
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import digest, sha256
from scripnet.protocol.errors import BadInput, Invalid, ScripnetError
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Here, Offered, Reason, Refusal, Request, Withdraw, Working
from scripnet.protocol.offers import Offer
from scripnet.protocol.sealing import CONTACTS
from scripnet.protocol.tokens import Token, sign_transfer

PATIENCE = 3.0  # with a silent provider, when another could be tried
REFUSALS: dict[Reason, str] = {
    "declined": "is not serving just now",
    "busy": "has too many open offers from this node",
    "token": "does not accept the token: it is forged, spent, or from another network",
    "expired": "has dropped the request",
    "cheat": "holds a proof of fraud against this node",
}


@dataclass
class Order:
    service: str
    argument: bytes
    peer: str | None
    # What to raise if time runs out now; it changes as the order moves along.
    stall: Callable[[], ScripnetError] = lambda: Unreachable("timed out")


class Client:
    def __init__(self, post: Post, purse: Purse, payments: Payments, directory: Directory) -> None:
        self._post = post
        self._network = post.network
        self._purse = purse
        self._wallet = purse.wallet
        self._payments = payments
        self._directory = directory
        self._tickets: Cache[bytes, bytes] = Cache(CONTACTS)

    async def request(self, order: Order, timeout: float | None) -> bytes:
        deadline = None if timeout is None else asyncio.get_running_loop().time() + timeout
        try:
            async with asyncio.timeout_at(deadline):
                purchase, saved = await self._buy(order)
        except TimeoutError:
            raise order.stall() from None
        return await self._result(purchase, deadline, saved)

    async def collect(self, key: bytes, timeout: float | None) -> bytes:
        purchase = self._wallet.purchases.get(key)
        if purchase is None or purchase.offer is None:
            raise BadInput(f"no purchase {key.hex()} waits to be collected")
        deadline = None if timeout is None else asyncio.get_running_loop().time() + timeout
        return await self._result(purchase, deadline)

    async def _buy(self, order: Order) -> tuple[Purchase, asyncio.Future[HomeError | None]]:
        order.stall = self._no_witnesses
        token = await self._purse.reserve()
        try:
            offer, sealed = await self._shop(order, token)
            if self._wallet.tokens.get(token.serial) != token:
                raise HomeError(
                    "the token was spent by another copy of this home; nothing was paid"
                )
            me = self._post.keyring.identity
            transfer = sign_transfer(self._network, me, token, offer.server.key, digest(offer))
            purchase = Purchase(token, transfer, offer, order.service)
            self._wallet.results.put(purchase.id, sealed)
            self._payments.begin(purchase)
            return purchase, self._wallet.store.committed()
        finally:
            self._purse.release(token)

    async def _shop(self, order: Order, token: Token) -> tuple[Offer, bytes]:
        """An offer from the peer named, or from the first provider that makes one."""
        if order.peer is not None:
            return await self._bargain(order, token, await self._resolve(order, order.peer), None)
        order.stall = lambda: UnknownService(f"no member online offers {order.service!r}")
        while not self._directory.providers(order.service):
            await self._post.changed.wait()
        failures: dict[bytes, ScripnetError] = {}
        while left := [k for k in self._directory.providers(order.service) if k not in failures]:
            server = self._post.random.choice(left)
            try:
                return await self._bargain(order, token, server, PATIENCE if left[1:] else None)
            except (Refused, UnknownService, ServiceFailed, Unreachable) as error:
                failures[server] = error
        raise max(failures.values(), key=lambda error: isinstance(error, Refused))

    async def _resolve(self, order: Order, peer: str) -> bytes:
        own = self._post.keyring.own.card
        if peer == own.name or peer.lower() == own.key.hex():
            raise BadInput("a node cannot buy from itself")
        if re.fullmatch("[0-9a-fA-F]{64}", peer):
            return bytes.fromhex(peer)
        order.stall = lambda: Unreachable(f"no member named {peer!r} is known; nothing was paid")
        while (key := self._directory.named(peer)) is None:
            await self._post.changed.wait()
        return key

    async def _bargain(
        self, order: Order, token: Token, server: bytes, patience: float | None
    ) -> tuple[Offer, bytes]:
        def silent() -> Unreachable:
            name = self._post.keyring.name(server)
            return Unreachable(f"{name} made no offer in time; nothing was paid")

        order.stall = silent
        argument = order.argument
        ticket = self._tickets.get(server, b"")
        request = Request(ticket, token, order.service, len(argument), sha256(argument), argument)
        with self._post.call(request, [server]) as call:
            try:
                async with asyncio.timeout(patience) as first_word:
                    answer = await self._reply(call, request, first_word)
                if isinstance(answer, Offered):
                    self._examine(answer, request, server)
                    return answer.offer, answer.frame
            except BaseException as error:
                self._post.send(server, call.ref, Withdraw())
                if isinstance(error, TimeoutError):
                    raise silent() from None
                if isinstance(error, Invalid):
                    name = self._post.keyring.name(server)
                    raise ServiceFailed(
                        f"{name}'s offer is bad: {error}; nothing was paid"
                    ) from None
                raise
        raise _refusal(self._post.keyring.name(server), order.service, answer.reason)

    async def _reply(
        self, call: Call, request: Request, first_word: asyncio.Timeout
    ) -> Offered | Refusal:
        while True:
            server, answer = await call.answer()
            if isinstance(answer, Offered | Refusal):
                return answer
            if isinstance(answer, Working):
                first_word.reschedule(None)
            elif isinstance(answer, Here):
                self._tickets[server] = answer.ticket
                call.question = replace(request, ticket=answer.ticket)
                call.send()

    def _examine(self, answer: Offered, request: Request, server: bytes) -> None:
        offer, token = answer.offer, request.token
        terms = (offer.server, offer.client, offer.serial, offer.hop, offer.request)
        card, subject = self._post.keyring.card(server), request.subject(self._network.id)
        if terms != (card, self._post.me, token.serial, token.hop + 1, subject):
            raise Invalid("it answers another request")
        if (len(answer.frame), frames.leaf(answer.frame)) != (offer.size, offer.content):
            raise Invalid("the result is not the one signed for")
        check_signed(self._network.id, offer, server)

    async def _result(
        self,
        purchase: Purchase,
        deadline: float | None,
        saved: asyncio.Future[HomeError | None] | None = None,
    ) -> bytes:
        key = purchase.id
        later = f"the token is spent; get the result with `await node.collect({key.hex()!r})`"
        try:
            async with asyncio.timeout_at(deadline):
                if saved and (error := await saved):
                    raise HomeError(f"{error}; nothing was paid")
                done = await asyncio.shield(self._payments.follow(purchase))
        except TimeoutError:
            raise Pending(f"{self._waiting_for(key)}; {later}", key.hex()) from None
        except asyncio.CancelledError as cancelled:
            cancelled.add_note(f"scripnet: {later}")
            log.warning("request for %r cancelled after paying: %s", purchase.service, later)
            raise
        sealed = self._wallet.results.get(key)
        if done is None or sealed is None:
            raise BadInput(f"purchase {key.hex()} has been collected already")
        with suppress(HomeError):  # then it can be collected again, which harms nobody
            self._wallet.purchases.delete(key, lazy=True)
            self._wallet.results.delete(key, lazy=True)
        if done.secret is None:
            raise HomeError("the token was spent by another copy of this home")
        return frames.crypt(done.secret, 0, sealed)

    def _waiting_for(self, key: bytes) -> str:
        purchase = self._wallet.purchases.get(key)
        if purchase is None or purchase.paid is not None:
            return "the server has not released the result yet"
        committee = self._network.committee(purchase.token.serial)
        absent = [key for key in committee if key not in self._post.online]
        return f"waiting for the votes of {self._names(absent or committee)}"

    def _no_witnesses(self) -> Unreachable:
        if not self._post.link.connected:
            return Unreachable("not connected to the broker; nothing was paid")
        names = self._names(self._purse.absent_witnesses()) or "their answers"
        return Unreachable(
            f"no token has enough witnesses online: waiting for {names}; nothing was paid"
        )

    def _names(self, members: list[bytes]) -> str:
        return ", ".join(sorted(map(self._post.keyring.name, members)))


def _refusal(name: str, service: str, reason: Reason) -> ScripnetError:
    if reason == "service":
        return UnknownService(f"{name} does not offer {service!r}; nothing was paid")
    if reason == "failed":
        return ServiceFailed(f"{service!r} failed at {name}; nothing was paid")
    return Refused(f"{name} {REFUSALS[reason]}; nothing was paid", reason)
