"""How many bytes to keep under way on a path, so that it is full and its queue is short.

A slow line loses nothing: it queues. So the sign of too much is a round trip longer than the
shortest seen, as in TCP Vegas. The window settles at what the path carries in that shortest time,
plus a chosen wait.
"""

import asyncio
from math import inf
from typing import NamedTuple

from scripnet.protocol.limits import FRAME, SLICE

FIRST = 6 * SLICE
MOST = 8 << 20
SURPLUS = 2 << 20  # bytes beyond what the round trip needs; more only costs memory
BATCH = 4 * FRAME + SLICE
SLICE_TIME = 0.02  # seconds of the path that one slice should take at most
REMEASURE = 15.0  # seconds at the least window, after which the path itself may be slower
DRIFT = 1.0  # seconds by which that can lengthen the shortest round trip
LEAST_TIMEOUT = 1.0


class Flight(NamedTuple):
    size: int
    sent: float
    ahead: int  # bytes under way then, itself among them


class Window:
    def __init__(self, wait: float) -> None:
        self.flying = 0
        self.rate = 0.0  # bytes a second
        self.round_trip = 1.0
        self._loop = asyncio.get_running_loop()
        self._wait = wait
        self._size: float = FIRST
        self._base = self._least = inf
        self._calm = -inf  # when something last met no queue
        self._roomy = self._loop.time()  # when the window was last above its least

    @property
    def is_open(self) -> bool:
        if self.flying and self._loop.time() > self._roomy + REMEASURE:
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
        if not self.flying and now > self._roomy + REMEASURE:
            self._base, self._roomy = self._least + DRIFT, now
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
            self._calm = now
        wanted = rate * (self._base + self._wait) + flight.size
        if now <= self._calm + 1.5 * self._base:  # no queue stands, so the path may carry more
            wanted = max(wanted, 3 * rate * self._base, self._size)
        if wanted > self._size:
            most = min(MOST, SURPLUS + 3 * rate * self._base)
            self._size = max(self._size, min(wanted, self._size + 2 * flight.size, most))
        else:
            self._size -= (self._size - wanted) * min(1, 2 * flight.size / self._size)
        if self._size > 3 * SLICE:
            self._roomy = now
