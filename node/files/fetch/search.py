"""Finding files, and learning a file's pieces. Both are free, and neither answer is trusted."""

import asyncio
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import TypeVar

from scripnet.node.discovery.members import hint
from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.fetch.sharers import Sharers
from scripnet.node.files.query import Query
from scripnet.node.peer import Peer
from scripnet.node.tasks import beside, end, log
from scripnet.protocol import files
from scripnet.protocol.errors import BadInput
from scripnet.protocol.messages import Body, Describe, Described, Listing, Matches, Search
from scripnet.protocol.names import first_few, folded, is_harmful
from scripnet.protocol.topics import id_bucket, name_bucket

A = TypeVar("A")
# A callback that is told whom a fetch is waiting for, and "" when the wait is over.
Waiting = Callable[[str], None]

ASKED = 256  # the most providers that are asked at once
NAMESAKES = 1000  # files of one name that are read from one provider
HEDGE = 0.5  # seconds without a description, before more providers are asked for it
WAIT = 5.0  # seconds to wait for a provider's answer, once no other answers are arriving
# A fetch that needs an answer waits this many times `WAIT`. If the sharer has died, the broker
# announces that sooner.
PATIENCE = 9
NAMING = 5.0  # seconds to wait for the member with a name to show itself


@dataclass(frozen=True)
class SharedFile:
    """A file on offer. `name` and `size` are claims; `id` is checked on fetching."""

    id: str
    name: str
    size: int
    price: int  # in tokens
    providers: tuple[str, ...]
    """The ids of the members that listed it."""
    sharers: tuple[str, ...] = field(default=(), compare=False)
    """Their names, in the same order."""


