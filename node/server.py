"""The server: works first, offers the result encrypted, and releases the secret once paid."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial

from scripnet.node import events
from scripnet.node.cheats import Cheats
from scripnet.node.goods import Goods
from scripnet.node.post import Post
from scripnet.node.purse import Purse
from scripnet.node.strategy import Demand, Strategy, threshold_strategy
from scripnet.node.streams import Streams
from scripnet.node.tasks import QuietLog, Tasks
from scripnet.node.tickets import Tickets
from scripnet.protocol import escrow, frames, limits
from scripnet.protocol.encoding import digest, sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import (
    Body,
    Hello,
    Here,
    Offered,
    Payment,
    Reason,
    Refusal,
    Request,
    Secret,
    Stored,
    Withdraw,
    Working,
)
from scripnet.protocol.offers import Offer, lock_of, secret_for
from scripnet.protocol.tokens import check_token

Handler = Callable[[bytes], Awaitable[bytes | Goods]]

OFFER_LIFE = 30.0  # seconds without a word from the client
OFFERS_PER_CLIENT = 32
OFFERS = 1024


@dataclass
class Sale:
    """An open offer, from the moment that the request is taken until it is paid or dropped."""

    client: bytes
    ref: bytes
    serial: int
    answer: Working | Offered
    offer: bytes = b""  # its digest
    work: asyncio.Task[None] | None = None
    expiry: asyncio.TimerHandle | None = None


class Server:
    def __init__(
        self,
        post: Post,
        purse: Purse,
        tasks: Tasks,
        streams: Streams,
        cheats: Cheats,
        services: Mapping[str, Handler],
    ) -> None:
        self.strategy: Strategy = threshold_strategy
        self._streams = streams
        self._cheats = cheats
        self._post = post
        self._network = post.network
        self._purse = purse
        self._tasks = tasks
        self._services = services
        self._tickets = Tickets(post.random)
        self._open: dict[bytes, Sale] = {}  # by client + ref
        self._log = QuietLog(period=1)
        post.handle(Hello, lambda sender, ref, hello: Here(self._tickets.current))
        post.handle(Request, self._on_request)
        post.handle(Withdraw, self._on_withdraw)

    def close(self) -> None:
        for sale in list(self._open.values()):
            self._close(sale)

    def _on_request(self, client: bytes, ref: bytes, request: Request) -> Body | None:
        if sale := self._open.get(client + ref):
            self._keep_open(sale)
            return sale.answer
        if earlier := self._tickets.answer_to(client + ref):
            return Refusal(earlier)
        if not self._tickets.honours(request.ticket):
            return Here(self._tickets.current)
        reason = self._objection(client, request)
        self._tickets.note(client + ref, reason or "expired")
        if reason:
            self._post.feed.emit(events.Refused(client.hex(), request.service, reason, by_me=True))
            return Refusal(reason)
        sale = self._open[client + ref] = Sale(client, ref, request.token.serial, Working())
        sale.work = self._tasks.spawn(self._serve(sale, request))
        self._keep_open(sale)
        return None

    def _objection(self, client: bytes, request: Request) -> Reason | None:
        token = request.token
        if client in self._cheats:
            return "cheat"
        if request.size > limits.ARGUMENT:
            return "size"
        if request.service not in self._services:
            return "service"
        if token.owner != client or token.hop <= self._purse.wallet.last_hop(token.serial):
            return "token"
        try:
            check_token(self._network, token)
        except Invalid:
            return "token"
        theirs = [sale for sale in self._open.values() if sale.client == client]
        if same := next((sale for sale in theirs if sale.serial == token.serial), None):
            self._close(same)  # one token backs one offer, so the client has left that one
        elif len(theirs) >= OFFERS_PER_CLIENT or len(self._open) >= OFFERS:
            return "busy"
        name, threshold = self._post.keyring.name(client), self._network.charter.threshold
        demand = Demand(
            client.hex(), name, request.service, self._purse.holding, len(self._open), threshold
        )
        try:
            return None if self.strategy(demand) else "declined"
        except Exception:
            self._log.warn("the strategy failed", exc_info=True)
            return "failed"

    async def _serve(self, sale: Sale, request: Request) -> None:
        try:
            argument = await self._argument(sale, request)
            result = await self._services[request.service](argument)
            sale.answer = await self._offer(sale, request, self._goods(result))
        except Exception as error:
            ours = not isinstance(error, Invalid)  # else the cause is named, and is no bug
            self._log.warn("service %r failed: %r", request.service, error, exc_info=ours)
            self._tickets.note(sale.client + sale.ref, "failed")
            self._close(sale)
            self._post.send(sale.client, sale.ref, Refusal("failed"))
        else:
            sale.offer = digest(sale.answer.offer)
            self._post.send(sale.client, sale.ref, sale.answer)

    async def _argument(self, sale: Sale, request: Request) -> bytes:
        parts = [request.argument]
        if request.size > limits.FRAME:
            count = frames.frame_count(request.size)
            await self._streams.pull(sale.client, sale.ref, count, parts.append)
        if sha256(argument := b"".join(parts)) != request.digest:
            raise Invalid("the argument is not the one named")
        return argument

    def _goods(self, result: object) -> Goods:
        if isinstance(result, Goods):
            return result
        if not isinstance(result, bytes | bytearray):
            raise TypeError(f"a handler must return bytes, not {type(result).__name__}")
        if len(result) > (most := min(limits.RESULT, self._network.charter.bytes_per_token)):
            raise ValueError(f"a result is at most {most:,} bytes")
        return Goods(bytes(result))

    async def _offer(self, sale: Sale, request: Request, goods: Goods) -> Offered:
        keyring = self._post.keyring
        salt = self._post.random.randbytes(32)
        secret = secret_for(keyring.identity, self._network.id, sale.client, salt)
        offer = Offer(
            member=keyring.own,
            client=sale.client,
            serial=request.token.serial,
            hop=request.token.hop + 1,
            request=request.subject(self._network.id),
            salt=salt,
            size=goods.size,
            checked=goods.checked,
            content=await goods.root(secret),
            lock=lock_of(secret),
            shares=escrow.deal(keyring, request.token.serial, salt, secret),
        )
        offer = keyring.identity.sign(self._network.id, offer)
        if (count := frames.frame_count(goods.size)) == 1:
            return Offered(offer, goods.frame(secret, 0))
        self._streams.lend(sale.client, sale.ref, count, partial(goods.frame, secret))
        return Offered(offer, b"")

    def _on_withdraw(self, client: bytes, ref: bytes, withdraw: Withdraw) -> None:
        if sale := self._open.get(client + ref):
            self._close(sale)
        elif not self._tickets.answer_to(client + ref):  # it overtook its request
            self._tickets.note(client + ref, "expired")

    def on_payment(self, sender: bytes, ref: bytes, payment: Payment) -> Secret | Stored:
        token, offer = payment.token, payment.offer
        if self._purse.wallet.tokens.get(token.serial) != token:
            check_token(self._network, token)
        sale = next((s for s in self._open.values() if s.offer == token.transfer.offer), None)
        # A late payment is taken even above the ceiling: the work was done.
        self._purse.earn(token, fresh=sale is not None)
        if sale:
            self._close(sale)
        if offer is None:
            return Stored()
        if digest(offer) != token.transfer.offer or sender != token.transfer.payer:
            raise Invalid("the payment is for another offer")
        # Our signature on the offer needs no check: whoever wrote it, one token buys one salt.
        return Secret(secret_for(self._post.keyring.identity, self._network.id, sender, offer.salt))

    def _keep_open(self, sale: Sale) -> None:
        if sale.expiry:
            sale.expiry.cancel()
        sale.expiry = asyncio.get_running_loop().call_later(OFFER_LIFE, self._close, sale)

    def _close(self, sale: Sale) -> None:
        self._open.pop(sale.client + sale.ref, None)
        self._streams.withdraw(sale.client, sale.ref)
        if sale.expiry:
            sale.expiry.cancel()
        if sale.work and sale.work is not asyncio.current_task():
            sale.work.cancel()
