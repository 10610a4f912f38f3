"""The server: works first, offers the result encrypted, and releases the secret once paid."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial

from scripnet.node import events
from scripnet.node.carriers.delivery import Pickups, Sealed
from scripnet.node.client.tokens import TokenKeeper
from scripnet.node.errors import HomeError, Refused
from scripnet.node.messaging.calls import Post
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.messaging.streams import Streams
from scripnet.node.server import sales
from scripnet.node.server.exchanges import Exchanges
from scripnet.node.server.handlers import (
    CALLER,
    Caller,
    Handler,
    OutgoingResult,
    Paid,
    PaidCallbacks,
)
from scripnet.node.server.log import SalesLog
from scripnet.node.server.sales import Sale, Sales, Tickets
from scripnet.node.stats import Repeats
from scripnet.node.strategy import Demand, Strategy, agrees, threshold_strategy
from scripnet.node.tasks import QuietLog, Tasks
from scripnet.protocol import escrow, frames, limits
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import digest, sha256, statement
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import (
    Body,
    Carry,
    Explanation,
    Hello,
    Here,
    Offered,
    Payment,
    Pickup,
    Reason,
    Refusal,
    Request,
    Secret,
    Sliced,
    Stored,
    Withdraw,
    Working,
)
from scripnet.protocol.names import plain_text
from scripnet.protocol.offers import Offer, lock_of, secret_for
from scripnet.protocol.tokens import Token, Transfer, check_token

OFFER_LIFE = 30.0  # seconds without a word from the client


class Server:
    def __init__(
        self,
        post: Post,
        keeper: TokenKeeper,
        tasks: Tasks,
        streams: Streams,
        cheats: Cheats,
        services: Mapping[str, Handler],
        pickups: Pickups,
        callbacks: PaidCallbacks,
    ) -> None:
        self.strategy: Strategy = threshold_strategy
        self.threshold = post.network.charter.threshold
        self.repeats = Repeats()
        self.exchanges = Exchanges()
        self.sales_log: SalesLog | None = None
        self._streams = streams
        self._cheats = cheats
        self._post = post
        self._network = post.network
        self._keeper = keeper
        self._tasks = tasks
        self._services = services
        self._pickups = pickups
        self._callbacks = callbacks
        self._loop = asyncio.get_running_loop()
        self._issued: Cache[bytes, Tickets] = Cache(CONTACTS)
        # The reasons that handlers gave for declining, by client + ref.
        self._explained: Cache[bytes, Explanation] = Cache(sales.OFFERS)
        # The carriers that a client named, by client + ref, until its request arrives.
        self._carries: Cache[bytes, Carry] = Cache(sales.OFFERS)
        self._open = Sales()
        self._log = QuietLog(period=1)
        post.handle(Hello, lambda sender, ref, hello: Here(self._tickets(sender).current))
        post.handle(Request, self._on_request)
        post.handle(Withdraw, self._on_withdraw)
        post.handle(Sliced, self._on_sliced)
        post.handle(Carry, self._on_carry)

    @property
    def waiting_buyers(self) -> int:
        return self.repeats.waiting(self._loop.time())

    def close(self) -> None:
        for sale in self._open:
            self._close(sale)

    def introduce(self, member: bytes) -> None:
        """Send a ticket to a member that we are writing to anyway.

        Its first request then saves a round trip.
        """
        if self._services and member not in self._issued and member != self._post.me:
            here = Here(self._tickets(member).current)
            self._post.send(member, self._post.random.randbytes(12), here)

    def _tickets(self, client: bytes) -> Tickets:
        tickets = self._issued[client] = self._issued.get(client) or Tickets(self._post.random)
        return tickets

    def _on_request(self, client: bytes, ref: bytes, request: Request) -> Body | None:
        carry = self._carries.pop(client + ref, None)
        if sale := self._open.get(client, ref):
            self._keep_open(sale)
            # The client is pulling frames, so it has the offer.
            if self._streams.has_begun(client, ref):
                return None
            if isinstance(sale.answer, Offered) and len(sale.answer.frame) > limits.SLICE:
                # A large offer may be queued behind other uploads, so send a sign of life first.
                self._post.send(client, ref, Working())
            self._answer(sale)
            return None
        if self._keeper.wallet.closed:
            return None
        tickets = self._tickets(client)
        if earlier := tickets.answer_to(ref):
            self._explain(client, ref)
            return Refusal(earlier)
        if not tickets.honours(request.ticket):
            return Here(tickets.current)
        sale = Sale(client, ref, request.token.serial, request.size, carry=carry)
        reason = self._reason_to_refuse(client, request) or self._begin(sale, request)
        doubtful = self._blocking_offers(client) if reason == "declined" else []
        if reason and not doubtful:
            return self._refusal(sale, request, reason)
        tickets.note(ref, "expired")
        self._open.add(sale)
        sale.work = self._tasks.spawn(self._serve(sale, request, doubtful))
        self._keep_open(sale)
        return None

    def _reason_to_refuse(self, client: bytes, request: Request) -> Reason | None:
        token = request.token
        if client in self._cheats:
            return "cheat"
        if request.size > limits.ARGUMENT:
            return "size"
        if request.service not in self._services:
            return "service"
        if token.owner != client or token.hop <= self._keeper.wallet.last_hop(token.serial):
            return "token"
        try:  # the serial picks who holds the escrow, so it must be one that was issued
            check_token(self._network, token)
        except Invalid:
            return "token"
        for sale in self._open:
            if sale.serial == token.serial and sale.client == client:
                # A token backs only one offer at a time, so the client has abandoned this one.
                self._close(sale)
        return None if self._open.has_room(client, request.size) else "busy"

    def _blocking_offers(self, client: bytes) -> list[Sale]:
        """Other clients' unpaid offers, if they alone put this server above its threshold."""
        places = self._open.places(client)
        doubtful = [sale for sale in places if sale.lapse and sale.client != client]
        certain = self._keeper.holding + len(places) - len(doubtful)
        return doubtful if certain <= self.threshold else []

    def _begin(self, sale: Sale, request: Request) -> Reason | None:
        client, threshold = sale.client, self.threshold
        name, places = self._post.keyring.name(client), self._open.places(client)
        given, got = self.exchanges.of(client)
        # Its open offers count as given, or a client could take many at once.
        given += sum(each.client == client for each in places)
        repeat = self.repeats.is_repeat(client, request, self._loop.time())
        seen = request.service, self._keeper.holding, len(places), threshold
        demand = Demand(client.hex(), name, *seen, repeat=repeat, given=given, got=got)
        try:
            sale.begun = agrees(self.strategy, demand)
        except Exception:
            self._log.warn("the strategy failed", exc_info=True)
            return "failed"
        return None if sale.begun else "declined"

    def _refusal(self, sale: Sale, request: Request, reason: Reason) -> Refusal:
        self._tickets(sale.client).note(sale.ref, reason)
        if reason == "declined":
            is_news = self.repeats.decline(sale.client, request, self._loop.time())
        else:
            is_news = not sale.begun or reason != "failed"
        if is_news:
            self._post.feed.emit(events.Refused(sale.client.hex(), request.service, reason, True))
        if self.sales_log and (is_news if reason == "declined" else sale.begun):
            self.sales_log.turned_away(
                sale, request, "refused" if reason == "declined" else "failed"
            )
        return Refusal(reason)

    def _decline(self, sale: Sale, error: Refused) -> Reason:
        sale.lapsed = True  # so it is not held against the client as an offer left unpaid
        if text := plain_text(str(error)[: limits.EXPLANATION]):
            self._explained[sale.client + sale.ref] = Explanation(text)
            self._explain(sale.client, sale.ref)
        return "declined"

    def _explain(self, client: bytes, ref: bytes) -> None:
        if explanation := self._explained.get(client + ref):
            self._post.send(client, ref, explanation)

    async def _serve(self, sale: Sale, request: Request, doubtful: list[Sale]) -> None:
        try:
            reason = None if sale.begun else await self._reconsider(sale, request, doubtful)
            reason = reason or await self._work(sale, request)
        except Exception as error:
            # Only our own errors merit a traceback.
            ours = not isinstance(error, Invalid | TimeoutError)
            self._log.warn("service %r failed: %r", request.service, error, exc_info=ours)
            reason = "failed"
        if reason:
            self._close(sale)
            self._post.send(sale.client, sale.ref, self._refusal(sale, request, reason))
        else:
            self._open.await_client(sale)
            self._answer(sale)

    def _answer(self, sale: Sale) -> None:
        if sale.pickup:
            self._post.send(sale.client, sale.ref, sale.pickup)
        self._post.send(sale.client, sale.ref, sale.answer)

    async def _reconsider(
        self, sale: Sale, request: Request, doubtful: list[Sale]
    ) -> Reason | None:
        """Wait until the `doubtful` offers are paid or lapse. If any lapsed, decide again.

        That way nobody is refused because of an offer that is never paid.
        """
        await self._open.changed.until(
            lambda: not any(each.lapse for each in doubtful),
            1.25 * sales.GRACE,
        )
        return self._begin(sale, request) if any(each.lapsed for each in doubtful) else "declined"

    async def _work(self, sale: Sale, request: Request) -> Reason | None:
        argument = await self._argument(sale, request)
        began = self._loop.time()
        CALLER.set(caller := Caller(sale.client.hex(), self._post.keyring.name(sale.client)))
        try:
            outgoing = self._as_outgoing(await self._services[request.service](argument))
            # If the sale was closed meanwhile, the handler has ignored its cancellation.
            if self._open.get(sale.client, sale.ref) is not sale:
                outgoing.close()
                raise asyncio.CancelledError
            sale.outgoing = outgoing
            memory = 0 if outgoing.checked else outgoing.size
            if request.service in self._callbacks.by_service:
                sale.paid = Paid(caller.id, caller.name, request.service, argument, outgoing.data)
                memory += len(argument)
            if not self._open.resize(sale, memory):
                return "busy"
            sale.answer = await self._offer(sale, request, outgoing)
        except Refused as error:
            if error._received:
                raise
            return self._decline(sale, error)
        finally:
            sale.worked = self._loop.time() - began
        sale.offer = digest(sale.answer.offer)
        self.repeats.offer(sale.client, request, sale.offer, self._loop.time())
        if self.sales_log:
            self.sales_log.offered(sale, request, outgoing)
        return None

    async def _argument(self, sale: Sale, request: Request) -> bytes:
        parts = [request.argument]
        if request.size > limits.FRAME:
            self._open.await_client(sale)
            lengths = frames.lengths(request.size)
            await self._streams.pull(
                sale.client, sale.ref, lengths, parts.append, 0, lambda _: self._open.moved(sale)
            )
            self._open.stop_waiting(sale)
        argument = b"".join(parts)
        if len(argument) != request.size or sha256(argument) != request.digest:
            raise Invalid("the argument is not the one named")
        return argument

    def _as_outgoing(self, result: object) -> OutgoingResult:
        if isinstance(result, OutgoingResult):
            return result
        if not isinstance(result, bytes | bytearray):
            raise TypeError(f"a handler must return bytes, not {type(result).__name__}")
        if len(result) > (most := min(limits.RESULT, self._network.charter.bytes_per_token)):
            raise ValueError(f"a result is at most {most:,} bytes")
        return OutgoingResult(bytes(result))

    async def _offer(self, sale: Sale, request: Request, outgoing: OutgoingResult) -> Offered:
        keyring = self._post.keyring
        subject, token = request.subject(self._network.id), request.token
        # With a derived salt, repeating the request gives the same offer, and so the same key
        # stream. That is safe only because the request names the bytes by their hash.
        if outgoing.is_resumable:
            terms = statement(
                "salt", self._network.id, sale.client, token.serial, token.hop, subject
            )
            salt = keyring.identity.derive(terms)
        else:
            salt = self._post.random.randbytes(32)
        secret = secret_for(keyring.identity, self._network.id, sale.client, salt)
        offer = Offer(
            member=keyring.own,
            client=sale.client,
            serial=request.token.serial,
            hop=request.token.hop + 1,
            request=subject,
            salt=salt,
            size=outgoing.size,
            checked=outgoing.checked,
            content=await outgoing.root(secret),
            lock=lock_of(secret),
            shares=escrow.deal(keyring, request.token.serial, salt, secret),
        )
        offer = keyring.identity.sign(self._network.id, offer)
        count = frames.frame_count(outgoing.size)
        frame = partial(outgoing.frame, secret)
        if sale.carry and sale.carry.direct:
            await self._pickups.refresh()
        sale.pickup = self._pickup(sale, outgoing, frame)
        if count == 1 and not (sale.pickup or (sale.sliced and outgoing.size > limits.SLICE)):
            if not (only := frame(0)) and outgoing.size:
                raise Invalid("the file has changed since it was hashed for the offer")
            return Offered(offer, only)
        self._streams.lend(sale.client, sale.ref, count, frame, lambda _: self._open.moved(sale))
        return Offered(offer, b"")

    def _pickup(
        self, sale: Sale, outgoing: OutgoingResult, frame: Callable[[int], bytes]
    ) -> Pickup | None:
        """Give the frames a label, if the client has a carrier by which we can be reached."""
        if (carry := sale.carry) is None:
            return None
        # A user's carrier takes the whole result from memory, so it cannot carry a piece of a file.
        address = self._pickups.address if carry.own and not outgoing.checked else None
        dials = carry.direct and not address and outgoing.size > limits.SLICE
        endpoint = self._pickups.endpoint if dials else None
        if not (address or endpoint):
            return None
        label, count = self._post.random.randbytes(16), frames.frame_count(outgoing.size)
        moved, uplink = partial(self._open.moved, sale), self._post.uplink
        sealed = Sealed(sale.client, count, frame, moved, uplink, bool(address), bool(endpoint))
        self._pickups.add(label.hex(), sealed)
        return Pickup(label, address or "", *(endpoint or ("", 0)))

    def _on_carry(self, client: bytes, ref: bytes, carry: Carry) -> None:
        self._carries[client + ref] = carry

    def _on_sliced(self, client: bytes, ref: bytes, sliced: Sliced) -> None:
        if sale := self._open.get(client, ref):
            sale.sliced = True

    def _on_withdraw(self, client: bytes, ref: bytes, withdraw: Withdraw) -> None:
        if sale := self._open.get(client, ref):
            sale.paid = None  # a client that withdraws has signed nothing
            self._close(sale)
        elif not self._tickets(client).answer_to(ref):  # the withdrawal arrived before its request
            self._tickets(client).note(ref, "expired")

    def on_payment(self, sender: bytes, ref: bytes, payment: Payment) -> Secret | Stored:
        token, offer = payment.token, payment.offer
        if self._keeper.wallet.tokens.get(token.serial) != token:
            check_token(self._network, token)
        # Only its client pays for an offer. A token from another key is a gift, and if that key is
        # no member's, a renewal may drop it.
        pays = token.transfer.offer, token.transfer.payer
        sale = next((s for s in self._open if (s.offer, s.client) == pays), None)
        # A late payment is taken even above the ceiling: the work was done. A payment for an open
        # offer cannot be a replay, unless the offer is resumable: the very same offer may then have
        # been made, and paid for, before.
        fresh = bool(sale and sale.outgoing and not sale.outgoing.is_resumable)
        wallet = self._keeper.wallet
        last_hop = wallet.last_hop(token.serial)
        self._keeper.earn(token, fresh)
        if wallet.last_hop(token.serial) > last_hop:
            self.exchanges.note_given(token.transfer)
            wallet.database.after_commit(partial(self._note_earning, token))
        if sale:
            self._close(sale, paid=True)
        self._note_payment(token.transfer)
        if offer is None:
            return Stored()
        if digest(offer) != token.transfer.offer or sender != token.transfer.payer:
            raise Invalid("the payment is for another offer")
        # We need not check that we signed this offer. The secret is derived from the offer's salt,
        # and the transfer names one offer. So even with a forged offer, one token buys only one
        # secret.
        return Secret(secret_for(self._post.keyring.identity, self._network.id, sender, offer.salt))

    def _note_earning(self, token: Token, error: HomeError | None) -> None:
        if error is None:
            self.repeats.sell(token.transfer.payer, token.transfer.offer)
            if self.sales_log:
                self.sales_log.paid(token.transfer)

    def note_claim(self, transfer: Transfer) -> None:
        """Take in a payment of an earlier network, whose result is claimed only now."""
        self.exchanges.note_given(transfer)
        self._note_payment(transfer)

    def _note_payment(self, transfer: Transfer) -> None:
        """Run the `paid` callback for the offer that this pays, once the token is on disk."""
        if self._callbacks.expects(offer := transfer.offer, transfer.payer):
            self._keeper.wallet.database.after_commit(partial(self._callbacks.tell, offer))

    def _keep_open(self, sale: Sale) -> None:
        if sale.expiry:
            sale.expiry.cancel()
        sale.expiry = self._loop.call_later(OFFER_LIFE, self._close, sale)

    def _close(self, sale: Sale, paid: bool = False) -> None:
        self._streams.withdraw(sale.client, sale.ref)
        if sale.pickup:
            self._pickups.remove(sale.pickup.label.hex())
        if sale.paid and sale.offer:
            self._callbacks.expect(sale.offer, sale.paid)
            sale.paid = None
        self._open.close(sale, paid)