class SearchResult(list[SharedFile]):
    """The files that a search found, as a list."""

    why_incomplete: str | None = None
    """Why there may be more, or None if every sharer that is online has listed all its matches."""

    @property
    def complete(self) -> bool:
        return self.why_incomplete is None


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
        self.network = peer.post.network.id
        self.sharers = Sharers(peer)
        self._awaited: dict[Waiting, list[bytes]] = {}

    @property
    def patience(self) -> float:
        return PATIENCE * WAIT

    def name(self, provider: bytes) -> str:
        return self._peer.post.keyring.name(provider)

    def offered(self, it: Listing, providers: Collection[bytes]) -> SharedFile:
        ids, names = tuple(key.hex() for key in providers), tuple(map(self.name, providers))
        return SharedFile(it.id.hex(), it.name, it.size, self._price(it.size), ids, names)

    async def search(self, text: str, limit: int, peer: str | None = None) -> SearchResult:
        """Each sharer gets an equal part of `limit`, so no more than that many are needed."""
        query, sharers = Query(text := checked(text, limit)), self.sharers
        # One more than is shown is asked for, to learn whether there are more.
        ask = partial(self._survey, text=text, limit=limit + 1)
        asked = [await self._member(peer)] if peer is not None else None
        # A word's bucket is not called, since the broker could tell the word from it.
        first = asked or await sharers.holding(query.buckets(self.network) if query.id else [])
        answers, too_many = await ask(first, most=limit + 1), False
        if not asked and (most := limit + 1 - sum(bool(a.listings) for a in answers)) > 0:
            everyone, too_many = await sharers.everyone()
            done = set(first)
            answers += await ask([key for key in everyone if key not in done], most=most)
        found = SearchResult(self._merge(query, answers, limit))
        unfinished = (a for a in answers if not a.whole and len(a.listings) <= limit)
        silent = sorted(self.name(a.provider) for a in unfinished if sharers.is_sharing(a.provider))
        if asked and not (silent or answers[0].whole or answers[0].listings):
            raise Unreachable(f"{self.name(asked[0])} is not online")
        gaps = [f"{first_few(silent, 5)} did not answer in full"] if silent else []
        if too_many:
            gaps.append("there are more sharers than one search asks")
        if gaps:
            log.warning("a search is not complete: %s", "; ".join(gaps))
        listed = {it for answer in answers for it in answer.listings}
        if len(listed) > limit:
            gaps.append(f"more files match than the limit of {limit:,}")
        elif any(len(a.listings) > limit for a in answers):
            gaps.append(f"a sharer has more matches than the limit of {limit:,}")
        elif sum(bool(a.listings) for a in answers) > limit:
            gaps.append(f"more sharers have a match than the limit of {limit:,}")
        found.why_incomplete = "; ".join(gaps) or None
        return found

    async def resolve(self, wanted: str, waiting: Waiting, patient: bool) -> list[SharedFile]:
        """The listings of the one content that a name or an id stands for."""
        query, sharers = Query(wanted := checked(wanted)), self.sharers
        buckets = query.buckets(self.network)
        if not query.id:
            holders = await sharers.holding(buckets, patient)
            return await self._resolve_name(wanted, holders, waiting)
        # Any holder will do, so slow providers are waited for only if nobody else has the file.
        answers = [] if patient else await self._holding(query.id, await sharers.sample(buckets[0]))
        if not answers:
            answers = await self._holding(
                query.id, await sharers.holding(buckets, patient), waiting
            )
        if not (found := self._merge(query, answers, len(answers))):
            raise NotFound(f"no member online shares a file with the id {quoted(wanted)}")
        return sorted(found, key=lambda file: -len(file.providers))

    async def holders(
        self, content: bytes, known: Iterable[bytes], refresh: bool = True, every: bool = False
    ) -> list[bytes]:
        """The providers that have a file: those `known` that still do, and some or `every` other.

        With `refresh`, all sharers are called anew if they are few, and if need be.
        """
        sharers, bucket = self.sharers, id_bucket(self.network, content)
        wide = every and sharers.many
        others = await (
            sharers.holding([bucket], True) if wide else sharers.sample(bucket, refresh)
        )
        first = dict.fromkeys(known)
        asked = [*first, *others] if sharers.many else sorted(others, key=lambda k: k not in first)
        return [answer.provider for answer in await self._holding(content, [*dict.fromkeys(asked)])]

    async def locate(
        self, file: SharedFile, waiting: Waiting, widely: bool = False
    ) -> tuple[Manifest, list[bytes]]:
        """A file's pieces and its providers.

        Sharers that `file` does not list are asked only with `widely`, or if those listed fail.
        """
        content = bytes.fromhex(file.id)
        known = await self.sharers.among(dict.fromkeys(file.providers), refresh=widely)
        async with beside(self.describe(content, known, waiting)) as describing:

            def is_described() -> bool:
                return describing.done() and not describing.exception()

            if not widely:
                await asyncio.wait([describing], timeout=WAIT)
                if is_described():
                    return describing.result(), known
            holders = await self.holders(content, known)
            if self.sharers.many and not is_described():  # the sample may be all liars too
                holders = await self.holders(content, holders, every=True)
            if set(holders) <= set(known) or is_described():
                return await describing, holders or known
        return await self.describe(content, holders, waiting), holders

    async def _member(self, peer: str) -> bytes:
        own, directory = self._peer.post.keyring.own.card, self._peer.directory
        if peer == own.name or peer.lower() == own.key.hex():
            raise BadInput("a search lists other members' files, not this one's own")
        await self.sharers.among((), refresh=True)  # so that a slow sharer is known to be one
        if re.fullmatch("[0-9a-fA-F]{64}", peer):
            return bytes.fromhex(peer)
        await self._peer.post.changed.until(lambda: directory.named(peer), NAMING)
        if (key := directory.named(peer)) is None:
            raise NotFound(
                f"no member named {quoted(peer)} is online{hint(peer, directory.names())}"
            )
        return key

    async def describe(
        self, content: bytes, providers: list[bytes], waiting: Waiting | None = None
    ) -> Manifest:
        """The first description of a file that matches its id.

        More providers are asked as time passes, so that no silent one can hold it up.
        """
        asked = 0
        running: list[asyncio.Task[Manifest | None]] = []
        try:
            while running or asked < len(providers):
                for provider in providers[asked : (asked := 2 * asked + 1)]:
                    running.append(
                        asyncio.create_task(self._description(content, provider, waiting))
                    )
                hedge = HEDGE if asked < len(providers) else None
                await asyncio.wait(running, timeout=hedge, return_when="FIRST_COMPLETED")
                for task in [task for task in running if task.done()]:
                    running.remove(task)
                    if manifest := task.result():
                        return manifest
        finally:
            await end(running)
        raise Unreachable(f"no member online gave a true description of {content.hex()}")

    async def _resolve_name(
        self, wanted: str, providers: list[bytes], waiting: Waiting
    ) -> list[SharedFile]:
        query = Query(wanted)
        answers = await self._survey(
            providers, wanted, NAMESAKES, waiting, lambda it: query.rank(it) > 1
        )
        similar = self._merge(query, answers, 5)
        for answer in answers:
            # An exact path wins over the same provider's other files, but not over another
            # provider's.
            called = [it for it in answer.listings if query.rank(it) == 1]
            spelled = [it for it in called if it.name.rpartition("/")[2] == wanted]
            exact = [it for it in called if it.name == wanted]
            by_id = [it for it in answer.listings if query.rank(it) == 0]
            answer.listings = by_id + (exact or spelled or called)
        named = self._merge(query, answers, NAMESAKES * len(answers))
        if len({file.id for file in named}) > 1:
            fit, whole = ("fit", "a whole") if query.prefix else ("are called", "an")
            raise BadInput(
                f"different files {fit} {quoted(wanted)}; give {whole} id:"
                + self._rows(query, answers)
            )
        unsure = [
            a.provider for a in answers if not a.whole and self.sharers.is_sharing(a.provider)
        ]
        if unsure and not named:
            raise Unreachable(
                f"{self.name(unsure[0])} did not answer, and nobody else shares {quoted(wanted)}"
            )
        if not named:
            close = "".join(f"\n  {quoted(file.name)}" for file in similar)
            missing = f"no member online shares {quoted(wanted)}"
            if any(f"/{wanted}/" in f"/{file.name}" for file in similar):
                raise NotFound(f"{missing}. For the folder, give {quoted(wanted + '/')}")
            raise NotFound(missing + (close and f". Similar:{close}"))
        if unsure:
            raise Unreachable(
                f"{self.name(unsure[0])} did not list all its files called "
                f"{quoted(wanted)}, and one may differ; try again, or give an id:"
                + self._rows(query, answers)
            )
        return sorted(named, key=lambda file: file.name != wanted)

    def _rows(self, query: Query, answers: list[_Answer]) -> str:
        """Lines for an error that list the files to choose from, with one from every provider."""
        distinct = [
            _Answer(answer.provider, list({it.id: it for it in answer.listings}.values()))
            for answer in answers
        ]
        shown = self._merge(query, distinct, max(20, sum(bool(a.listings) for a in answers)))
        rows = {f.id: f"\n  {f.id}  {f.size:,} bytes  {quoted(f.name)}" for f in shown}
        return "".join(rows.values())

    def _merge(self, query: Query, answers: list[_Answer], limit: int) -> list[SharedFile]:
        """Merge up to `limit` listings. Providers take turns, so that none is crowded out."""
        providers: dict[Listing, dict[bytes, None]] = {}
        for answer in answers:
            for listing in answer.listings:
                providers.setdefault(listing, {})[answer.provider] = None
        rank = {listing: query.rank(listing) for listing in providers}
        queues = (sorted(dict.fromkeys(a.listings), key=rank.__getitem__) for a in answers)
        turns = (sorted(filter(None, turn), key=rank.__getitem__) for turn in zip_longest(*queues))
        chosen = list(dict.fromkeys(listing for turn in turns for listing in turn))[:limit]
        return [
            self.offered(it, providers[it])
            for it in sorted(chosen, key=lambda it: (rank[it], it.name, it.id))
        ]

    async def _holding(
        self, content: bytes, providers: list[bytes], waiting: Waiting | None = None
    ) -> list[_Answer]:
        """The answers of the providers that have this content.

        One listing each is enough, since a match by id is listed before any match by name.
        """
        answers = await self._survey(providers, content.hex(), 1, waiting, most=ASKED)
        return [a for a in answers if a.listings and a.listings[0].id == content]

    async def _description(
        self, content: bytes, provider: bytes, waiting: Waiting | None
    ) -> Manifest | None:
        pieces: list[bytes] = []
        while page := await self.ask(provider, Describe(content, len(pieces)), Described, waiting):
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

    async def _survey(
        self,
        providers: list[bytes],
        text: str,
        limit: int,
        waiting: Waiting | None = None,
        enough: Callable[[Listing], bool] = lambda listing: False,
        most: float = math.inf,
    ) -> list[_Answer]:
        """Up to `limit` listings from each provider, ending with the first that is `enough`.

        Once `most` providers have listed something, no more are asked, and those give no answer.
        """
        query, places = Query(text), asyncio.Semaphore(ASKED)
        clock, heard = asyncio.get_running_loop().time, 0.0

        def busy() -> bool:
            """Whether answers are still arriving. On a slow line, one queues behind another."""
            return clock() < heard + WAIT / 2

        async def read(answer: _Answer) -> None:
            nonlocal heard
            # Listings that do not match are counted too, or a provider could send them for ever.
            seen = 0
            while seen < limit:
                question = Search(text, seen, limit - seen)
                page = await self.ask(answer.provider, question, Matches, waiting, busy)
                if page is None:
                    return
                heard = clock()
                for listing in page.listings[: limit - seen]:
                    seen += 1
                    if query.matches(listing) and self._price(listing.size) <= files.PIECES:
                        answer.listings.append(listing)
                        self._note_lister(listing, answer.provider)
                        if enough(listing):
                            answer.whole = True
                            return
                if not (page.more and page.listings):
                    answer.whole = seen < limit
                    return

        async def hear(provider: bytes) -> _Answer | None:
            nonlocal most
            async with places:
                if most <= 0:
                    return None
                answer = _Answer(provider, [])
                with suppress(TimeoutError):
                    async with asyncio.timeout(self.patience):
                        await read(answer)
            most -= bool(answer.listings)
            return answer

        return list(filter(None, await asyncio.gather(*map(hear, providers))))

    def _note_lister(self, listing: Listing, provider: bytes) -> None:
        if self.sharers.many:
            bucket = name_bucket(self.network, folded(listing.name).rpartition("/")[2])
            self.sharers.note_lister(bucket, provider)

    async def ask(
        self,
        provider: bytes,
        question: Body,
        kind: type[A],
        waiting: Waiting | None = None,
        busy: Callable[[], bool] = lambda: False,
    ) -> A | None:
        """Ask one provider a question. None if it does not answer in time.

        With `waiting`, the wait is `PATIENCE` times as long, unless the provider stops sharing.
        """
        with self._peer.post.call(question, [provider]) as call, ExitStack() as overdue:
            for turn in range(1, 5 * PATIENCE + 1):
                with suppress(TimeoutError):
                    async with asyncio.timeout(WAIT / 5):
                        while not isinstance(answer := (await call.answer())[1], kind):
                            pass
                        return answer
                if not self.sharers.is_sharing(provider) or (turn >= 5 and not (waiting or busy())):
                    break
                if waiting and turn == 3:
                    overdue.enter_context(self._awaiting(provider, waiting))
        return None

    @contextmanager
    def _awaiting(self, provider: bytes, waiting: Waiting) -> Iterator[None]:
        def tell() -> None:
            names = ", ".join(sorted({self.name(key) for key in awaited}))
            if not self._peer.link.connected:
                waiting("this member is not connected to the broker")
            else:
                waiting(f"no answer yet from {names}, who may be on a slow line or just gone")

        (awaited := self._awaited.setdefault(waiting, [])).append(provider)
        try:
            tell()
            yield
        finally:
            awaited.remove(provider)
            if not awaited:
                del self._awaited[waiting]
        # A cancellation skips this on purpose, so that the error of a timeout can still say whom
        # the fetch was waiting for.
        if awaited:
            tell()
        else:
            waiting("")


def quoted(name: str) -> str:
    """A name in quotes, for a message. Unlike `repr`, it keeps wide spaces and joiners."""
    return "'" + "".join(ascii(c)[1:-1] if is_harmful(c) else c for c in name) + "'"


def checked(query: str, limit: int = 1) -> str:
    if len(query) > files.QUERY or limit < 1:
        raise BadInput(f"a query is at most {files.QUERY} characters, and a limit at least 1")
    return query.encode(errors="replace").decode()
