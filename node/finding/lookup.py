"""One standing search for the providers of a service, or for the member with a name."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from math import inf

from scripnet.node.messaging.post import Post
from scripnet.protocol.files import SERVICE
from scripnet.protocol.messages import Presence
from scripnet.protocol.seeking import Subject, cell_of

ENOUGH = 8  # answers, with fewer of which a wider area is called
ENOUGH_SHARERS = 256  # each has other files, so a few will not do
KEPT = 10_000
AGAIN = (1.0, 8.0)  # the first and the longest wait between calls that nobody answers
FRESH = 60.0  # seconds for which answers are used without calling again
FRESH_SHARERS = 10.0  # a search waits for each that it asks


class Lookup:
    def __init__(self, post: Post, subject: Subject, round_trip: Callable[[], float]) -> None:
        self.subject = subject
        self.found: dict[bytes, int] = {}  # member: the round in which it was last heard
        self.rounds = 0  # that have ended
        self._post = post
        self._round_trip = round_trip
        self._loop = asyncio.get_running_loop()
        sharers = (subject.kind, subject.text) == ("service", SERVICE)
        self._enough = ENOUGH_SHARERS if sharers else ENOUGH
        self._fresh = FRESH_SHARERS if sharers else FRESH
        self._news = ""
        self._called = -inf
        self._wanted = asyncio.Event()

    def fits(self, presence: Presence) -> bool:
        if self.subject.kind == "name":
            return presence.member.card.name == self.subject.text
        return presence.online and self.subject.text in presence.services

    def add(self, member: bytes) -> bool:
        """True if it is news."""
        new = member not in self.found
        if not new or len(self.found) < KEPT:
            self.found[member] = self.rounds
        return new

    def use(self) -> None:
        """Nothing is sent for a lookup that nobody uses."""
        if not self.found or self._loop.time() > self._called + self._fresh:
            self._wanted.set()

    def renew(self) -> None:
        self._called = -inf
        self._wanted.set()

    async def run(self, unanswered: Callable[["Lookup"], object]) -> None:
        wait = AGAIN[0]
        try:
            while True:
                await self._wanted.wait()
                await self._call()
                self._wanted.clear()
                self._post.changed.fire()
                if self.found:
                    wait = AGAIN[0]
                else:
                    unanswered(self)
                    await asyncio.sleep(wait)
                    wait = min(2 * wait, AGAIN[1])
                    self._post.changed.fire()  # so those who still wait use it again
        finally:
            self._hear_news("")

    async def _call(self) -> None:
        self._called = self._loop.time()
        cell = cell_of(self._post.random.randbytes(32))
        for depth in range(self.subject.depth, -1, -1):
            self._hear_news(self.subject.news(cell[:depth]))
            with suppress(TimeoutError):
                async with asyncio.timeout(AGAIN[1]):
                    await self._post.link.subscribed()
            self._post.link.publish(self.subject.seek(cell[:depth]), self._post.me)
            await asyncio.sleep(0.03 + 1.5 * self._round_trip())
            if sum(heard == self.rounds for heard in self.found.values()) >= self._enough:
                break
        # Answers may be late or lost, so a member is forgotten only when it has missed two calls.
        self.found = {key: heard for key, heard in self.found.items() if heard >= self.rounds - 1}
        self.rounds += 1

    def _hear_news(self, topic: str) -> None:
        if self._news not in ("", topic):
            self._post.link.unsubscribe(self._news)
        if topic:
            self._post.link.subscribe(topic)
        self._news = topic
