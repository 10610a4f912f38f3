"""Lets others find this member: it keeps its presence true, and answers those who seek it.

A "presence" is a member's signed statement of whether it is online and what it sells. A seeker
publishes a "call" with an address of its own, and each member that it seeks sends its presence to
that address. Under load, several seekers share one answer on a "news" topic that they all follow.
"""

import asyncio
from collections import Counter
from collections.abc import Collection, Iterator

from scripnet.node.messaging.encrypted_calls import Post
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.member_search_topics import Subject, cell_of
from scripnet.protocol.messages import Presence

REPAIR_DELAY = 1.0
UNSEEN_DELAY = 10.0
ANSWERS = 100  # direct answers a second; further seekers share one answer, on the news topic
REPEATS = 4  # direct answers a second to one address; its further calls share one answer too
SHARED = 0.25  # seconds that a shared answer waits, and so the most that others can delay one


class PresenceAnnouncer:
    def __init__(self, post: Post, services: Collection[str]) -> None:
        self.topic = post.topics.presence(post.me, post.me in post.network.witnesses)
        self.round_trip = 0.0  # seconds, to the broker and back
        self._post = post
        self._services = services
        self._loop = asyncio.get_running_loop()
        self._cell = cell_of(post.me)
        # What this member can be sought as, by the topic of each call.
        self._subjects: dict[str, Subject] = {}
        self._announced, self._announced_at = b"", 0.0
        self._due: asyncio.TimerHandle | None = None
        self._repair: asyncio.TimerHandle | None = None
        self._answered: Counter[bytes] = Counter()  # in this second, by address
        self._until = float("-inf")
        self._owed: dict[str, asyncio.TimerHandle] = {}  # shared answers, by topic
        self.will = self.topic, self._signed(online=False)
        if post.me not in post.network.witnesses:
            post.link.subscribe(self.topic)
        self._listen()

    def announce(self) -> None:
        """Publish this member's presence, and do so again until the broker sends it back."""
        self._cancel_timers()
        self._listen()
        self._announced, self._announced_at = self._signed(online=True), self._loop.time()
        for subject in dict.fromkeys(self._subjects.values()):
            self._tell(subject.news(self._cell))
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
        """Announce that this member is offline: a broker sends no will after a clean disconnect."""
        self._cancel_timers()
        self._post.link.publish(*self.will, retain=True)

    def on_own_topic(self, topic: str, payload: bytes) -> None:
        if payload != self._announced:  # the will of a connection we replaced, or a replay
            # Repair the topic by announcing again. That goes ahead even if our true presence
            # arrives meanwhile, because that copy may also be a replay, and one that the broker has
            # not retained.
            if self._repair is None:
                self._repair = self._loop.call_later(REPAIR_DELAY, self.announce)
        elif self._due is not None and payload == self._signed(online=True):
            self._due.cancel()
            self._due, self.round_trip = None, min(self._loop.time() - self._announced_at, 1)
            self._post.changed.fire()

    def on_seek(self, topic: str, seeker: bytes) -> None:
        """Answer a call for members.

        Calls are not signed, so anyone can use up the allowance of direct answers. A call beyond
        that allowance is therefore never refused: its answer is only delayed and shared.
        """
        if len(seeker) != 32:
            raise Invalid("a call for members is not a key")
        if topic not in self._subjects or not self._announced:
            return
        if (now := self._loop.time()) >= self._until:
            self._answered, self._until = Counter(), now + 1
        answer = self._post.topics.found(seeker)
        if self._answered[seeker] < REPEATS:
            if self._answered.total() < ANSWERS:
                self._answered[seeker] += 1
                self._post.link.publish(answer, self._announced)
                return
            answer = self._subjects[topic].news(self._cell)
        if answer not in self._owed:
            self._owed[answer] = self._loop.call_later(SHARED, self._tell, answer)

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

    def _tell(self, topic: str) -> None:
        self._owed.pop(topic, None)
        self._post.link.publish(topic, self._announced)

    def _signed(self, online: bool) -> bytes:
        keyring = self._post.keyring
        presence = Presence(keyring.own, online, tuple(self._services) if online else ())
        return encode(keyring.identity.sign(keyring.network.id, presence))

    def _cancel_timers(self) -> None:
        for timer in filter(None, (self._due, self._repair, *self._owed.values())):
            timer.cancel()
        self._due, self._repair, self._owed = None, None, {}
