"""A node's directory of the members that are online, and of the services that they offer.

A node follows the presences of the witnesses and of a few members that it has found. An answer to
a lookup can only add a member, as it may be a replay; a member's own topic can also remove it.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scripnet.node.discovery.lookup import (
    ONLINE,
    AnnouncedServices,
    Lookup,
    ReturnAddress,
    SharedTopics,
)
from scripnet.node.discovery.presence import REPAIR_DELAY, PresenceAnnouncer
from scripnet.node.messaging.calls import Post
from scripnet.node.tasks import Tasks
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import decode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Hello, Presence
from scripnet.protocol.topics import Subject

LISTED = 10_000
LOOKUPS = 128
# The most members, besides witnesses, whose presence is subscribed to. Some brokers allow only 50
# subscriptions.
FOLLOWED = 24
# Seconds that a sweep lasts. A sweep subscribes to every member's presence, as after a lookup that
# nobody answered.
SWEEP = 60.0
# Once this many members are listed, a new member's presence is checked only if a lookup seeks it.
SWEPT = 1000
# A member's presence makes us repeat our open questions to it at most once in this many seconds.
HURRY = 1.0


class Directory:
    def __init__(self, post: Post, announcer: PresenceAnnouncer, tasks: Tasks) -> None:
        self.address = ReturnAddress(post)
        self._post = post
        self._announcer = announcer
        self._tasks = tasks
        self._loop = asyncio.get_running_loop()
        self._listed: Cache[bytes, AnnouncedServices] = Cache(LISTED)
        # Each member's latest presence whose signature has been checked.
        self._verified: Cache[bytes, Presence] = Cache(LISTED)
        self._names: Cache[str, bytes] = Cache(LISTED)
        self._services: Cache[str, None] = Cache(LISTED)  # all that were ever seen on offer
        self.shared_topics = SharedTopics(post.link)
        # For each call under way: how its topics begin, the service sought, and who has answered.
        self._collecting: dict[object, tuple[tuple[str, ...], str, dict[bytes, Presence]]] = {}
        self._lookups: dict[tuple[str, str], tuple[Lookup, asyncio.Task[None]]] = {}
        self._followed: dict[bytes, None] = {}
        self._everyone = post.topics.presences + "member/+"
        self._sweeping: asyncio.TimerHandle | None = None
        self._swept: set[Subject] = set()
        # Timers for witnesses whose presence says that they are offline, but may be a replay. Such
        # a witness is "in dispute": see `lookup.py`.
        self._leaving: dict[bytes, asyncio.TimerHandle] = {}
        # Witnesses whose latest presence does not say that they are online.
        self._unannounced = set(post.network.witnesses)
        post.link.subscribe(post.topics.presences + "witness/+")

    def providers(self, service: str, refresh: bool = True) -> list[bytes]:
        """The providers known now. Asking starts a lookup, and `refresh` repeats a stale one."""
        if service == ONLINE:
            return []
        found, now = self._lookup("service", service, refresh).found, self._loop.time()
        listed = (key for key, claims in self._listed.items() if claims.holds(service, now))
        return list(dict.fromkeys([*listed, *found]))

    def knows_only_some(self, service: str) -> bool:
        """Whether the providers are so many that the last lookup did not call them all."""
        return self._lookup("service", service, refresh=False).only_some

    def offers(self, member: bytes, service: str) -> bool:
        """Whether a member offered a service when it was last heard of. This calls nobody."""
        if claims := self._listed.get(member):
            return claims.holds(service, self._loop.time())
        if (running := self._lookups.get(("service", service))) and member in running[0].found:
            return True  # an answer may be a replay, and so withdraws nothing
        return member in self._verified and service in self._verified[member].services

    def named(self, name: str) -> bytes | None:
        if name not in self._names:
            self._lookup("name", name)
        return self._names.get(name)

    def names(self) -> set[str]:
        """The names of all members that were ever heard of, online or not."""
        cards = self._post.keyring.own.card, *self._post.network.witnesses.values()
        return {*self._names, *(card.name for card in cards)}

    def services(self, member: bytes | None = None) -> set[str]:
        """The services that one member last offered, or all that were ever heard of."""
        if member is None:
            return set(self._services)
        return set(presence.offered) if (presence := self._verified.get(member)) else set()

    def presences(self) -> dict[bytes, Presence]:
        """The latest presence of each member that is listed."""
        return {key: claims.presence for key, claims in self._listed.items()}

    @contextmanager
    def collecting(self, *topics: str, service: str = ONLINE) -> Iterator[dict[bytes, Presence]]:
        """Listen on these topics while the block runs, and collect those who offer `service`."""
        beginnings = tuple(topic.partition("+")[0] for topic in topics)
        heard: dict[bytes, Presence] = {}
        self._collecting[call := object()] = beginnings, service, heard
        for topic in topics:
            self.shared_topics.add(topic)
        try:
            yield heard
        finally:
            del self._collecting[call]
            for topic in topics:
                self.shared_topics.remove(topic)

    def follow(self, member: bytes, displace: bool = True) -> None:
        """Subscribe to a member's presence, so as to hear if it has left or when it does.

        If too many are followed it takes the place of one that has left, or else, with `displace`,
        of the one followed longest.
        """
        post, now = self._post, self._loop.time()
        if member in post.network.witnesses or member in self._followed:
            return
        if len(self._followed) >= FOLLOWED:
            known = ((each, self._listed.get(each)) for each in self._followed)
            gone = next((each for each, it in known if it and not it.holds(ONLINE, now)), None)
            if gone is None and not (displace and (gone := next(iter(self._followed), None))):
                return
            del self._followed[gone]
            self._unlist(gone)
            post.link.unsubscribe(post.topics.presence(gone, False))
        self._followed[member] = None
        post.link.subscribe(post.topics.presence(member, False))

    def is_online(self, witness: bytes) -> bool:
        """Whether a witness is online. Its presence decides, even if it answers no questions."""
        claims = self._listed.get(witness)
        return claims.holds(ONLINE, self._loop.time()) if claims else witness in self._post.online

    def absent_witnesses(self) -> set[bytes]:
        return {key for key in self._unannounced if not self.is_online(key)}

    async def call_all_providers(self, service: str) -> None:
        """Wait until the providers have had time to answer."""
        lookup = self._lookup("service", service)
        while not lookup.rounds:
            await self._post.changed.wait()

    async def settle(self, service: str) -> None:
        """Wait until even providers that are flooded with calls have had time to answer."""
        await self._lookup("service", service).settle()

    async def widen(self, service: str) -> bool:
        """Call wider areas of the network for providers. True if more turn up.

        An area is not called again while its answers are still fresh.
        """
        return await self._lookup("service", service).widen()

    def just_left(self, service: str) -> list[bytes]:
        """Providers whose presence has just withdrawn them. It may have been a replay."""
        return self._lookup("service", service, refresh=False).just_removed()

    async def sweep(self, service: str) -> bool:
        """Look among all members' presences for providers that answer no lookup.

        True if any turn up. A service is swept for at most once while a sweep lasts.
        """
        known = set(self.providers(service, refresh=False))
        if not self._sweep(self._lookup("service", service, refresh=False)):
            return False
        await self._post.link.subscribed()
        # Once our own presence comes back, the broker has sent all the retained ones.
        self._announcer.announce_soon()
        await self._announcer.announced()
        return not known.issuperset(self.providers(service, refresh=False))

    async def greet_witnesses(self, unretained: Callable[[], None]) -> None:
        """After connecting, renew the lookups and greet each witness whose presence did not come.

        Some brokers retain no presences, or give none to a wildcard. `unretained` is called if this
        seems to be one of them.
        """
        post = self._post
        for lookup, _ in self._lookups.values():
            if lookup.subject.kind == "service":
                lookup.renew()
        await self._announcer.announced()
        unseen = [key for key in post.network.witnesses if key not in self._listed]
        if unseen := [key for key in unseen if key != post.me]:
            with post.call(Hello(), unseen, patience=SWEEP):
                await asyncio.sleep(1 + 2 * self._announcer.round_trip)
        if any(key in post.online and key not in self._listed for key in unseen):
            unretained()

    def close(self) -> None:
        self.address.close()
        for timer in filter(None, (self._sweeping, *self._leaving.values())):
            timer.cancel()

    def on_answer(self, topic: str, payload: bytes) -> None:
        presence = decode(payload, Presence)
        for beginnings, service, heard in self._collecting.values():
            fits = presence.online and service in (ONLINE, *presence.services)
            if fits and topic.startswith(beginnings) and len(heard) < LISTED:
                heard[self._check(presence)] = presence
        if presence.online and (lookups := self._seeking(presence)):
            key = self._check(presence)
            if any([lookup.add(key) for lookup in lookups]):  # noqa: C419
                self._follow(key, lookups)
                self._post.changed.fire()

    def on_presence(self, topic: str, payload: bytes) -> None:
        post, now = self._post, self._loop.time()
        presence = decode(payload, Presence)
        key = presence.member.card.key
        # A member watches only its own topic, so it could not correct a replay on another.
        if topic != post.topics.presence(key, key in post.network.witnesses):
            raise Invalid("a presence is not on its member's topic")
        claims, lookups = self._listed.get(key), self._seeking(presence)
        if claims is None or claims.presence != presence:
            followed = key in self._followed or key in post.network.witnesses
            if not (claims or lookups or followed or len(self._listed) < SWEPT):
                return
            self._check(presence)
            if claims:
                claims.update(presence, now)
            self._list(key, claims := claims or AnnouncedServices(presence), now)
            self._follow(key, lookups)
            for lookup, _ in self._lookups.values():
                if lookup not in lookups:
                    lookup.remove(key)
            post.changed.fire()
        if key in post.network.witnesses:
            (self._unannounced.discard if presence.online else self._unannounced.add)(key)
        if presence.online:
            if key not in post.online and now >= claims.hurried + HURRY:
                claims.hurried = now
                post.hurry(key)
            post.mark_online(key)
        elif key in post.online and key not in self._leaving:
            self._mark_offline(key)

    def _lookup(self, kind: str, text: str, refresh: bool = True) -> Lookup:
        if (running := self._lookups.pop((kind, text), None)) is None:
            if len(self._lookups) >= LOOKUPS:
                self._lookups.pop(next(iter(self._lookups)))[1].cancel()
            subject = Subject(self._post.network.id, kind, text)
            lookup = Lookup(
                self._post,
                subject,
                self.address,
                self.shared_topics,
                lambda: self._announcer.round_trip,
            )
            running = lookup, self._tasks.spawn(lookup.run(self._sweep))
        self._lookups[kind, text] = running
        if refresh or not running[0].found:
            running[0].use()
        return running[0]

    def _seeking(self, presence: Presence) -> list[Lookup]:
        if presence.member.card.key == self._post.me:
            return []
        return [lookup for lookup, _ in self._lookups.values() if lookup.fits(presence)]

    def _check(self, presence: Presence) -> bytes:
        card = presence.member.card
        if self._verified.get(card.key) != presence:
            self._post.keyring.admit(presence.member)
            check_signed(self._post.network.id, presence, card.key)
            self._verified[card.key], self._names[card.name] = presence, card.key
            for service in presence.offered:
                self._services[service] = None
        # A name never changes hands, so its lookup is done.
        if named := self._lookups.pop(("name", card.name), None):
            named[1].cancel()
        return card.key

    def _follow(self, key: bytes, lookups: list[Lookup]) -> None:
        if any(each.subject.kind != "name" for each in lookups):
            self.follow(key, displace=False)

    def _sweep(self, lookup: Lookup) -> bool:
        """Start a sweep for a lookup's subject. False if the current sweep already covers it.

        Members that run release 1 answer no lookup: only their retained presences show them.
        """
        return self.sweep_for(lookup.subject)

    def sweep_for(self, subject: Subject) -> bool:
        if subject in self._swept:
            return False
        self._swept.add(subject)
        if self._sweeping is None:
            self._sweeping = self._loop.call_later(SWEEP, self._end_sweep)
        # With so many members listed, we may have ignored the presence of one that is sought now.
        # Subscribing afresh makes the broker send all the presences again.
        elif len(self._listed) >= SWEPT:
            self._post.link.unsubscribe(self._everyone)
        self._post.link.subscribe(self._everyone)
        return True

    def _end_sweep(self) -> None:
        self._sweeping = None
        self._swept.clear()
        self._post.link.unsubscribe(self._everyone)
        for key in list(self._listed):
            if key not in self._post.network.witnesses and key not in self._followed:
                self._unlist(key)

    def _unlist(self, key: bytes) -> None:
        """Stop tracking a member's presence. It stays known as if it had answered a lookup."""
        if claims := self._listed.pop(key, None):
            for lookup in self._seeking(claims.presence):
                lookup.add(key)

    def _list(self, key: bytes, claims: AnnouncedServices, now: float) -> None:
        """List a member. Those offline are the first to be forgotten, and displace nobody."""
        if claims.holds(ONLINE, now):
            self._listed[key] = claims
        elif key in self._listed or len(self._listed) < LISTED:
            self._listed[key] = claims
            self._listed.move_to_end(key, last=False)

    def _mark_offline(self, witness: bytes) -> None:
        self._leaving.pop(witness, None)
        if not self.is_online(witness):
            self._post.online.discard(witness)
            self._post.changed.fire()
        elif witness in self._listed and not self._listed[witness].presence.online:
            self._leaving[witness] = self._loop.call_later(
                REPAIR_DELAY, self._mark_offline, witness
            )
