"""Chooses the sharers that a question about files is put to.

Among a few sharers that is all of them. Among many it is those who answer the call for a bucket
(see `discovery/buckets.py`), and those of earlier releases, which have no buckets.
"""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from math import inf

from scripnet.node.discovery import lookup, presence
from scripnet.node.errors import Unreachable
from scripnet.node.peer import Peer
from scripnet.node.tasks import beside
from scripnet.protocol import files, topics
from scripnet.protocol.cache import Cache
from scripnet.protocol.messages import Presence

FEW = 64  # asking this many costs less time than waiting for the answers to a call
FIRST_WAIT = 2.0  # seconds that a node's first search waits to hear of any sharer
SETTLE = 0.3  # seconds that it then waits for each further sharer
WINDOW = 1.0  # seconds in which a holder answers a call, beyond three of our own round trips
PATIENT = 2.0  # seconds that a call waits for slow lines, once a quicker one has found nothing

NAMES, LISTERS = 10_000, 64  # for so many names, so many who listed each are remembered

DEPTHS = (8, 6, 4, 2, 0)  # a call for a sample asks one holder in 2^depth
SOME = 4  # holders that make a sample; at most twice as many are asked

# Seconds until sharers of earlier releases are looked for again, if there are some, and if none.
OFTEN, RARELY = 60.0, 600.0


