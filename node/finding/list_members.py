"""Who is online: one call that every member answers, and a sweep for those of release 1."""

import asyncio
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import TypeVar

from scripnet.node.finding import name_typos
from scripnet.node.finding.directory import Directory
from scripnet.node.finding.presence import PresenceAnnouncer
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.tasks import first_of, log
from scripnet.protocol.search_topics import Subject

T = TypeVar("T")

QUIET = 0.3  # seconds without a new answer, after which all are taken to have come
LONGEST = 10.0  # seconds for one census
STARTING = 3.0  # seconds that a name has to turn up, before it may be taken for a misspelling
FRESH = 3.0  # seconds for which one census will do for judging that


@dataclass(frozen=True)
class Member:
    """A member that is online, and the services that it offers."""

    id: str
    name: str
    services: tuple[str, ...]


class MemberLister:
    def __init__(self, post: Post, announcer: PresenceAnnouncer, directory: Directory) -> None:
        self._post = post
        self._announcer = announcer
        self._directory = directory
        self._subject = Subject(post.network.id, "members")
        self._loop = asyncio.get_running_loop()
        self._turn = asyncio.Lock()
        self._began = -inf  # of the last census that ran to its end
        self._members: list[Member] = []

    async def members(self, age: float = 0) -> list[Member]:
        """By a census begun at most `age` seconds ago, so callers at one time share one."""
        since = self._loop.time() - age
        async with self._turn:
            if self._began < since:
                began = self._loop.time()
                self._members, self._began = await self._take(), began
        return list(self._members)

    async def wait_for(
        self, find: Callable[[], T | None], text: str, known: Callable[[], Collection[str]] | None
    ) -> T | None:
        """What `find` gives, once it does; None if `text` is a misspelling of a `known` name."""

        async def arrival() -> T | None:
            while not (found := find()):
                await self._post.changed.wait()
            return found

        async def misspelt(known: Callable[[], Collection[str]]) -> T | None:
            await asyncio.sleep(STARTING + 10 * self._announcer.round_trip)
            await self.members(FRESH)
            if self._post.link.connected and name_typos.meant(text, known()):
                return find()
            log.info("still waiting for %r%s", text, name_typos.hint(text, known()))
            return await arrival()

        if known is None:
            return await arrival()
        return find() or await first_of(arrival(), misspelt(known))

    async def _take(self) -> list[Member]:
        post, news = self._post, self._subject.news(())
        directory = self._directory
        with directory.roll_call(self._subject) as heard, directory.address.listening() as address:
            post.link.subscribe(news)
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(LONGEST):
                        await post.link.subscribed()
                        post.link.publish(self._subject.seek(), address)
                        self._announcer.announce_soon()  # what is retained comes before its echo
                        await self._announcer.announced()
                        count = -1
                        while count < (count := len(heard)):
                            await asyncio.sleep(QUIET + 2 * self._announcer.round_trip)
            finally:
                post.link.unsubscribe(news)
        members = [
            Member(key.hex(), presence.member.card.name, tuple(sorted(presence.services)))
            for key, presence in (heard | self._directory.presences()).items()
            if presence.online and key != post.me
        ]
        return sorted(members, key=lambda member: member.name)
