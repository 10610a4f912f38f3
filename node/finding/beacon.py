"""Lets others find this member: it keeps its presence true, and answers those who seek it."""

import asyncio
from collections.abc import Collection, Iterator

from scripnet.node.messaging.post import Post
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Presence
from scripnet.protocol.seeking import Subject, cell_of

REPAIR_DELAY = 1.0
UNSEEN_DELAY = 10.0
ANSWERS = 100  # a second; further seekers share one answer, given as news


class Beacon:
    def __init__(self, post: Post, services: Collection[str]) -> None:
        self.topic = post.topics.presence(post.me, post.me in post.network.witnesses)
        self.round_trip = 0.0  # seconds, to the broker and back
        self._post = post
        self._services = services
        self._loop = asyncio.get_running_loop()
        self._cell = cell_of(post.me)
        self._subjects: dict[str, Subject] = {}  # by each topic on which it is sought
        self._announced, self._announced_at = b"", 0.0
        self._due: asyncio.TimerHandle | None = None
        self._repair: asyncio.TimerHandle | None = None
        self._answered, self._until = 0, float("-inf")
        self._owed: dict[Subject, asyncio.TimerHandle] = {}
        self.will = self.topic, self._signed(online=False)
        if post.me not in post.network.witnesses:
            post.link.subscribe(self.topic)
        self._listen()

    def announce(self) -> None:
        """Repeated until the broker shows it back to us."""
        self._cancel_timers()
        self._listen()
        self._announced, self._announced_at = self._signed(online=True), self._loop.time()
        for subject in dict.fromkeys(self._subjects.values()):
            self._tell(subject)
        self._post.link.publish(self.topic, self._announced, retain=True)
        self.announce_soon(UNSEEN_DELAY)

    def announce_soon(self, delay: float = 0) -> None:
        if self._due is None or self._due.when() > self._loop.time() + delay:
            if self._due:
                self._due.cancel()
            self._due = self._loop.call_later(delay, self.announce)

    async def announced(self) -> None:
        """Wait, briefly, until the broker has passed our latest presence on."""
        await self._post.changed.until(lambda: self._due is None, 2 * REPAIR_DELAY)

    def leave(self) -> None:
        """A broker sends no will after a clean goodbye."""
        self._cancel_timers()
        self._post.link.publish(*self.will, retain=True)

    def on_own_topic(self, topic: str, payload: bytes) -> None:
        if payload != self._announced:  # the will of a connection we replaced, or a replay
            # No echo calls this off: it may be a replay too, and one that is not retained.
            if self._repair is None:
                self._repair = self._loop.call_later(REPAIR_DELAY, self.announce)
        elif self._due is not None and payload == self._signed(online=True):
            self._due.cancel()
            self._due, self.round_trip = None, min(self._loop.time() - self._announced_at, 1)
            self._post.changed.fire()

    def on_seek(self, topic: str, seeker: bytes) -> None:
        if len(seeker) != 32:
            raise Invalid("a call for members is not a key")
        if topic not in self._subjects or seeker == self._post.me or not self._announced:
            return
        if (now := self._loop.time()) >= self._until:
            self._answered, self._until = 0, now + 1
        self._answered += 1
        if self._answered <= ANSWERS:
            self._post.link.publish(self._post.topics.found(seeker), self._announced)
        elif (subject := self._subjects[topic]) not in self._owed:
            self._owed[subject] = self._loop.call_at(self._until, self._tell, subject)

    def _listen(self) -> None:
        before, self._subjects = self._subjects, dict(self._topics())
        for topic in before:
            if topic not in self._subjects:
                self._post.link.unsubscribe(topic)
        for topic in self._subjects:
            self._post.link.subscribe(topic)

    def _topics(self) -> Iterator[tuple[str, Subject]]:
        network, name = self._post.network.id, self._post.keyring.own.card.name
        services = (Subject(network, "service", service) for service in self._services)
        for subject in (Subject(network, "name", name), Subject(network, "members"), *services):
            for depth in range(subject.depth + 1):
                yield subject.seek(self._cell[:depth]), subject

    def _tell(self, subject: Subject) -> None:
        self._owed.pop(subject, None)
        self._post.link.publish(subject.news(self._cell), self._announced)

    def _signed(self, online: bool) -> bytes:
        keyring = self._post.keyring
        presence = Presence(keyring.own, online, tuple(self._services) if online else ())
        return encode(keyring.identity.sign(keyring.network.id, presence))

    def _cancel_timers(self) -> None:
        for timer in filter(None, (self._due, self._repair, *self._owed.values())):
            timer.cancel()
        self._due, self._repair, self._owed = None, None, {}
