"""Notices a broker that accepts our messages and drops them: our own presence does not return.

Time alone proves nothing on a slow line. So the presence is followed by a packet that the broker
must answer, and the wait starts only when that answer comes.
"""

import asyncio
from contextlib import suppress
from math import inf

from scripnet.node.asyncio_helpers import Signal, log
from scripnet.node.transport.connection_interface import Connection
from scripnet.node.transport.subscriptions import Subscriptions

GRACE = 1.0  # seconds in each round of waiting for the echo
# The rounds to wait if nothing at all arrives, and the most rounds in any case.
QUIET, ROUNDS = 3, 15
UNANSWERED = 3.0  # seconds of sending and hearing nothing, after which we test the broker
RETEST = 30.0  # seconds at least between such tests
IDLE = 300.0  # seconds of hearing nothing, after which we test it anyway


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
