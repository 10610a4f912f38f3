"""Finding files, and learning a file's pieces. Both are free, and neither answer is trusted."""

import asyncio
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.peer import Peer
from scripnet.protocol import files
from scripnet.protocol.errors import BadInput
from scripnet.protocol.messages import Body, Describe, Described, Listing, Matches, Search
from scripnet.protocol.names import folded

A = TypeVar("A")

ASKED = 256  # providers, chosen at random if there are more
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


class Searcher:
    def __init__(self, peer: Peer) -> None:
        self._peer = peer
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._settled = False

    async def search(self, query: str, limit: int) -> list[SharedFile]:
        if len(query) > files.QUERY or limit < 1:
            raise BadInput(f"a query is at most {files.QUERY} characters, and a limit at least 1")
        query = query.encode(errors="replace").decode()
        providers = await self._providers()
        answers = await asyncio.gather(*(self._list(key, query, limit) for key in providers))
        found: dict[Listing, dict[str, None]] = {}
        for provider, listings in zip(providers, answers, strict=True):
            for listing in listings:
                found.setdefault(listing, {})[provider.hex()] = None
        results = [
            SharedFile(
                it.id.hex(),
                it.name,
                it.size,
                files.piece_count(it.size, self._piece_size),
                tuple(who),
            )
            for it, who in found.items()
        ]
        results.sort(key=lambda file: (not _is_called(file, query), file.name, file.id))
        return results[:limit]

    async def resolve(self, wanted: str) -> list[SharedFile]:
        """The listings of the one content that a name or an id stands for."""
        found = await self.search(wanted, 1000)
        by_id = [file for file in found if file.id == wanted.lower()]
        if re.fullmatch("[0-9a-fA-F]{64}", wanted) and by_id:
            return sorted(by_id, key=lambda file: -len(file.providers))
        named = [file for file in found if _is_called(file, wanted)]
        named = [file for file in named if file.name == wanted] or named
        if not named:
            close = "".join(f"\n  {file.name!r}" for file in found[:5])
            raise NotFound(f"no member online shares {wanted!r}" + (close and f". Similar:{close}"))
        if len(distinct := {file.id: file for file in named}) > 1:
            rows = [f"\n  {f.id}  {f.size:,} bytes  {f.name!r}" for f in distinct.values()]
            raise BadInput(
                f"different files are called {wanted!r}; give an id:" + "".join(rows[:20])
            )
        return named

    async def holders(self, content: bytes) -> list[bytes]:
        found = await self.search(content.hex(), ASKED)
        ids = (who for file in found if file.id == content.hex() for who in file.providers)
        return [bytes.fromhex(who) for who in dict.fromkeys(ids)]

    async def describe(self, content: bytes, providers: list[bytes]) -> Manifest:
        for provider in providers:
            pieces: tuple[bytes, ...] = ()
            while page := await self._ask(provider, Describe(content, len(pieces)), Described):
                if page.size is None:
                    break
                pieces += page.pieces
                count = files.piece_count(page.size, self._piece_size)
                if len(pieces) == count and files.content_id(page.size, pieces) == content:
                    return Manifest(content, page.size, pieces)
                if len(page.pieces) != files.DESCRIBED or len(pieces) >= min(count, files.PIECES):
                    break
        raise Unreachable(
            f"no provider gave a true description of {content.hex()}; nothing was paid"
        )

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
        return peer.post.random.sample(honest, min(len(honest), ASKED))

    async def _list(self, provider: bytes, query: str, limit: int) -> list[Listing]:
        listings: list[Listing] = []
        with suppress(TimeoutError):
            async with asyncio.timeout(4 * WAIT):
                while len(listings) < limit:
                    search = Search(query, len(listings), limit - len(listings))
                    if (page := await self._ask(provider, search, Matches)) is None:
                        break
                    listings += page.listings
                    if not (page.more and page.listings):
                        break
        return listings

    async def _ask(self, provider: bytes, question: Body, kind: type[A]) -> A | None:
        with self._peer.post.call(question, [provider]) as call, suppress(TimeoutError):
            async with asyncio.timeout(WAIT):
                while not isinstance(answer := (await call.answer())[1], kind):
                    pass
                return answer
        return None


def _is_called(file: SharedFile, name: str) -> bool:
    return folded(name) in (folded(file.name), folded(file.name.rpartition("/")[2]))
