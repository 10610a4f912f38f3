"""The record of each request, and the counts that records add up to."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import msgspec

from scripnet.node import events
from scripnet.node.storage.history import Ending, Entry, short_id
from scripnet.node.strategy import History
from scripnet.protocol import files
from scripnet.protocol.cache import Cache
from scripnet.protocol.counters import (
    Tally,
    Waiting,
)
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.messages import Request

PIECES_PER_CLIENT = 256  # far more than a fetch asks for at a time
FORGOTTEN = 3600.0  # seconds after its last refusal at which a piece is new demand again
WAITING = 15.0  # seconds after its last refusal for which a buyer is taken to be still waiting

Outcome = Literal["trades", "no_token", "refused", "failed"]

_TURNED_AWAY = 10  # fewer calls than this in a row may have been turned away by chance


# Tells a fetch that asks again for a declined piece from new demand.
#
# A fetch repeats its request until it is served, and nothing on the wire marks a repeat. But a
# member that asks for the same piece again still has the same want, which is not so for other
# services.


@dataclass(slots=True)
class _Want:
    run: int  # the node's run in which it was counted as declined
    declined_at: float
    offer: bytes = b""  # the digest of the latest offer that has been made for it


class Repeats:
    """The pieces that one node has declined and not sold since.

    Each client has a memory of its own, so that none can make the node forget another's pieces.
    """

    def __init__(self) -> None:
        # The pieces sold in this run that had been counted as declined in it, or in an earlier one.
        self.sold = self.sold_from_earlier = 0
        self._run = 0
        self._wants: Cache[bytes, Cache[bytes, _Want]] = Cache(CONTACTS)

    def continue_from(self, earlier: "Repeats") -> None:
        """Take over from the node's last run, since a fetch outlasts its seller's restart."""
        self._run, self._wants = earlier._run + 1, earlier._wants

    def is_repeat(self, client: bytes, request: Request, now: float) -> bool:
        return self._want(client, request, now) is not None

    def waiting(self, now: float) -> int:
        """How many members still ask for a piece that was declined."""
        # The caches are copied, since this may be called from another thread.
        return sum(
            any(now < want.declined_at + WAITING for want in list(wants.values()))
            for wants in list(self._wants.values())
        )

    def decline(self, client: bytes, request: Request, now: float) -> bool:
        """Note that the request was declined. True if it was new demand."""
        if request.service != files.SERVICE:
            return True
        known = self._want(client, request, now)
        wants = self._wants[client] = self._wants.get(client) or Cache(PIECES_PER_CLIENT)
        want = wants[request.digest] = known or _Want(self._run, now)
        want.declined_at = now
        return known is None

    def offer(self, client: bytes, request: Request, offer: bytes, now: float) -> None:
        if want := self._want(client, request, now):
            want.offer = offer

    def sell(self, client: bytes, offer: bytes) -> None:
        """Note that an offer has earned a token, so its piece no longer counts as declined."""
        for piece, want in (wants := self._wants.get(client, dict[bytes, _Want]())).items():
            if want.offer == offer:
                del wants[piece]
                if want.run == self._run:
                    self.sold += 1
                else:
                    self.sold_from_earlier += 1
                return

    def _want(self, client: bytes, request: Request, now: float) -> _Want | None:
        wants = self._wants.get(client) if request.service == files.SERVICE else None
        want = wants.get(request.digest) if wants else None
        return want if want and now < want.declined_at + FORGOTTEN else None


class RequestRecord(msgspec.Struct, frozen=True, array_like=True):
    """How one request, or one piece of a fetch, ended."""

    began: float  # by the loop's clock; every piece begins when its fetch does
    outcome: Outcome
    server: str | None  # the id of who served, or else of the last one asked
    seconds: float
    token_wait: float  # the part of `seconds` that was spent with no token to spend
    size: int  # bytes of result that arrived, plus the argument's for a trade of a service
    cut_short: bool = False  # it was getting on when the run ended, and is in no other count
    service: str = ""
    file: str | None = None  # of a piece; until a file is found, the name that was asked for
    piece: tuple[str, int] | None = None  # its file's id and its index, once the file is found
    named: str | None = None  # the peer that the caller named, whether or not it was asked

    def entry(self, name_of: Callable[[bytes], str]) -> Entry:
        """The record as a history keeps it. Call this as the request ends."""
        ending: Ending = "served" if self.outcome == "trades" else self.outcome
        peer = name_of(bytes.fromhex(self.server)) if self.server else self.named
        file_id, index = self.piece or ("", None)
        return Entry(
            time=round(time.time() - self.seconds, 6),
            side="buyer",
            outcome="cut_short" if self.cut_short else ending,
            peer=peer or "",
            peer_id=self.server or "",
            service=self.service,
            file=self.file or "",
            size=self.size,
            duration=round(self.seconds, 3),
            want=short_id(file_id),
            piece=index,
        )


@dataclass(frozen=True)
class Stats:
    """A node's counts since it last started. A piece of a file is a request."""

    asked: int  # this node's requests that have ended or are waiting: the sum of the next four
    trades: int
    no_token: int
    refused: int  # by the provider's strategy or handler
    failed: int  # in any other way
    served: int  # tokens earned
    declined: int  # others' requests that this node's strategy or handlers turned down
    cut_short: int = 0  # requests that were getting on when the run ended; `asked` leaves them out
    waiting_no_token: int = 0  # the part of `no_token` that still waits, and may yet be served
    waiting_refused: int = 0  # the same of `refused`: only providers that declined are left to ask
    waiting_failed: int = 0  # the same of `failed`: a file's providers have all left or failed