class Sharers:
    def __init__(self, peer: Peer) -> None:
        self.many = False
        self._peer, self._post, self._directory = peer, peer.post, peer.directory
        self._subject = topics.Subject(peer.post.network.id, "service", files.SERVICE)
        self._now = asyncio.get_running_loop().time
        self._settled = False
        self._earlier: dict[bytes, None] = {}
        self._listers: Cache[str, dict[bytes, None]] = Cache(NAMES)
        self._finding_earlier = asyncio.Lock()
        self._called_earlier = self._swept = -inf

    async def holding(self, buckets: Sequence[str], patient: bool = False) -> list[bytes]:
        """All that may have a name or an id in these buckets."""
        if (few := await self._few()) is not None or not buckets:
            return few or []
        async with self._calling() as (address, heard):
            for wait in (self._window, PATIENT) if patient else (self._window,):
                for bucket in buckets:
                    self._call(bucket, address, 0)
                await self._listen(heard, wait)
        listers = (key for bucket in buckets for key in self._listers.get(bucket, ()))
        still = (key for key in listers if self._directory.offers(key, files.SERVICE))
        return self._usable([*heard, *still, *self._earlier_sharers()])

    def note_lister(self, bucket: str, member: bytes) -> None:
        """One that has listed a name is asked about it, even if it answers a call too late."""
        listers = self._listers[bucket] = self._listers.get(bucket, {})
        if len(listers) < LISTERS:
            listers[member] = None

    async def sample(self, bucket: str, refresh: bool = True) -> list[bytes]:
        """Some of those that may have an id, however many do."""
        if (few := await self._few(refresh)) is not None:
            return few
        async with self._calling() as (address, heard):
            for depth in DEPTHS:
                self._call(bucket, address, depth)
                await asyncio.sleep(0.03 + 1.5 * self._peer.announcer.round_trip)
                # Others were not called for, so a liar cannot get into every sample by answering.
                sampled = [key for key in heard if topics.is_sampled(address, key, depth)]
                if len(sampled) >= SOME:
                    break
        return self._usable([*self._usable(sampled)[: 2 * SOME], *self._earlier_sharers()])

    async def among(self, ids: Collection[str], refresh: bool) -> list[bytes]:
        """Those of these members that are thought to share."""
        few = await self._few(refresh)
        # Calling all the sharers again would cost more than a small file does.
        if few is not None and not any(key.hex() in ids for key in few):
            few = await self._few()
        if few is not None:
            return [key for key in few if key.hex() in ids]
        keys = []
        for text in ids:
            with suppress(ValueError):
                keys.append(bytes.fromhex(text))
        return self._usable(key for key in keys if self._directory.offers(key, files.SERVICE))

    async def everyone(self) -> tuple[list[bytes], bool]:
        """Every sharer that can be found, and whether there are more than a node keeps."""
        await self._few()
        self._directory.providers(files.SERVICE)
        await self._look_everywhere()
        found = self._known(refresh=False)
        return self._usable(found), len(found) >= lookup.KEPT

    async def look_further(self) -> bool:
        """Look for more sharers after a file was not found. True if it is worth asking again."""
        if not self.many:
            return await self._look_everywhere()
        await self._call_earlier(OFTEN)
        if self._now() > self._swept + RARELY:  # only its presence shows a sharer of release 1
            self._swept = self._now()
            await self._directory.sweep(files.SERVICE)
        return True

    def is_sharing(self, member: bytes) -> bool:
        """Whether a member that keeps us waiting is still to be waited for."""
        if not self.many:
            return member in self._directory.providers(files.SERVICE)
        self._directory.follow(member)
        return self._directory.offers(member, files.SERVICE)

    async def _few(self, refresh: bool = True) -> list[bytes] | None:
        """All the sharers, or None if they are many."""
        directory = self._directory
        if not self._settled:
            await directory.call_all_providers(files.SERVICE)
            await self._post.changed.until(lambda: directory.providers(files.SERVICE), FIRST_WAIT)
            known = None
            while known != (known := len(directory.providers(files.SERVICE))):
                await asyncio.sleep(SETTLE)
            await directory.settle(files.SERVICE)
            self._settled = True
        self._require_broker()
        sharers = self._known(refresh and not self.many)
        self.many = len(sharers) > FEW or directory.knows_only_some(files.SERVICE)
        return None if self.many else self._usable(sharers)

    def _known(self, refresh: bool) -> list[bytes]:
        # Anyone can replay an old presence to hide a sharer for a moment. So those that have just
        # left are asked too, though not waited for long.
        sharers = self._directory.providers(files.SERVICE, refresh)
        return sharers + self._directory.just_left(files.SERVICE)

    def _usable(self, sharers: Iterable[bytes]) -> list[bytes]:
        peer = self._peer
        honest = [k for k in dict.fromkeys(sharers) if k not in peer.cheats and k != peer.post.me]
        return self._post.random.sample(honest, len(honest))

    async def _look_everywhere(self) -> bool:
        more = False
        while await self._directory.widen(files.SERVICE):
            more = True
        return await self._directory.sweep(files.SERVICE) or more

    def _earlier_sharers(self) -> list[bytes]:
        directory = self._directory
        for key in self._known(refresh=False):
            if not directory.offers(key, files.BUCKETS):
                self._earlier[key] = None
        return [key for key in self._earlier if not directory.offers(key, files.BUCKETS)]

    async def _call_earlier(self, age: float) -> None:
        """Call all sharers, with an address that tells those with buckets to keep quiet."""
        async with self._finding_earlier:
            if self._called_earlier == -inf:  # one that starts later announces itself there
                self._directory.shared_topics.add(self._subject.news(()))
            if self._now() > self._called_earlier + age:
                async with self._answers(topics.EARLIER_ONLY) as (address, heard):
                    self._post.link.publish(self._subject.seek(), address)
                    await self._listen(heard, self._window)
                stay = (key for key in self._earlier if self._directory.offers(key, files.SERVICE))
                self._earlier = dict.fromkeys([*stay, *heard])
                self._called_earlier = self._now()

    @asynccontextmanager
    async def _calling(self) -> AsyncIterator[tuple[bytes, dict[bytes, Presence]]]:
        """Listen for the answers to calls for buckets, and meanwhile look for earlier sharers."""
        async with beside(self._call_earlier(OFTEN if self._earlier else RARELY)) as earlier:
            async with self._answers() as listening:
                yield listening
            await earlier

    @asynccontextmanager
    async def _answers(
        self, mark: bytes = b""
    ) -> AsyncIterator[tuple[bytes, dict[bytes, Presence]]]:
        """An address for one call, and all who answer on it or are too busy to."""
        address = mark + self._post.random.randbytes(32 - len(mark))
        own, busy = self._post.topics.found(address), self._subject.news(())
        with self._directory.collecting(own, busy, service=files.SERVICE) as heard:
            with suppress(TimeoutError):
                async with asyncio.timeout(lookup.AGAIN[1]):
                    await self._post.link.subscribed()
            yield address, heard
        self._require_broker()

    def _call(self, bucket: str, address: bytes, depth: int) -> None:
        self._post.link.publish(self._post.topics.bucket(bucket), address + bytes([depth]))

    @property
    def _window(self) -> float:
        return WINDOW + 3 * max(self._peer.announcer.round_trip, self._post.round_trip)

    async def _listen(self, heard: Collection[bytes], seconds: float) -> None:
        """Wait so long, and then a little more while answers keep coming, as on a slow line."""
        await asyncio.sleep(seconds - presence.SHARED / 2)
        count, end = None, self._now() + lookup.LATE
        while count != (count := len(heard)) and self._now() < end:
            await asyncio.sleep(presence.SHARED / 2)

    def _require_broker(self) -> None:
        if not self._peer.link.connected:
            raise Unreachable("not connected to the broker")
