"""Lists the members that are online, and tells a mistyped name from an absent one.

It makes one call that every member answers. Members on release 1 do not, and are found by their
retained presences.
"""

import asyncio
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from math import inf
from typing import TypeVar

from scripnet.node.discovery.directory import Directory
from scripnet.node.discovery.presence import PresenceAnnouncer
from scripnet.node.messaging.calls import Post
from scripnet.node.tasks import first_of, log
from scripnet.protocol.topics import Subject

# What tells the members of a series apart: peer7 and peer12, or worker-a and worker-b.
_SERIAL = re.compile(r"\d+|(?<=[-_. ])\w$")

T = TypeVar("T")

QUIET = 0.3  # seconds without a new answer, after which all are taken to have come
LONGEST = 10.0  # the most seconds that one listing takes
STARTING = 3.0  # seconds that a name has to turn up, before it may be taken for a misspelling
FRESH = 3.0  # seconds for which one listing may be reused to judge misspellings


def meant(text: str, known: Collection[str]) -> str | None:
    """The known name that `text` is almost surely a misspelling of."""
    if text in known:
        return None
    stem = _SERIAL.sub("#", text)
    if any(_SERIAL.sub("#", name) == stem for name in known):
        return None
    slips = [name for name in known if _one_slip(text.casefold(), name.casefold())]
    return min(slips, key=lambda name: (name.casefold() != text.casefold(), name), default=None)


def hint(text: str, known: Collection[str]) -> str:
    """A suggestion to put in an error, if any name is near."""
    if text in known:
        return ""
    near = meant(text, known) or next(iter(get_close_matches(text, known, 1)), None)
    return f" (did you mean {near!r}?)" if near else ""


def _one_slip(a: str, b: str) -> bool:
    """Equal but for one character added, dropped or changed, or two swapped."""
    if a != b and max(len(a), len(b)) < 3:  # all such names are that close
        return False
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    return max(len(a), len(b)) <= 1 or (len(a) == 2 and a == b[::-1])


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
        self._began = -inf  # when the last complete listing began
        self._members: list[Member] = []

    async def members(self, age: float = 0) -> list[Member]:
        """The others who are online, by a listing that began at most `age` seconds ago.

        Callers that wait at the same time share one listing.
        """
        since = self._loop.time() - age
        async with self._turn:
            if self._began < since:
                began = self._loop.time()
                self._members, self._began = await self._ask_everyone(), began
        return list(self._members)

    async def wait_for(
        self, find: Callable[[], T | None], text: str, known: Callable[[], Collection[str]] | None
    ) -> T | None:
        """Wait until `find` gives something. None if `text` is a misspelling of a `known` name."""

        async def arrival() -> T | None:
            while not (found := find()):
                await self._post.changed.wait()
            return found

        async def misspelt(known: Callable[[], Collection[str]]) -> T | None:
            await asyncio.sleep(STARTING + 10 * self._announcer.round_trip)
            await self.members(FRESH)
            if self._post.link.connected and meant(text, known()):
                return find()
            log.info("still waiting for %r%s", text, hint(text, known()))
            return await arrival()

        if known is None:
            return await arrival()
        return find() or await first_of(arrival(), misspelt(known))

    async def _ask_everyone(self) -> list[Member]:
        post, directory = self._post, self._directory
        directory.sweep_for(self._subject)
        address = post.random.randbytes(32)
        with (
            directory.collecting(post.topics.found(address), self._subject.news(())) as heard,
            suppress(TimeoutError),
        ):
            async with asyncio.timeout(LONGEST):
                await post.link.subscribed()
                post.link.publish(self._subject.seek(), address)
                # Once our own presence comes back, the broker has sent all the retained ones.
                self._announcer.announce_soon()
                await self._announcer.announced()
                count = -1
                while count < (count := len(heard)):
                    await asyncio.sleep(QUIET + 2 * self._announcer.round_trip)
        members = [
            Member(key.hex(), presence.member.card.name, tuple(sorted(presence.offered)))
            for key, presence in (heard | self._directory.presences()).items()
            if presence.online and key != post.me
        ]
        return sorted(members, key=lambda member: member.name)
