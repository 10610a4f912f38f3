"""Lets others find this member and its charter, and notices a copy of its home.

A "presence" is a member's signed statement of whether it is online and what it sells. A seeker
publishes a "call" with an address of its own, and each member that it seeks sends its presence to
that address. Under load, several seekers share one answer on a "news" topic that they all follow.
"""

import asyncio
import secrets
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from random import Random

from scripnet.node.messaging.calls import Post
from scripnet.node.tasks import log
from scripnet.node.transport.link import Link
from scripnet.protocol import files
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import encode, sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import SERVICES
from scripnet.protocol.messages import Body, Here, Letter, Presence
from scripnet.protocol.topics import EARLIER_ONLY, Calls, Subject, Topics, cell_of

REPAIR_DELAY = 1.0
UNSEEN_DELAY = 10.0
ANSWERS = 100  # direct answers a second; further seekers share one answer, on the news topic
REPEATS = 4  # direct answers a second to one address; its further calls share one answer too
SHARED = 0.25  # seconds that a shared answer waits, and so the most that others can delay one

SIZE = 8  # bytes in the id of a run

GAP = 1.0  # seconds at least between two answers, and between two calls
CHARTER_ANSWERS = 4  # witnesses that answer one call, on average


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
        if len(seeker) != 32:
            raise Invalid("a call for members is not a key")
        if subject := self._subjects.get(topic):
            for_others = subject.text == files.SERVICE and seeker.startswith(EARLIER_ONLY)
            if not (for_others and files.BUCKETS in self._claims()):
                self.answer(seeker, subject)

    def answer(self, seeker: bytes, subject: Subject) -> None:
        """Send this member's presence to a seeker's address.

        Calls are not signed, so anyone can use up the allowance of direct answers. A call beyond
        that allowance is therefore never refused: its answer is only delayed and shared.
        """
        if not self._announced:
            return
        if (now := self._loop.time()) >= self._until:
            self._answered, self._until = Counter(), now + 1
        answer = self._post.topics.found(seeker)
        if self._answered[seeker] < REPEATS:
            if self._answered.total() < ANSWERS:
                self._answered[seeker] += 1
                self._post.link.publish(answer, self._announced)
                return
            answer = subject.news(self._cell)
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
        presence = Presence(keyring.own, online, self._claims() if online else ())
        return encode(keyring.identity.sign(keyring.network.id, presence))

    def _claims(self) -> tuple[str, ...]:
        """A sharer that has no room left for the mark passes for one of an earlier release."""
        marked = files.SERVICE in self._services and len(self._services) < SERVICES
        return (*self._services, files.BUCKETS) if marked else tuple(self._services)

    def _cancel_timers(self) -> None:
        for timer in filter(None, (self._due, self._repair, *self._owed.values())):
            timer.cancel()
        self._due, self._repair, self._owed = None, None, {}


# Notices that a copy of this home is running somewhere else.
#
# Both copies read one inbox. On connecting, each posts there a random id of its run, sealed for
# itself, and the other answers with both ids. Only a holder of the key can seal such a letter, and
# a replayed one does not name this run, so nobody else can raise the alarm.


class CopyDetector:
    def __init__(self, post: Post, on_copy: Callable[[], None]) -> None:
        self._post = post
        self._on_copy = on_copy
        self._run = secrets.token_bytes(SIZE)
        self._known: set[bytes] = set()  # the runs of other copies
        # The ref is secret, or a client could displace our listener by using it for a request.
        self._ref = sha256(b"copies" + post.keyring.identity.agree(post.keyring.own.card.seal))[:12]
        post.listeners[self._ref] = self._on_letter

    def call(self, other: bytes = b"") -> None:
        """Send this run's id to our own inbox, with the `other` run's id if this is an answer.

        It must go through the broker, whereas `Post.send` would deliver it within this process.
        """
        post = self._post
        letters = encode([Letter(self._ref, Here(self._run + other))])
        packet = post.keyring.seal(post.keyring.own.card, secrets.token_bytes(12), letters)
        post.link.publish(post.topics.inbox(post.me), packet)

    def _on_letter(self, sender: bytes, body: Body) -> None:
        if sender != self._post.me or not isinstance(body, Here):
            return
        other, answered = body.ticket[:SIZE], body.ticket[SIZE:]
        if other != self._run and not answered:
            self.call(other)
        elif answered == self._run and other not in self._known:
            self._known.add(other)
            self.call(other)
            self._on_copy()
            self._warn()

    def _warn(self) -> None:
        post = self._post
        votes = ", and as a witness vote twice" if post.me in post.network.witnesses else ""
        log.error(
            "the home of %s is running twice: a copy of it, with the same key, is online "
            "elsewhere. Stop one of them: together they can spend one token twice%s, which others "
            "take for fraud. If you made no copy, ask the designer to replace this key",
            post.keyring.own.card.name,
            votes,
        )


class CharterResponder:
    """Answers a random share of the calls, so that a large pool does not all answer at once."""

    def __init__(self, network: Network, link: Link, random: Random) -> None:
        self.topic = Calls(network.id).charter
        self._network = network
        self._link = link
        self._random = random
        self._next = float("-inf")

    def answer(self, topic: str, payload: bytes) -> None:
        network, now = self._network, asyncio.get_running_loop().time()
        if now >= self._next:
            self._next = now + GAP
            if self._random.random() * len(network.witnesses) < CHARTER_ANSWERS:
                self._link.publish(Topics(network.id).charter, encode(network.charter))
