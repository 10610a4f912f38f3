"""Who is there and what they offer, from retained presences.

A presence carries no date, so anyone can publish an old one again. Its member answers with the true
one, and what keeps vanishing and coming back is taken to be there throughout.
"""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from math import inf

from scripnet.node.post import Post
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.limits import SERVICES
from scripnet.protocol.messages import Presence

LISTED = 10_000
REPAIR_DELAY = 1.0
UNSEEN_DELAY = 10.0
LINGER = 3 * REPAIR_DELAY  # for which a disputed claim outlasts its withdrawal
DISPUTE = 60.0  # for which a member is in dispute, once a claim has come back so soon
HURRY = 1.0  # seconds between the repeats of our questions that one member's presences cause
ONLINE = ""  # the claim to be running; the other claims are services, whose names are not empty


class _Entry:
    """One member's latest presence, and the claims that it withdrew a moment ago."""

    def __init__(self, presence: Presence) -> None:
        self.presence = presence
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

    def claims(self, claim: str, now: float) -> bool:
        if self.presence.online and (claim == ONLINE or claim in self.presence.services):
            return True
        return now < self._disputed_until and now < self._withdrawn.get(claim, -inf) + LINGER


class Directory:
    def __init__(self, post: Post, services: Collection[str]) -> None:
        self._post = post
        self._services = services
        self._listed: Cache[bytes, _Entry] = Cache(LISTED)
        self._announced = b""
        self._due: asyncio.TimerHandle | None = None
        self._repair: asyncio.TimerHandle | None = None
        self._leaving: dict[bytes, asyncio.TimerHandle] = {}  # witnesses in dispute
        self._topic = post.topics.presence(post.me, post.me in post.network.witnesses)
        self.will = self._topic, self._signed(online=False)
        post.link.subscribe(post.topics.presences + "witness/+")
        if post.me not in post.network.witnesses:
            post.link.subscribe(self._topic)

    def announce(self) -> None:
        """Repeated until the broker shows it back to us."""
        self._cancel()
        self._cancel_repair()
        self._announced = self._signed(online=True)
        self._post.link.publish(self._topic, self._announced, retain=True)
        self.announce_soon(UNSEEN_DELAY)

    def announce_soon(self, delay: float = 0) -> None:
        loop = asyncio.get_running_loop()
        if self._due is None or self._due.when() > loop.time() + delay:
            self._cancel()
            self._due = loop.call_later(delay, self.announce)

    async def announced(self) -> None:
        """Wait, briefly, until the broker has passed our latest presence on."""
        with suppress(TimeoutError):
            async with asyncio.timeout(2 * REPAIR_DELAY):
                while self._due is not None:
                    await self._post.changed.wait()

    def leave(self) -> None:
        """A broker sends no will after a clean goodbye."""
        self._cancel()
        self._cancel_repair()
        for timer in self._leaving.values():
            timer.cancel()
        self._post.link.publish(*self.will, retain=True)

    def receive(self, topic: str, payload: bytes) -> None:
        if topic == self._topic:
            self._receive_own(payload)
            return
        post, now = self._post, asyncio.get_running_loop().time()
        presence = decode(payload, Presence)
        key = presence.member.card.key
        # A member sees, and so can repair, only its own topic.
        if topic != post.topics.presence(key, key in post.network.witnesses):
            raise Invalid("a presence is not on its member's topic")
        entry = self._listed.get(key)
        if entry is None or entry.presence != presence:
            post.keyring.admit(presence.member)
            check_signed(post.network.id, presence, key)
            entry = entry or _Entry(presence)
            entry.update(presence, now)
            self._list(key, entry, now)
            post.changed.fire()
        if presence.online:
            if key not in post.online and now >= entry.hurried + HURRY:
                entry.hurried = now
                post.hurry(key)
            post.mark_online(key)
        elif key in post.online and key not in self._leaving:
            self._see_off(key)

    def is_online(self, witness: bytes) -> bool:
        """By its presence alone, even if it leaves our questions unanswered."""
        entry, now = self._listed.get(witness), asyncio.get_running_loop().time()
        return witness == self._post.me or (entry is not None and entry.claims(ONLINE, now))

    def providers(self, service: str) -> list[bytes]:
        self._follow_everyone()
        now = asyncio.get_running_loop().time()
        return [k for k, e in self._listed.items() if service != ONLINE and e.claims(service, now)]

    def named(self, name: str) -> bytes | None:
        self._follow_everyone()
        return next(
            (k for k, e in self._listed.items() if e.presence.member.card.name == name), None
        )

    def _receive_own(self, payload: bytes) -> None:
        if payload != self._announced:  # the will of a connection we replaced, or a replay
            # No echo calls this off: it may be a replay too, and one that is not retained.
            if self._repair is None:
                self._repair = asyncio.get_running_loop().call_later(REPAIR_DELAY, self.announce)
        elif self._due is not None and payload == self._signed(online=True):
            self._cancel()
            self._post.changed.fire()

    def _list(self, key: bytes, entry: _Entry, now: float) -> None:
        """Those who are offline are the first to be forgotten, and displace nobody."""
        if entry.claims(ONLINE, now):
            self._listed[key] = entry
        elif key in self._listed or len(self._listed) < LISTED:
            self._listed[key] = entry
            self._listed.move_to_end(key, last=False)

    def _see_off(self, witness: bytes) -> None:
        self._leaving.pop(witness, None)
        if not self.is_online(witness):
            self._post.online.discard(witness)
            self._post.changed.fire()
        elif not self._listed[witness].presence.online:
            loop = asyncio.get_running_loop()
            self._leaving[witness] = loop.call_later(REPAIR_DELAY, self._see_off, witness)

    def _follow_everyone(self) -> None:
        self._post.link.subscribe(self._post.topics.presences + "member/+")

    def _signed(self, online: bool) -> bytes:
        keyring = self._post.keyring
        presence = Presence(keyring.own, online, tuple(self._services) if online else ())
        return encode(keyring.identity.sign(keyring.network.id, presence))

    def _cancel(self) -> None:
        if self._due is not None:
            self._due.cancel()
            self._due = None

    def _cancel_repair(self) -> None:
        if self._repair is not None:
            self._repair.cancel()
            self._repair = None


def _claims(presence: Presence) -> tuple[str, ...]:
    return (ONLINE, *presence.services) if presence.online else ()
