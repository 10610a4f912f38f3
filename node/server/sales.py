"""A server's open sales, and its guards against replays and against clients that never pay.

An open sale counts towards the server's threshold like a token that it holds: it "holds a place".
But a request costs its client nothing, and can be made even with a spent token. So a sale holds a
place only while its client keeps up, and each client has a budget of unpaid work.
"""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from random import Random

from scripnet.node.server.handlers import OutgoingResult, Paid
from scripnet.node.tasks import Signal
from scripnet.protocol.cache import Cache
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.messages import Carry, Offered, Pickup, Reason, Working

OFFERS_PER_CLIENT = 32
OFFERS = 1024
MEMORY_PER_CLIENT = 256 << 20  # bytes of arguments and results

GRACE = 2.0  # seconds that a place is held for a client that neither pays nor moves a new frame
LONGEST = 10.0  # seconds that it is held at most, even for a client that keeps moving frames
EXCUSED = 1  # with more unpaid offers than this, a client's sales hold no place against others

WASTE = 20.0  # seconds of unpaid work, beyond which a client must wait
WASTE_PER_SALE = (0.05, 0.5)  # the least and the most that one sale is counted as
WASTE_DRAIN = 0.1  # seconds of unpaid work that are forgiven each second
WASTE_REPAID = 1.0  # seconds of unpaid work that are forgiven at each payment

REQUESTS_PER_TICKET = 256


@dataclass(eq=False)
class Sale:
    """One request at the server, from when it is accepted until it is paid or dropped."""

    client: bytes
    ref: bytes
    serial: int
    memory: int  # bytes
    answer: Working | Offered = field(default_factory=Working)
    begun: bool = False  # the strategy has agreed to it
    lapsed: bool = False  # its client was too slow: it can still be paid, but holds no place
    worked: float = 0.0  # seconds
    sliced: bool = False  # the client will ask for its result in parts, however small
    carry: Carry | None = None  # the client's carriers, if it has any besides the broker
    pickup: Pickup | None = None
    paid: Paid | None = None  # what to tell the service's callback, if it has one
    offer: bytes = b""  # the offer's digest, once it is made
    outgoing: OutgoingResult | None = None
    work: asyncio.Task[None] | None = None
    expiry: asyncio.TimerHandle | None = None
    lapse: asyncio.TimerHandle | None = None  # set while the next move is the client's
    latest: float = 0.0  # when it lapses whatever the client does


@dataclass
class ClientCosts:
    unpaid: int = 0  # how many offers it left unpaid, less its payments since
    clear_at: float = float("-inf")  # when its unpaid work will all have been forgiven


