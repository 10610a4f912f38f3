"""One try at buying one piece, and the estimate of how long it still needs."""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from math import inf

from scripnet.node.buying.getting_offer import Order
from scripnet.node.files.fetching.encrypted_piece_on_disk import PieceOnDisk
from scripnet.node.files.fetching.provider_ranking import FIRST_WAIT
from scripnet.node.messaging.request_outcome_tracking import OpenRequest


@dataclass
class PieceAttempt:
    """One try at one piece: a new purchase from `provider`, or one that an earlier run began."""

    index: int
    provider: bytes
    spool: PieceOnDisk
    began: float
    request: OpenRequest
    purchase: bytes | None = None
    order: Order | None = None
    clock: asyncio.Timeout | None = None
    over: bool = False  # the try has ended, and its task only tidies up
    counted: bool = False  # whether the download's totals include its piece and its token
    # Samples of the time, and of the bytes that had arrived by then.
    past: deque[tuple[float, int]] = field(default_factory=deque)
    forecast: float = inf  # the earliest finishing time that its speed has ever predicted

    @property
    def arrived(self) -> int:
        return self.order.arrived if self.order else 0

    def time_left(self, now: float) -> float:
        """Estimate the seconds that the piece still needs, from its recent speed.

        The speed is taken over the later half of the attempt, so the longer it has run, the longer
        it may stall. A provider could slow down just so that it always seems nearly done. So one
        that is late by some time is taken to need at least as long again.
        """
        if not self.past or now > self.past[-1][0] + FIRST_WAIT / 4:
            self.past.append((now, self.arrived))
        while len(self.past) > 1 and self.past[1][0] <= (self.began + now) / 2:
            self.past.popleft()
        since, before = self.past[0]
        if self.arrived == before:
            return inf
        left = (self.spool.size - self.spool.received) * (now - since) / (self.arrived - before)
        self.forecast = min(self.forecast, now + left)
        return max(left, now - self.forecast)

    def abandon(self) -> None:
        if self.clock and not self.clock.expired():
            self.clock.reschedule(0)
