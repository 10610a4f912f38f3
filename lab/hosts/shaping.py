"""A slow line between a node and its broker.

It needs only timers, so it works alike in a process, in a container and on the virtual clock.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextvars import Context, copy_context
from functools import partial
from math import inf
from typing import Any

from scripnet.lab.scenario.lines import Line
from scripnet.node.transport.connection import BACKLOG
from scripnet.node.transport.link import HEADER, Link

_DRAIN = 1.0  # seconds, beyond the delay, that a closing link waits for queued packets


class _Direction:
    """Packets queue for the rate, as in a router, and then travel for the delay. Order is kept."""

    def __init__(self, bits_a_second: float, delay: float, context: Context) -> None:
        """Packets are delivered in the context variables of `context`."""
        self.delay, self._context = delay, context
        self._rate = bits_a_second / 8
        self._loop = asyncio.get_running_loop()
        self._packets: deque[tuple[float, int, Callable[[], object]]] = deque()
        self._bytes = 0
        self._free_at = -inf
        self._timer: asyncio.TimerHandle | None = None

    def send(self, size: int, arrive: Callable[[], object]) -> None:
        if self._bytes + size > BACKLOG:  # the queue is full, and senders retry
            return
        self._free_at = max(self._free_at, self._loop.time()) + size / self._rate
        self._bytes += size
        self._packets.append((self._free_at + self.delay, size, arrive))
        self._wake()

    async def crossed(self) -> None:
        """Return once all that was sent so far has arrived."""
        self.send(0, (arrived := asyncio.Event()).set)
        await arrived.wait()

    def empty(self) -> None:
        """Let what is left arrive now."""
        if self._timer:
            self._timer.cancel()
        self._deliver(inf)

    def _wake(self) -> None:
        if self._packets and not self._timer:
            due = self._packets[0][0]
            self._timer = self._loop.call_at(due, self._deliver, due, context=self._context)

    def _deliver(self, due: float) -> None:
        due = max(due, self._loop.time())
        try:
            while self._packets and self._packets[0][0] <= due:
                _, size, arrive = self._packets.popleft()
                self._bytes -= size
                arrive()
        finally:
            self._timer = None
            self._wake()


class ShapedLink:
    """Wraps a `Link` in a slow line.

    Bytes are counted as MQTT sends them, without TCP's headers.
    """

    connected: bool
    retains: bool

    def __init__(self, link: Link, line: Line, broker_delay: float = 0.0) -> None:
        """`broker_delay` is added to what arrives, for a broker that itself takes no time."""
        self.on_message: Callable[[str, bytes], None] = lambda topic, payload: None
        self.on_connect: Callable[[], None] = lambda: None
        self.make_room: Callable[[], bool] = lambda: False
        self._link = link
        link.make_room = lambda: self.make_room()
        delay = line.get("latency", 0.0) / 2
        self._up = _Direction(line.get("uplink", inf), delay, Context())
        self._down = _Direction(line.get("downlink", inf), delay + broker_delay, copy_context())
        link.on_message, link.on_connect = self._receive, lambda: self.on_connect()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._link, name)

    async def open(self, will: tuple[str, bytes] | None = None) -> None:
        self._up.empty()  # the first subscriptions are part of connecting
        await self._link.open(will)

    async def close(self) -> None:
        self.on_message = lambda topic, payload: None
        try:
            async with asyncio.timeout(self._up.delay + _DRAIN):
                await self._up.crossed()
        except TimeoutError:
            pass
        finally:
            self._up.empty()
            await self._link.close()
            self._down.empty()

    def subscribe(self, topic: str) -> None:
        self._up.send(0, partial(self._link.subscribe, topic))

    def unsubscribe(self, topic: str) -> None:
        self._up.send(0, partial(self._link.unsubscribe, topic))

    async def subscribed(self) -> None:
        await self._up.crossed()
        await self._link.subscribed()
        await self._down.crossed()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.connected:
            size = len(topic) + len(payload) + HEADER
            self._up.send(size, partial(self._link.publish, topic, payload, retain))

    def flush(self) -> None:
        """Do nothing: packets leave when the line's rate allows."""

    def _receive(self, topic: str, payload: bytes) -> None:
        size = len(topic) + len(payload) + HEADER
        self._down.send(size, lambda: self.on_message(topic, payload))
