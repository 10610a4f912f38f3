"""How long real nodes took over their requests, and whether the machine kept up with them."""

from array import array
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from scripnet.node.messaging.request_records_and_counts import RequestRecord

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
    """Requests that were under way at the end of the run. They are in no other figure."""

    def to_json(self) -> dict[str, Any]:
        return {k: v._asdict() if isinstance(v, Percentiles) else v for k, v in vars(self).items()}


class Stopwatch:
    """Collects the times from each request's record."""

    def __init__(self) -> None:
        self._durations, self._trades, self._waits = array("f"), array("f"), array("f")
        self._bytes = self._cut_short = 0

    def add(self, record: RequestRecord) -> None:
        if record.cut_short:
            self._cut_short += 1
            return
        self._durations.append(record.seconds)
        self._waits.append(record.token_wait)
        self._bytes += record.size
        if record.outcome == "trades":
            self._trades.append(record.seconds)

    def result(self) -> Timing:
        durations, trades, waits = (
            Percentiles(*(round(float(at), 6) for at in np.percentile(each, [50, 95])))
            if each
            else None
            for each in (self._durations, self._trades, self._waits)
        )
        return Timing(durations, trades, waits, self._bytes, self._cut_short)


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

    def to_json(self) -> dict[str, Any]:
        return asdict(self)
