"""The record of one request, and the counts that records add up to."""

import math
import time
from dataclasses import dataclass
from typing import Literal, get_args

import msgspec

from scripnet.node import events
from scripnet.node.serving_strategy import History
from scripnet.protocol.request_counters import Tally

Outcome = Literal["trades", "no_token", "refused", "failed"]


class RequestRecord(msgspec.Struct, frozen=True, array_like=True):
    """How one request, or one piece of a fetch, ended."""

    began: float  # by the loop's clock; every piece begins when its fetch does
    outcome: Outcome
    server: str | None  # the id of who served, or else of the last one asked
    seconds: float
    token_wait: float  # the part of `seconds` that was spent with no token to spend
    size: int  # bytes of result that arrived, plus the argument's for a trade of a service
    cut_short: bool = False  # by the end of the run; `outcome` then says what it waited for


@dataclass(frozen=True)
class Stats:
    """A node's counts since it last started. A piece of a file is a request."""

    asked: int  # this node's requests that have ended: the sum of the next four
    trades: int
    no_token: int
    refused: int  # by the provider's strategy or handler
    failed: int  # in any other way
    served: int  # tokens earned
    declined: int  # others' requests that this node's strategy or handlers turned down
    cut_short: int = 0  # requests under way when the run ended, which `asked` leaves out


class Counts:
    def __init__(self) -> None:
        self.run = time.time_ns() // 1000  # lets a watcher tell this run's counts from earlier ones
        self.cut_short = 0
        self.first_began = math.inf  # by the loop's clock, of the earliest request recorded
        self._of: dict[str, int] = dict.fromkeys(get_args(Outcome), 0)
        self._served = self._declined = 0

    @property
    def tally(self) -> Tally:
        return Tally(**self._of)

    def stats(self) -> Stats:
        ended = self._of.copy()  # another thread may be asking
        return Stats(
            sum(ended.values()),
            **ended,
            served=self._served,
            declined=self._declined,
            cut_short=self.cut_short,
        )

    def add(self, record: RequestRecord) -> None:
        self.first_began = min(self.first_began, record.began)
        if record.cut_short:
            self.cut_short += 1
        else:
            self._of[record.outcome] += 1

    def note(self, event: events.Event) -> None:
        match event:
            case events.Earned():
                self._served += 1
            case events.Refused(reason="declined", by_me=True):
                self._declined += 1


class HistoryKeeper:
    """Adds up the counts of a node's runs, which each begin at zero, for its strategy to see."""

    def __init__(self, counts: Counts) -> None:
        self._counts, self._earlier = counts, History()
        self._first_request = math.inf

    def start_run(self, counts: Counts) -> None:
        self._first_request = min(self._first_request, self._counts.first_began)
        self._earlier, self._counts = self._total(0.0), counts

    def when_asked(self, now: float) -> History:
        """The history before a request that comes at this time of the loop's clock."""
        self._first_request = min(self._first_request, self._counts.first_began, now)
        return self._total(now - self._first_request)

    def _total(self, age: float) -> History:
        earlier, run = self._earlier, self._counts.stats()
        return History(
            age,
            earlier.was_asked + run.served + run.declined,
            earlier.asked + run.asked,
            earlier.could_pay + run.asked - run.no_token,
            earlier.bought + run.trades,
        )