class Sales:
    def __init__(self) -> None:
        self.changed = Signal()
        self._loop = asyncio.get_running_loop()
        self._open: dict[bytes, Sale] = {}  # by client + ref
        self._ending: list[Sale] = []  # sales that are closed, but whose work has yet to stop
        self._costs: Cache[bytes, ClientCosts] = Cache(CONTACTS)

    def __len__(self) -> int:
        return len(self._open)

    def __iter__(self) -> Iterator[Sale]:
        return iter(list(self._open.values()))

    def get(self, client: bytes, ref: bytes) -> Sale | None:
        return self._open.get(client + ref)

    def has_room(self, client: bytes, memory: int) -> bool:
        theirs = self._of(client)
        waste = (self._costs_of(client).clear_at - self._loop.time()) * WASTE_DRAIN
        return (
            len(theirs) < OFFERS_PER_CLIENT
            and len(self._open) < OFFERS
            and sum(sale.memory for sale in theirs) + memory <= MEMORY_PER_CLIENT
            and waste < WASTE
        )

    def resize(self, sale: Sale, memory: int) -> bool:
        """Set the memory that a sale uses. False if that puts its client over the limit."""
        sale.memory = memory
        return sum(each.memory for each in self._of(sale.client)) <= MEMORY_PER_CLIENT

    def places(self, client: bytes) -> list[Sale]:
        """The sales that count towards the threshold when this client asks."""
        return [
            sale
            for sale in self._open.values()
            if sale.begun and (sale.client == client or self._is_likely_to_be_paid(sale))
        ]

    def add(self, sale: Sale) -> None:
        self._open[sale.client + sale.ref] = sale

    def await_client(self, sale: Sale) -> None:
        """The next move is the client's: to send its argument, or to take the result and pay."""
        sale.latest = self._loop.time() + LONGEST
        self.moved(sale)

    def moved(self, sale: Sale) -> None:
        self.stop_waiting(sale)
        if not sale.lapsed:
            due = min(self._loop.time() + GRACE, sale.latest)
            sale.lapse = self._loop.call_at(due, self._lapse, sale)

    def stop_waiting(self, sale: Sale) -> None:
        if sale.lapse:
            sale.lapse.cancel()
            sale.lapse = None

    def close(self, sale: Sale, paid: bool = False) -> None:
        if self._open.pop(sale.client + sale.ref, None) is None:
            return
        self.stop_waiting(sale)
        if sale.expiry:
            sale.expiry.cancel()
        if paid:
            costs = self._stored_costs_of(sale.client)
            costs.unpaid = max(0, costs.unpaid - 1)
            costs.clear_at -= WASTE_REPAID / WASTE_DRAIN
        elif sale.begun:
            self._lapse(sale)
        self._ending.append(sale)
        if sale.work and not sale.work.done():
            sale.work.add_done_callback(lambda _: self._end(sale, paid))
            if sale.work is not asyncio.current_task():
                sale.work.cancel()
        else:
            self._end(sale, paid)
        self.changed.fire()

    def _lapse(self, sale: Sale) -> None:
        if not sale.lapsed:
            sale.lapsed, sale.lapse = True, None
            costs = self._stored_costs_of(sale.client)
            costs.unpaid = min(costs.unpaid + 1, OFFERS_PER_CLIENT)
            self.changed.fire()

    def _end(self, sale: Sale, paid: bool) -> None:
        self._ending.remove(sale)
        if sale.outgoing:
            sale.outgoing.close()
        if sale.begun and not paid:
            least, most = WASTE_PER_SALE
            costs, waste = self._stored_costs_of(sale.client), min(max(sale.worked, least), most)
            costs.clear_at = max(costs.clear_at, self._loop.time()) + waste / WASTE_DRAIN

    def _is_likely_to_be_paid(self, sale: Sale) -> bool:
        costs = self._costs.get(sale.client)
        return not sale.lapsed and (costs is None or costs.unpaid <= EXCUSED)

    def _of(self, client: bytes) -> list[Sale]:
        return [sale for sale in (*self._open.values(), *self._ending) if sale.client == client]

    def _costs_of(self, client: bytes) -> ClientCosts:
        return self._costs.get(client) or ClientCosts()

    def _stored_costs_of(self, client: bytes) -> ClientCosts:
        costs = self._costs[client] = self._costs_of(client)
        return costs


# Keeps a replayed request from being served, with no clock and in bounded memory.
#
# A request must quote its client's ticket, a random value that the server gives out, and changes at
# every start and after every so many requests. So the server need remember only the requests of the
# last two tickets. Each client has a ticket of its own. If all shared one, a client that sent a
# flood of requests could make it change faster than the others could learn it.


class Tickets:
    """One client's last two tickets, and the requests that it made with them."""

    def __init__(self, random: Random) -> None:
        self._random = random
        self.current = self._previous = random.randbytes(16)
        self._answers: dict[bytes, Reason] = {}
        self._earlier: dict[bytes, Reason] = {}

    def honours(self, ticket: bytes) -> bool:
        return ticket in (self.current, self._previous)

    def answer_to(self, request: bytes) -> Reason | None:
        return self._answers.get(request) or self._earlier.get(request)

    def note(self, request: bytes, reason: Reason) -> None:
        """Say how to refuse this request if it comes again."""
        self._answers[request] = reason
        if len(self._answers) >= REQUESTS_PER_TICKET:
            self._previous, self.current = self.current, self._random.randbytes(16)
            self._earlier, self._answers = self._answers, {}
