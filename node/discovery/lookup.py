"""A continuing search for the providers of a service, or for the member with a name.

Members are divided into nested areas by their keys. Each round calls a small area chosen at random,
and then wider ones until enough members have answered.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from math import inf

from scripnet.node.discovery import presence as announcing
from scripnet.node.discovery.presence import REPAIR_DELAY
from scripnet.node.messaging.calls import Post
from scripnet.node.transport.link import Link
from scripnet.protocol.files import SERVICE
from scripnet.protocol.limits import SERVICES
from scripnet.protocol.messages import Presence
from scripnet.protocol.topics import WIDTH, Area, Subject, cell_of

LINGER = 3 * REPAIR_DELAY  # seconds for which a disputed member's claim outlasts its withdrawal
DISPUTE = 60.0  # seconds for which a member stays in dispute
ONLINE = ""  # the claim to be running; the other claims are services, whose names are not empty

LATE = 5.0  # seconds after the last call for which answers are still heard

ENOUGH = 8  # with fewer answers than this, a wider area is called
BURST = 256  # answers that are called for at once, since a broker drops what a line cannot take
KEPT = 10_000
AGAIN = (1.0, 8.0)  # the first and the longest wait between calls that nobody answers
FRESH = 60.0  # seconds for which answers are used without calling again
# Shorter for sharers, because a search waits for each one that it asks, even if it has left.
FRESH_SHARERS = 10.0


# Tracks what one member has announced: that it is online, and which services it sells.
#
# Each of those is a claim. A presence carries no date, so anyone can publish an old one again, and
# its member then answers with the true one. A member whose claim vanishes and comes straight back
# is therefore "in dispute": for a while, its claims are believed a little beyond their withdrawal.


class AnnouncedServices:
    """One member's latest presence, and the claims that it withdrew a moment ago."""

    def __init__(self, presence: Presence) -> None:
        self.presence = presence
        # When this member's presence last made us repeat our questions to it.
        self.hurried = -inf
        self._withdrawn: dict[str, float] = {}
        self._disputed_until = -inf

    def update(self, presence: Presence, now: float) -> None:
        recent = {claim: at for claim, at in self._withdrawn.items() if at > now - LINGER}
        claims = set(_claims(presence))
        if not claims.isdisjoint(recent):
            self._disputed_until = now + DISPUTE
        withdrawn = dict.fromkeys(_claims(self.presence), now) | recent
        kept = ((claim, at) for claim, at in withdrawn.items() if claim not in claims)
        self.presence, self._withdrawn = presence, dict(islice(kept, SERVICES + 1))

    def holds(self, claim: str, now: float) -> bool:
        if self.presence.online and (claim == ONLINE or claim in self.presence.services):
            return True
        return now < self._disputed_until and now < self._withdrawn.get(claim, -inf) + LINGER


def _claims(presence: Presence) -> tuple[str, ...]:
    return (ONLINE, *presence.services) if presence.online else ()


# The topic on which a node's calls for members are answered.
#
# Anyone can put any address in a call. So a node does not listen under its own key, where others
# could have the whole network write to it, but under a random one, and only while it is calling.


class ReturnAddress:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._address = b""
        self._callers = 0
        self._closing: asyncio.TimerHandle | None = None

    @contextmanager
    def listening(self) -> Iterator[bytes]:
        """Gives the address to call with. Calls at about the same time share one subscription."""
        post = self._post
        if self._closing:
            self._closing.cancel()
        if not self._address:
            self._address = post.random.randbytes(32)
            post.link.subscribe(post.topics.found(self._address))
        self._callers += 1
        try:
            yield self._address
        finally:
            self._callers -= 1
            if not self._callers:
                self._closing = post.loop.call_later(LATE + 2 * post.round_trip, self.close)

    def close(self) -> None:
        if self._closing:
            self._closing.cancel()
        if self._address:
            self._post.link.unsubscribe(self._post.topics.found(self._address))
            self._address = b""


