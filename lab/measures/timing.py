"""How long real nodes took and waited, whether trade stalled, and whether the machine kept up."""

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scripnet.lab.measures.diagnosis import is_stall
from scripnet.node.stats import Lull, RequestRecord

_BUSY = 0.8  # the share of the CPU above which work queues for it
_LAG = 0.01  # seconds by which timers may be late, however low the lines' latency is


class Percentiles(NamedTuple):
    median: float
    p95: float


@dataclass(frozen=True)
class Timing:
    """How long requests took, in seconds. A figure is None if no request of its kind ended."""

    duration: Percentiles | None
    trade_duration: Percentiles | None
    token_wait: Percentiles | None
    bytes: int
    cut_short: int
    """Requests that were getting on at the end of the run. They are in no other figure."""
    cut_short_age: float | None = None
    """For how long the oldest of those had been under way."""
    waiting: float = 0.0
    """The share of the peers' online time in which they had a request that waited."""
    stalled: float | None = None
    """The second at which trade ended, if requests went on waiting or being turned away."""
    centiles: tuple[float, ...] = ()
    trade_centiles: tuple[float, ...] = ()
    """The percentiles 0 to 99 of the durations of all requests, and of trades."""


class Stopwatch:
    """Collects the times from each request's record, and follows the waiting from start to stop."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._durations, self._trades, self._waits = array("f"), array("f"), array("f")
        self._bytes = self._cut_short = 0
        self._oldest_cut_short: float | None = None
        self._arriving = 0.0  # the age of the oldest cut-short request that had got some bytes
        self._clock, self._began, self._stopped = clock, clock(), math.inf
        self._lull = Lull(0.0)
        self._longest_gap = 0.0
        self._turned_away: object = None  # the last call to be turned away
        self._online, self._waiting = set[int](), set[int]()
        self._counted = self._online_seconds = self._waiting_seconds = 0.0

    def start(self) -> None:
        self._began = self._clock()

    def stop(self) -> None:
        self._stopped = self._count_time()

    def note_online(self, peers: set[int]) -> None:
        """Say who is online from now on. A peer that leaves waits no more."""
        now = self._count_time()
        self._online = peers
        self._waiting &= peers
        self._lull.note_waiting(now, bool(self._waiting))

    def note_waiting(self, peer: int, waits: bool) -> None:
        now = self._count_time()
        if waits and peer in self._online:
            self._waiting.add(peer)
        else:
            self._waiting.discard(peer)
        self._lull.note_waiting(now, bool(self._waiting))

    def add(self, peer: int, record: RequestRecord) -> None:
        if record.cut_short:
            self._cut_short += 1
            self._oldest_cut_short = max(self._oldest_cut_short or 0.0, round(record.seconds, 3))
            if record.size:
                self._arriving = max(self._arriving, record.seconds)
            return
        self._durations.append(record.seconds)
        self._waits.append(record.token_wait)
        self._bytes += record.size
        now = self._now()
        if record.outcome == "trades":
            if self._trades:
                self._longest_gap = max(self._longest_gap, now - self._lull.began)
            self._trades.append(record.seconds)
            self._lull.note_trade(now)
        elif now < self._stopped:
            if (call := (peer, record.began)) != self._turned_away:  # a fetch has many pieces
                self._lull.note_turned_away(now)
            self._turned_away = call

    def result(self) -> Timing:
        durations, trades, waits = (
            Percentiles(*(round(float(at), 6) for at in np.percentile(each, [50, 95])))
            if each
            else None
            for each in (self._durations, self._trades, self._waits)
        )
        waiting = self._waiting_seconds / self._online_seconds if self._online_seconds else 0.0
        cut_short = self._cut_short, self._oldest_cut_short
        held_up = round(waiting, 6), self._stalled()
        every, traded = (
            tuple(np.percentile(each, np.arange(100), method="inverted_cdf").tolist())
            if each
            else ()
            for each in (self._durations, self._trades)
        )
        return Timing(durations, trades, waits, self._bytes, *cut_short, *held_up, every, traded)

    def _stalled(self) -> float | None:
        now, last_trade = self._now(), self._lull.began
        gaps = last_trade / max(1, len(self._trades)), self._longest_gap
        if is_stall(self._lull.unserved(now) - self._arriving, now, *gaps):
            return round(last_trade, 3)
        return None

    def _now(self) -> float:
        """The second of the run. What is heard after the stop counts as at its last moment."""
        return min(self._clock() - self._began, self._stopped)

    def _count_time(self) -> float:
        now = self._now()
        self._online_seconds += len(self._online) * (now - self._counted)
        self._waiting_seconds += len(self._waiting) * (now - self._counted)
        self._counted = now
        return now


@dataclass(frozen=True)
class Pace:
    busy: float
    """The hosts' share of all cores, or the busiest host's share of one core if that is more."""
    lag: float
    """The mean seconds by which the hosts' timers were late."""
    cpu_bound: bool

    @classmethod
    def judge(cls, busy: float, lag: float, latency: float) -> "Pace":
        """Decide whether the CPU set the pace.

        A message passes through a timer at each end, so lag adds to the line's own delay.
        """
        return cls(round(busy, 3), round(lag, 6), busy >= _BUSY or lag > max(_LAG, latency / 4))

    @property
    def warning(self) -> str:
        return (
            f"This machine's CPU, not the lines, set the pace: it was {self.busy:.0%} busy, and "
            f"the peers ran {1000 * self.lag:,.0f} ms late on average. Times and timeouts say more "
            "of the machine than of the network, so use fewer peers or fewer requests a second."
        )
