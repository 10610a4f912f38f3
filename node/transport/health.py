"""Notices a broker that silently drops our messages, or hangs up on large ones.

Time alone proves nothing on a slow line. So the presence is followed by a packet that the broker
must answer, and the wait starts only when that answer comes.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from math import inf

from scripnet.node.tasks import Signal, log
from scripnet.node.transport.address import Broker
from scripnet.node.transport.connection import Connection
from scripnet.node.transport.subscriptions import Subscriptions

GRACE = 1.0  # seconds in each round of waiting for the echo
# The rounds to wait if nothing at all arrives, and the most rounds in any case.
QUIET, ROUNDS = 3, 15
UNANSWERED = 3.0  # seconds of sending and hearing nothing, after which we test the broker
RETEST = 30.0  # seconds at least between such tests
IDLE = 300.0  # seconds of hearing nothing, after which we test it anyway

ANY = 1 << 28  # MQTT's own limit
SMALL = 4096  # bytes that every broker is taken to allow
STRIKES = 3  # hang-ups in a row after a large packet, from which a limit is inferred
FORGET = 60.0  # seconds until larger packets are tried again: the limit may have been raised


class Echo:
    def __init__(self, subscriptions: Subscriptions) -> None:
        self.topic: str | None = None
        self.deaf: str | None = None
        # Whether to log the fault; while the link opens, an exception reports it instead.
        self.loud = False
        self._subscriptions = subscriptions
        self._latest: bytes | None = None
        self._awaited = self._doubted = False
        self._heard = 0
        # Since when we have been sending without hearing anything, and how many messages.
        self._unanswered: tuple[float, int] = inf, 0
        self._tested = -inf
        self._changed = Signal()

    def sent(self, topic: str, payload: bytes) -> None:
        if topic == self.topic and self._subscriptions.covers(topic):
            self._latest, self._awaited = payload, True
            self._changed.fire()
        elif self._latest is not None:
            now = asyncio.get_running_loop().time()
            since, count = self._unanswered
            self._unanswered = min(since, now), count + 1
            # The last message of an exchange gets no answer either, so a few prove nothing.
            if count >= 3 and now >= max(since + UNANSWERED, self._tested + RETEST):
                self._doubted, self._tested = True, now
                self._changed.fire()

    def heard(self, topic: str, payload: bytes, kept: bool) -> None:
        """Note an incoming message.

        A retained copy of our presence does not count as its echo. It may date from an earlier run,
        when the broker still passed our messages on.
        """
        self._heard += 1
        self._unanswered = inf, 0
        if topic == self.topic and payload == self._latest and not kept:
            if self.deaf:
                log.warning("the broker passes this node's messages on again")
            self.deaf, self._awaited = None, False
            self._changed.fire()

    def stop(self) -> None:
        self._latest, self._awaited = None, False
        self._changed.fire()

    async def settled(self) -> None:
        while self._awaited:
            await self._changed.wait()

    async def watch(self, wire: Connection) -> None:
        while True:
            heard = self._heard
            with suppress(TimeoutError):
                async with asyncio.timeout(IDLE):
                    while not (self._awaited or self._doubted):
                        await self._changed.wait()
            due = self._awaited or self._doubted or heard == self._heard
            if due and self.topic and self._latest is not None:
                await self._test(wire, self.topic)
            self._doubted = False

    async def _test(self, wire: Connection, topic: str) -> None:
        if self._awaited and await self._comes_back():
            return
        self._awaited, quiet = True, 0
        wire.send(topic, self._latest or b"", False)  # a busy broker may have dropped one
        for _ in range(ROUNDS):
            heard, read = self._heard, asyncio.Event()
            self._subscriptions.behind(topic, read.set)
            await read.wait()
            if await self._comes_back():
                return
            quiet = quiet + 1 if heard == self._heard else 0
            if quiet == QUIET:
                break
        known, root = self.deaf, "/".join(topic.split("/")[:2])
        self.deaf = (
            "it does not pass this node's own messages back. Its access rules (Mosquitto: "
            f"acl_file) probably drop them, and must let this user read and write {root}/#"
        )
        if self.loud and not known:
            log.error("cannot use the broker: %s", self.deaf)
        self._awaited = False
        self._changed.fire()

    async def _comes_back(self) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(GRACE):
                await self.settled()
        return not self._awaited


class PacketLimit:
    def __init__(self, behind: Callable[[str, Callable[[], None]], None]) -> None:
        self._behind = behind
        self._passed = SMALL  # the largest packet that the broker is known to have read
        self._tried = 0  # the largest packet that was sent on this connection
        self._strikes: list[int] = []
        self._guess, self._until = ANY, -inf

    @property
    def largest(self) -> int:
        if self._guess < ANY and asyncio.get_running_loop().time() >= self._until:
            self._guess = ANY
        return self._guess

    def allows(self, size: int) -> bool:
        return size <= SMALL or size <= self.largest

    def sent(self, topic: str, size: int) -> None:
        if size > max(self._passed, self._tried):
            self._tried = size
            self._behind(topic, lambda: self._on_passed(size))

    def outage(self) -> None:
        """Start afresh: an outage explains the last hang-up, and may have changed the limit."""
        self._passed, self._tried, self._strikes, self._guess = SMALL, 0, [], ANY

    def connected(self, broker: Broker) -> None:
        size, self._tried = self._tried, 0
        if size <= self._passed:
            self._passed = SMALL  # a restart too quick to notice may have brought a limit
            return
        self._strikes = [*self._strikes[1 - STRIKES :], size]
        if len(self._strikes) == STRIKES:
            # Limits are mostly powers of two.
            self._guess = max(self._passed, 1 << (size - 1).bit_length() - 1)
            self._until = asyncio.get_running_loop().time() + FORGET
            log.error(
                "%s hangs up on packets of %d bytes, so those above %d are dropped for now. Raise "
                "its packet limit (Mosquitto: max_packet_size) to at least 131072",
                broker,
                size,
                self._guess,
            )

    def _on_passed(self, size: int) -> None:
        self._passed = max(self._passed, size)
        self._strikes = [strike for strike in self._strikes if strike > size]