class SharedTopics:
    """Subscriptions that several calls may need at once. Each lasts until the last is done."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._users: Counter[str] = Counter()

    def add(self, topic: str) -> None:
        self._users[topic] += 1
        self._link.subscribe(topic)

    def remove(self, topic: str) -> None:
        self._users[topic] -= 1
        if not self._users[topic]:
            del self._users[topic]
            self._link.unsubscribe(topic)


class Lookup:
    def __init__(
        self,
        post: Post,
        subject: Subject,
        address: ReturnAddress,
        topics: SharedTopics,
        round_trip: Callable[[], float],
    ) -> None:
        self.subject = subject
        self.found: dict[bytes, int] = {}  # member: the round in which it was last heard
        self.rounds = 0  # how many rounds have ended
        self._post = post
        self._address, self._topics = address, topics
        self._round_trip = round_trip
        self._loop = asyncio.get_running_loop()
        sharers = (subject.kind, subject.text) == ("service", SERVICE)
        self._fresh = FRESH_SHARERS if sharers else FRESH
        self._news = ""
        self._called = -inf
        self._wanted = asyncio.Event()
        self._area: Area = ()  # the widest area that the last round called
        self.only_some = False  # whether that round ended without calling everyone
        self._answers = 0  # in all rounds, but only a member's first in each
        self._crowd = 0  # how many answered in the last district that was called
        self._wider = False  # whether the next round goes on outwards from that area
        self._calling = False
        self._answered_by = -inf  # when even the delayed answers to the last call will have come
        self._removed: dict[bytes, float] = {}

    def fits(self, presence: Presence) -> bool:
        if self.subject.kind == "name":
            return presence.member.card.name == self.subject.text
        return presence.online and self.subject.text in presence.services

    def add(self, member: bytes) -> bool:
        """Note that a member has answered. True if it was not known before."""
        new = member not in self.found
        if not new or len(self.found) < KEPT:
            self._answers += self.found.get(member) != self.rounds
            self.found[member] = self.rounds
        return new

    def remove(self, member: bytes) -> None:
        if self.found.pop(member, None) is not None:
            self._removed = {key: self._removed[key] for key in self.just_removed()}
            self._removed[member] = self._loop.time()

    def just_removed(self) -> list[bytes]:
        """Members removed a moment ago, perhaps by a replay that they have yet to correct."""
        since = self._loop.time() - LINGER
        return [key for key, at in self._removed.items() if at > since and key not in self.found]

    async def settle(self) -> None:
        """Wait for the round under way, and for the answers that others' calls have delayed."""
        while self._calling or not self.rounds:
            await self._post.changed.wait()
        if (left := self._answered_by - self._loop.time()) > 0:
            await asyncio.sleep(left)

    async def widen(self) -> bool:
        """Call wider areas until a new member turns up. False if all were called and none did."""
        known = set(self.found)
        await self.settle()
        while known.issuperset(self.found) and self._area:
            self._wider = self._calling = True
            self._wanted.set()
            await self.settle()
        return not known.issuperset(self.found)

    def use(self) -> None:
        """Ask for a new round if answers are missing or stale. An unused lookup sends nothing."""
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
                self._calling = True
                with self._address.listening() as address:
                    await self._call(address)
                self._wider = self._calling = False
                self._wanted.clear()
                self._post.changed.fire()
                if self.found:
                    wait = AGAIN[0]
                else:
                    unanswered(self)
                    await asyncio.sleep(wait)
                    wait = min(2 * wait, AGAIN[1])
                    # Wake whoever still waits for a member. It calls `use` again, which asks for
                    # another round.
                    self._post.changed.fire()
        finally:
            self._hear_news("")
            # Whoever waits for a lookup that has been dropped goes on with what it has.
            self._area, self._calling, self.rounds = (), False, self.rounds + 1
            self._post.changed.fire()

    async def _call(self, address: bytes) -> None:
        self._called = self._loop.time()
        cell = cell_of(self._post.random.randbytes(32))[: self.subject.depth]
        first = self._area[:-1] if self._wider else cell
        for depth in range(len(first), -1, -1):
            self._area = area = first[:depth]
            self._hear_news(self.subject.news(area))
            with suppress(TimeoutError):
                async with asyncio.timeout(AGAIN[1]):
                    await self._post.link.subscribed()
            await self._call_area(area, address)
            self._answered_by = self._loop.time() + announcing.SHARED
            heard = self._heard(area)
            self._crowd = heard if depth == 1 else self._crowd
            if heard >= ENOUGH:
                break
        self.only_some = bool(self._area)
        # Answers may be late or lost, so a member is forgotten only when it has missed two calls.
        self.found = {key: last for key, last in self.found.items() if last >= self.rounds - 1}
        self.rounds += 1

    async def _call_area(self, area: Area, address: bytes) -> None:
        """Everyone is called a few districts at a time, if the answers would be too many."""
        pause = 0.03 + 1.5 * self._round_trip()
        if area or self._crowd * WIDTH <= BURST:
            self._post.link.publish(self.subject.seek(area), address)
            await asyncio.sleep(pause)
            return
        step = max(1, BURST // self._crowd)
        for first in range(0, WIDTH, step):
            for district in range(WIDTH)[first : first + step]:
                self._post.link.publish(self.subject.seek((district,)), address)
            count = self._answers
            await asyncio.sleep(pause)
            while count != (count := self._answers):
                await asyncio.sleep(pause)

    def _heard(self, area: Area) -> int:
        # An answer from outside the area was not called for, so it may well be a replay.
        heard = (key for key, last in self.found.items() if last == self.rounds)
        return sum(cell_of(key)[: len(area)] == area for key in heard)

    def _hear_news(self, topic: str) -> None:
        if topic:
            self._topics.add(topic)
        if self._news:
            self._topics.remove(self._news)
        self._news = topic