class Lull:
    """The time since the last trade, of one node or of a whole lab, and what was asked in it."""

    def __init__(self, now: float) -> None:
        self.began = now
        self._waiting_since: float | None = None
        self._waited = 0.0
        self._calls_turned_away, self._last_turned_away = 0, now

    def note_trade(self, now: float) -> None:
        self.began, self._waited, self._calls_turned_away = now, 0.0, 0
        if self._waiting_since is not None:
            self._waiting_since = now

    def note_turned_away(self, now: float) -> None:
        self._calls_turned_away += 1
        self._last_turned_away = now

    def note_waiting(self, now: float, any_waits: bool) -> None:
        if self._waiting_since is not None:
            self._waited += now - self._waiting_since
        self._waiting_since = now if any_waits else None

    def unserved(self, now: float) -> float:
        """For how many seconds of the lull requests went on waiting, or being turned away."""
        waited = self._waited + (0 if self._waiting_since is None else now - self._waiting_since)
        if self._calls_turned_away < _TURNED_AWAY:
            return waited
        return max(waited, self._last_turned_away - self.began)


class Counts:
    def __init__(self) -> None:
        self.run = time.time_ns() // 1000  # lets a watcher tell this run's counts from earlier ones
        self.cut_short = self.served = self._refusals = 0
        self.repeats = Repeats()
        self.first_began = math.inf  # by the loop's clock, of the earliest request recorded
        self.lull = Lull(time.time())
        # The requests that have ended, and those that wait. One assignment changes both, so that
        # another thread never sees a request twice.
        self.requests = Tally(), Waiting()

    @property
    def tally(self) -> Tally:
        return self.requests[0]

    @property
    def declined(self) -> int:
        """A piece that was declined and later sold counts as served alone."""
        return self._refusals - self.repeats.sold

    def stats(self) -> Stats:
        ended, waiting = self.requests
        both = waiting.added_to(ended)
        return Stats(
            both.asked,
            **msgspec.structs.asdict(both),
            served=self.served,
            declined=self.declined,
            cut_short=self.cut_short,
            waiting_no_token=waiting.no_token,
            waiting_refused=waiting.refused,
            waiting_failed=waiting.failed,
        )

    def update(self, waiting: Waiting, ended: Sequence[RequestRecord] = ()) -> None:
        """Take in how many requests wait now, and those of one call that have just ended."""
        now, tally = time.time(), self.tally
        if ended:
            counts = msgspec.structs.asdict(tally)
            for record in ended:
                if record.cut_short:
                    self.cut_short += 1
                else:
                    counts[record.outcome] += 1
            before, tally = tally, Tally(**counts)
            self.first_began = min(self.first_began, ended[0].began)
            if tally.trades > before.trades:
                self.lull.note_trade(now)
            elif tally.asked > before.asked:
                self.lull.note_turned_away(now)
        self.lull.note_waiting(now, bool(waiting.total))
        self.requests = tally, waiting

    def note(self, event: events.Event) -> None:
        match event:
            case events.Earned():
                self.served += 1
                self.lull.note_trade(time.time())
            case events.Refused(reason="declined", by_me=True):
                self._refusals += 1


class HistoryKeeper:
    """Adds up the counts of a node's runs, which each begin at zero, for its strategy to see."""

    def __init__(self, counts: Counts) -> None:
        self._counts, self._earlier = counts, History()
        self._first_request = math.inf

    def start_run(self, counts: Counts) -> None:
        self._first_request = min(self._first_request, self._counts.first_began)
        counts.repeats.continue_from(self._counts.repeats)
        self._earlier, self._counts = self._total(0.0), counts

    def when_asked(self, now: float) -> History:
        """The history before a request that comes at this time of the loop's clock."""
        self._first_request = min(self._first_request, self._counts.first_began, now)
        return self._total(now - self._first_request)

    def _total(self, age: float) -> History:
        earlier, counts, run = self._earlier, self._counts, self._counts.tally
        return History(
            age,
            earlier.was_asked + counts.served + counts.declined - counts.repeats.sold_from_earlier,
            earlier.asked + run.asked,
            earlier.could_pay + run.asked - run.no_token,
            earlier.bought + run.trades,
        )
