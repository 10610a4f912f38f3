"""Who is there and what they offer, from retained presences."""

import asyncio
from collections.abc import Collection
from contextlib import suppress

from scripnet.node.post import Post
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Presence

LISTED = 10_000
REPAIR_DELAY = 1.0
UNSEEN_DELAY = 10.0


class Directory:
    def __init__(self, post: Post, services: Collection[str]) -> None:
        self._post = post
        self._services = services
        self._listed: Cache[bytes, Presence] = Cache(LISTED)
        self._announced = b""
        self._due: asyncio.TimerHandle | None = None
        self._topic = post.topics.presence(post.me, post.me in post.network.witnesses)
        self.will = self._topic, self._signed(online=False)
        post.link.subscribe(post.topics.presences + "witness/+")
        if post.me not in post.network.witnesses:
            post.link.subscribe(self._topic)

    def announce(self) -> None:
        """Repeated until the broker shows it back to us."""
        self._cancel()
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
        self._post.link.publish(*self.will, retain=True)

    def receive(self, topic: str, payload: bytes) -> None:
        post = self._post
        if topic == self._topic:
            if payload != self._announced:  # the will of a connection we replaced, or garbage
                self.announce_soon(REPAIR_DELAY)
            elif payload == self._signed(online=True):
                self._cancel()
                post.changed.fire()
            return
        presence = decode(payload, Presence)
        key = presence.member.card.key
        if key == post.me:
            return
        if self._listed.get(key) != presence:
            post.keyring.admit(presence.member)
            check_signed(post.network.id, presence, key)
            self._listed[key] = presence
        if presence.online:
            if key not in post.online:
                post.hurry(key)
            post.mark_online(key)
        else:
            post.online.discard(key)
        post.changed.fire()

    def providers(self, service: str) -> list[bytes]:
        self._follow_everyone()
        return [key for key, p in self._listed.items() if p.online and service in p.services]

    def named(self, name: str) -> bytes | None:
        self._follow_everyone()
        return next((key for key, p in self._listed.items() if p.member.card.name == name), None)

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
