"""Answers the calls for a sharer's buckets, so that a buyer need not ask every sharer.

A bucket is a short hash of a name or of a file's id, and has a topic of its own. A sharer begins
with one subscription to all of those topics, on which a small network never publishes. Once a call
comes, it subscribes to just its own, unless they are too many. It answers only for its own.
"""

import asyncio
from collections import Counter
from collections.abc import Iterable

from scripnet.node.discovery.presence import PresenceAnnouncer
from scripnet.node.messaging.calls import Post
from scripnet.node.tasks import Tasks, log
from scripnet.protocol import files
from scripnet.protocol.topics import Subject, is_sampled, read_bucket_call

MOST = 512  # buckets that are subscribed to one by one


class Buckets:
    def __init__(self, post: Post, announcer: PresenceAnnouncer, tasks: Tasks) -> None:
        self._post, self._announcer, self._tasks = post, announcer, tasks
        self._subject = Subject(post.network.id, "service", files.SERVICE)
        self._every = post.topics.bucket("+")
        self._held: Counter[str] = Counter()  # how many names and ids each bucket has
        self._own: set[str] | None = None  # the buckets subscribed to, if not all
        self._narrowing: asyncio.Task[None] | None = None
        self._most, self._was_cramped = MOST, False

    def add(self, buckets: Iterable[str]) -> None:
        if not self._held and self._own is None:
            self._post.link.subscribe(self._every)
        for bucket in buckets:
            self._held[bucket] += 1
            if self._own is not None and bucket not in self._own:
                self._own.add(bucket)
                self._post.link.subscribe(self._post.topics.bucket(bucket))
        if len(self._held) > self._most:
            self._widen()

    def remove(self, buckets: Iterable[str]) -> None:
        for bucket in buckets:
            self._held[bucket] -= 1
            if not self._held[bucket]:
                del self._held[bucket]
                if self._own is not None:
                    self._own.remove(bucket)
                    self._post.link.unsubscribe(self._post.topics.bucket(bucket))
        if not self._held:
            self._post.link.unsubscribe(self._every)

    def on_call(self, topic: str, payload: bytes) -> None:
        address, depth = read_bucket_call(payload)
        if topic.rpartition("/")[2] in self._held and is_sampled(address, self._post.me, depth):
            self._announcer.answer(address, self._subject)
        if self._own is None and len(self._held) <= self._most:
            self._own = set(self._held)
            self._narrowing = self._tasks.spawn(self._narrow())

    def make_room(self) -> bool:
        """Go back to one subscription, as the broker may allow few. False if it has just one.

        The first time may have been a mere break of the line, so only the second is for good.
        """
        if self._own is None:
            return False
        log.info("the broker may limit subscriptions, so this sharer hears all calls for files")
        self._most, self._was_cramped = -1 if self._was_cramped else self._most, True
        self._widen()
        return True

    async def _narrow(self) -> None:
        for bucket in self._held:
            self._post.link.subscribe(self._post.topics.bucket(bucket))
        await self._post.link.subscribed()  # or a call in between would go unheard
        self._post.link.unsubscribe(self._every)

    def _widen(self) -> None:
        if self._own is None:
            return
        if self._narrowing:
            self._narrowing.cancel()
        own, self._own = self._own, None
        self._post.link.subscribe(self._every)
        for bucket in sorted(own):
            self._post.link.unsubscribe(self._post.topics.bucket(bucket))
