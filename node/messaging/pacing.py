"""Sends bulk data only as fast as the path takes it, so that small letters never queue long.

A slow line queues data instead of losing it. So, as in TCP Vegas, the sign of sending too much is a
round trip longer than the shortest seen. The window settles at what the path carries in that
shortest time, plus a chosen wait.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from math import inf
from random import Random
from typing import NamedTuple

from scripnet.node.storage.database import Database
from scripnet.node.transport.link import Link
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

MARK = b"\xc1"  # no MessagePack value begins with this byte, so no envelope does
WAIT = 0.06  # seconds that a small letter should wait behind bulk data
OVERHEAD = 550  # bytes around a batch: envelope, topics and mark
QUEUED = 16 << 20  # bytes that may wait for one member
# For this many seconds after a large letter has left, it is not queued again. The member may have
# repeated its question while that letter was still on its way.
HOLD = 1.5

Name = tuple[Hashable, ...]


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


# Sends bulk data only as fast as the line takes it, so that small letters never queue long.
#
# Routers and proxies hide their queues. So each batch is followed by a "mark", a tiny message to
# our own inbox. When the broker delivers the mark, everything before it has left the line.


class QueuedData(NamedTuple):
    size: int
    send: Callable[[], None]
    hold: bool  # whether to ignore repeats until `HOLD` seconds after it has left


@dataclass
class Lane:
    """The data that waits to be sent to one member."""

    served: int  # bytes sent; the lane that has sent the fewest goes next
    size: int = 0
    loads: dict[Name, QueuedData] = field(default_factory=dict)


class Uplink:
    def __init__(self, link: Link, inbox: str, database: Database, random: Random) -> None:
        self.limit: float = inf  # bytes a second
        self._link, self._inbox, self._database, self._random = link, inbox, database, random
        self._loop = asyncio.get_running_loop()
        self._window = Window(WAIT)
        self._lanes: dict[bytes, Lane] = {}
        self._marks: dict[bytes, tuple[Flight, list[Name]]] = {}  # in the order sent
        self._held: set[Name] = set()
        self._releases: deque[tuple[float, list[Name]]] = deque()
        self._free_at = -inf
        self._next: asyncio.Handle | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._closed = False

    def add(self, to: bytes, name: Name, load: QueuedData) -> None:
        """Queue data, unless data of that name is queued already or, with `hold`, has just left."""
        while self._releases and self._releases[0][0] <= self._loop.time():
            self._held.difference_update(self._releases.popleft()[1])
        if (to, name) in self._held or self._closed:
            return
        if to not in self._lanes:
            self._lanes[to] = Lane(min((lane.served for lane in self._lanes.values()), default=0))
        lane = self._lanes[to]
        if name not in lane.loads and lane.size + max(load.size, SLICE) <= QUEUED:
            lane.loads[name] = load
            lane.size += max(load.size, SLICE)
        self._wake()

    def reserve(self, size: int) -> float:
        """Count bytes against the upload limit, and give the seconds to wait before sending them.

        Direct connections call this too, so that one limit covers all uploads.
        """
        now = self._loop.time()
        turn = max(self._free_at, now - 0.1)
        self._free_at = turn + size / self.limit
        return max(0.0, turn - now)

    def discard(self, to: bytes, unwanted: Callable[[Name], bool]) -> None:
        if lane := self._lanes.get(to):
            for name in list(filter(unwanted, lane.loads)):
                self._pop(to, name)

    def heard(self, mark: bytes) -> None:
        """A mark has come back. Any earlier marks were lost, but their batches have left too."""
        released: list[Name] = []
        while mark in self._marks:
            flight, names = self._marks.pop(oldest := next(iter(self._marks)))
            (self._window.land if oldest == mark else self._window.lose)(flight)
            released += names
        if released:
            self._releases.append((self._loop.time() + HOLD, released))
        self._wake()

    def reconnected(self) -> None:
        """Start afresh: what was in flight is lost, and the path may have changed."""
        self._window = Window(WAIT)
        self._marks.clear()
        self._held.clear()
        self._wake()

    def close(self) -> None:
        self._closed = True
        self._lanes.clear()
        for timer in (self._next, self._alarm):
            if timer:
                timer.cancel()

    def _wake(self) -> None:
        if self._next is None and self._lanes:
            self._next = self._loop.call_later(self._free_at - self._loop.time(), self._pump)

    def _pump(self) -> None:
        self._next = None
        if not self._window.is_open:
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self._loop.call_later(self._window.timeout, self._mark_again)
            return
        # Nothing is in flight, so a mark sent now measures the round trip without a queue.
        if not self._marks:
            self._link.publish(self._inbox, self._mark(0, []))
            self._link.flush()
        size = 0
        held: list[Name] = []
        while self._lanes and size + SLICE <= max(SLICE, min(self._window.batch, self.limit / 20)):
            to = min(self._lanes, key=lambda member: self._lanes[member].served)
            name = next(iter(self._lanes[to].loads))
            self._lanes[to].served += self._lanes[to].loads[name].size
            load = self._pop(to, name)
            load.send()
            size += load.size
            if load.hold:
                held.append((to, name))
        self._held.update(held)
        mark = self._mark(size + OVERHEAD, held)
        # The letters leave after the next commit, and the mark must follow them.
        self._database.after_commit(lambda _: self._link.publish(self._inbox, mark))
        self.reserve(size + OVERHEAD)
        self._wake()

    def _pop(self, to: bytes, name: Name) -> QueuedData:
        lane = self._lanes[to]
        load = lane.loads.pop(name)
        lane.size -= max(load.size, SLICE)
        if not lane.loads:
            del self._lanes[to]
        return load

    def _mark(self, size: int, held: list[Name]) -> bytes:
        mark = MARK + self._random.randbytes(8)
        self._marks[mark] = self._window.send(size), held
        return mark

    def _mark_again(self) -> None:
        """Send another mark. If the last ones were lost, nothing else would reopen the window."""
        if self._lanes and not self._window.is_open and self._link.connected:
            self._link.publish(self._inbox, self._mark(0, []))
        self._wake()
