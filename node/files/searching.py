"""Finding files, and learning a file's pieces. Both are free, and neither answer is trusted."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeVar

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.queries import Query
from scripnet.node.peer import Peer
from scripnet.protocol import files
from scripnet.protocol.errors import BadInput
from scripnet.protocol.messages import Body, Describe, Described, Listing, Matches, Search

A = TypeVar("A")

ASKED = 256  # providers at once
NAMESAKES = 1000  # files of one name that are read from one provider
HEDGE = 0.5  # seconds without a description, before more providers are asked for it
WAIT = 5.0  # for a provider's answer
FIRST_WAIT = 2.0  # in a node's first search, for the presence of any sharer
SETTLE = 0.3  # and then for the next one


@dataclass(frozen=True)
class SharedFile:
    """A file on offer. `name` and `size` are claims; `id` is checked on fetching."""

    id: str
    name: str
    size: int
    price: int  # in tokens
    providers: tuple[str, ...]


@dataclass(frozen=True)
class Manifest:
    id: bytes
    size: int
    pieces: tuple[bytes, ...]


@dataclass
class _Answer:
    """One provider's listings. Unless `whole`, it may have more that were wanted."""

    provider: bytes
    listings: list[Listing]
    whole: bool = False


class Searcher:
    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._settled = False

    async def search(self, query: str, limit: int) -> list[SharedFile]:
        query = _checked(query, limit)
        answers = await self._survey((await self._providers())[:ASKED], query, limit)
        return self._merge(Query(query), answers, limit)

    async def resolve(self, wanted: str) -> list[SharedFile]:
        """The listings of the one content that a name or an id stands for."""
        wanted = _checked(wanted, 1)
        query, providers = Query(wanted), await self._providers()
        if not query.id:
            return await self._resolve_name(wanted, providers)
        answers = await self._holding(query.id, providers)
        if not (found := self._merge(query, answers, len(answers))):
            raise NotFound(f"no member online shares a file with the id {wanted!r}")
        return sorted(found, key=lambda file: -len(file.providers))

    async def holders(self, content: bytes, known: Iterable[bytes] = ()) -> list[bytes]:
        """Those `known` to have had the file are asked first, lest chance leave them out."""
        first = set(known)
        providers = sorted(await self._providers(), key=lambda key: key not in first)
        return [answer.provider for answer in await self._holding(content, providers[:ASKED])]

    async def describe(self, content: bytes, providers: list[bytes]) -> Manifest:
        """The first true description. Ever more providers are asked, so none can hold it up."""
        asked = 0
        running: list[asyncio.Task[Manifest | None]] = []
        try:
            while running or asked < len(providers):
                for provider in providers[asked : (asked := 2 * asked + 1)]:
                    running.append(asyncio.create_task(self._description(content, provider)))
                hedge = HEDGE if asked < len(providers) else None
                await asyncio.wait(running, timeout=hedge, return_when="FIRST_COMPLETED")
                for task in [task for task in running if task.done()]:
                    running.remove(task)
                    if manifest := task.result():
                        return manifest
        finally:
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)
        raise Unreachable(
            f"no provider gave a true description of {content.hex()}; nothing was paid"
        )

    async def _resolve_name(self, wanted: str, providers: list[bytes]) -> list[SharedFile]:
        query = Query(wanted)
        answers = await self._survey(providers, wanted, NAMESAKES, lambda it: query.rank(it) > 1)
        similar = self._merge(query, answers, 5)
        for answer in answers:
            # The exact path settles it among one provider's files, but outbids no other provider.
            called = [it for it in answer.listings if query.rank(it) == 1]
            answer.listings = [it for it in called if it.name == wanted] or called
        named = self._merge(query, answers, NAMESAKES * len(answers))
        if len({file.id for file in named}) > 1:
            raise BadInput(
                f"different files are called {wanted!r}; give an id:" + self._rows(query, answers)
            )
        if not named:
            close = "".join(f"\n  {file.name!r}" for file in similar)
            raise NotFound(f"no member online shares {wanted!r}" + (close and f". Similar:{close}"))
        online = set(self._peer.directory.providers(files.SERVICE))
        if unsure := [a.provider for a in answers if not a.whole and a.provider in online]:
            raise Unreachable(
                f"{self._peer.post.keyring.name(unsure[0])} did not list all its files called "
                f"{wanted!r}, and one may differ; try again, or give an id:"
                + self._rows(query, answers)
            )
        return sorted(named, key=lambda file: file.name != wanted)

    def _rows(self, query: Query, answers: list[_Answer]) -> str:
        """The contents to choose from, each provider's among them."""
        distinct = [
            _Answer(answer.provider, list({it.id: it for it in answer.listings}.values()))
            for answer in answers
        ]
        shown = self._merge(query, distinct, max(20, sum(bool(a.listings) for a in answers)))
        rows = {f.id: f"\n  {f.id}  {f.size:,} bytes  {f.name!r}" for f in shown}
        return "".join(rows.values())

    def _merge(self, query: Query, answers: list[_Answer], limit: int) -> list[SharedFile]:
        """Providers take turns to fill the places, so none can crowd another out."""
        providers: dict[Listing, dict[str, None]] = {}
        for answer in answers:
            for listing in answer.listings:
                providers.setdefault(listing, {})[answer.provider.hex()] = None
        rank = {listing: query.rank(listing) for listing in providers}
        queues = (sorted(dict.fromkeys(a.listings), key=rank.__getitem__) for a in answers)
        turns = (sorted(filter(None, turn), key=rank.__getitem__) for turn in zip_longest(*queues))
        chosen = list(dict.fromkeys(listing for turn in turns for listing in turn))[:limit]
        return [
            SharedFile(it.id.hex(), it.name, it.size, self._price(it.size), tuple(providers[it]))
            for it in sorted(chosen, key=lambda it: (rank[it], it.name, it.id))
        ]

    async def _holding(self, content: bytes, providers: list[bytes]) -> list[_Answer]:
        """A provider that has the content lists it before any file that is named like it."""
        answers = await self._survey(providers, content.hex(), 1)
        return [a for a in answers if a.listings and a.listings[0].id == content]

    async def _description(self, content: bytes, provider: bytes) -> Manifest | None:
        pieces: list[bytes] = []
        while page := await self._ask(provider, Describe(content, len(pieces)), Described):
            if page.size is None or (count := self._price(page.size)) > files.PIECES:
                break
            pieces += page.pieces
            if len(pieces) == count and files.content_id(page.size, pieces) == content:
                return Manifest(content, page.size, tuple(pieces))
            if len(page.pieces) != files.DESCRIBED or len(pieces) >= count:
                break
        return None

    def _price(self, size: int) -> int:
        return files.piece_count(size, self._piece_size)

    async def _providers(self) -> list[bytes]:
        peer = self._peer
        if not self._settled:
            with suppress(TimeoutError):
                async with asyncio.timeout(FIRST_WAIT):
                    while not peer.directory.providers(files.SERVICE):
                        await peer.post.changed.wait()
            known = None
            while known != (known := len(peer.directory.providers(files.SERVICE))):
                await asyncio.sleep(SETTLE)
            self._settled = True
        if not peer.link.connected:
            raise Unreachable("not connected to the broker")
        honest = [key for key in peer.directory.providers(files.SERVICE) if key not in peer.cheats]
        return peer.post.random.sample(honest, len(honest))

    async def _survey(
        self,
        providers: list[bytes],
        text: str,
        limit: int,
        enough: Callable[[Listing], bool] = lambda listing: False,
    ) -> list[_Answer]:
        """Up to `limit` listings from each provider, ending with the first that is `enough`."""
        query, places = Query(text), asyncio.Semaphore(ASKED)

        async def read(answer: _Answer) -> None:
            seen = 0  # false listings too, or pages of them would never end
            while seen < limit:
                page = await self._ask(answer.provider, Search(text, seen, limit - seen), Matches)
                if page is None:
                    return
                for listing in page.listings[: limit - seen]:
                    seen += 1
                    if query.matches(listing) and self._price(listing.size) <= files.PIECES:
                        answer.listings.append(listing)
                        if enough(listing):
                            answer.whole = True
                            return
                if not (page.more and page.listings):
                    answer.whole = seen < limit
                    return

        async def hear(provider: bytes) -> _Answer:
            answer = _Answer(provider, [])
            with suppress(TimeoutError):
                async with places, asyncio.timeout(4 * WAIT):
                    await read(answer)
            return answer

        return await asyncio.gather(*map(hear, providers))

    async def _ask(self, provider: bytes, question: Body, kind: type[A]) -> A | None:
        with self._peer.post.call(question, [provider]) as call, suppress(TimeoutError):
            async with asyncio.timeout(WAIT):
                while not isinstance(answer := (await call.answer())[1], kind):
                    pass
                return answer
        return None


def _checked(query: str, limit: int) -> str:
    if len(query) > files.QUERY or limit < 1:
        raise BadInput(f"a query is at most {files.QUERY} characters, and a limit at least 1")
    return query.encode(errors="replace").decode()
