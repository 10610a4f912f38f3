"""A congestion window: how many bytes to keep in flight so that a path is full but barely queues.

A slow line queues data instead of losing it. So, as in TCP Vegas, the sign of sending too much is a
round trip longer than the shortest seen. The window settles at what the path carries in that
shortest time, plus a chosen wait.
"""

import asyncio
from math import inf
from typing import NamedTuple

from scripnet.protocol.limits import FRAME, SLICE

FIRST = 6 * SLICE  # the window's initial size, in bytes
MOST = 8 << 20  # its largest size
SURPLUS = 2 << 20  # bytes beyond what the round trip needs; more only costs memory
BATCH = 4 * FRAME + SLICE
SLICE_TIME = 0.02  # seconds that one slice should take on the path, at most
# After this many seconds with a minimal window the path itself may have become slower, so its
# shortest round trip is measured again.
REMEASURE = 15.0
DRIFT = 1.0  # seconds by which that measurement may exceed the shortest round trip ever seen
LEAST_TIMEOUT = 1.0


class Flight(NamedTuple):
    size: int
    sent: float
    ahead: int  # the bytes in flight when it was sent, its own included


class Window:
    def __init__(self, wait: float) -> None:
        self.flying = 0
        self.rate = 0.0  # bytes a second
        self.round_trip = 1.0
        self._loop = asyncio.get_running_loop()
        self._wait = wait
        self._size: float = FIRST
        self._base = self._least = inf
        self._unqueued_at = -inf  # when a round trip last showed no queue
        self._above_least_at = self._loop.time()  # when the window was last above its minimal size

    @property
    def is_open(self) -> bool:
        if self.flying and self._loop.time() > self._above_least_at + REMEASURE:
            return False  # let the queue drain
        return self.flying < self._size

    @property
    def slice(self) -> int:
        """The size to cut frames into."""
        size = SLICE
        while size < FRAME and 2 * size <= min(self.rate * SLICE_TIME, self._size / 4):
            size *= 2
        return size

    @property
    def batch(self) -> float:
        """The most to send at once, so that answers come back spread over a round trip."""
        return min(self._size / 4, BATCH)

    @property
    def timeout(self) -> float:
        return max(LEAST_TIMEOUT, 3 * self.round_trip)

    def send(self, size: int) -> Flight:
        now = self._loop.time()
        if not self.flying and now > self._above_least_at + REMEASURE:
            self._base, self._above_least_at = self._least + DRIFT, now
        self.flying += size
        return Flight(size, now, self.flying)

    def lose(self, flight: Flight) -> None:
        self.flying -= flight.size

    def land(self, flight: Flight) -> None:
        self.flying -= flight.size
        now = self._loop.time()
        took = max(now - flight.sent, 1e-4)
        self._base, self._least = min(self._base, took), min(self._least, took)
        self.round_trip += (took - self.round_trip) / 4
        if not flight.size:
            return
        rate = flight.ahead / took
        self.rate += (rate - self.rate) / 4
        if took < self._base + self._wait / 2:
            self._unqueued_at = now
        wanted = rate * (self._base + self._wait) + flight.size
        # There is no standing queue, so the path may be able to carry more.
        if now <= self._unqueued_at + 1.5 * self._base:
            wanted = max(wanted, 3 * rate * self._base, self._size)
        if wanted > self._size:
            most = min(MOST, SURPLUS + 3 * rate * self._base)
            self._size = max(self._size, min(wanted, self._size + 2 * flight.size, most))
        else:
            self._size -= (self._size - wanted) * min(1, 2 * flight.size / self._size)
        if self._size > 3 * SLICE:
            self._above_least_at = now
