"""The provider's side: answers searches and descriptions for free, and sells pieces."""

import asyncio
import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from scripnet.node.files.catalogue import Catalogue
from scripnet.node.files.download import Progress
from scripnet.node.files.index import Index, Indexed
from scripnet.node.goods import Goods
from scripnet.node.peer import Peer
from scripnet.node.tasks import in_thread
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.limits import FRAME, WINDOW
from scripnet.protocol.messages import Describe, Search

RESCAN = 5.0  # seconds at least; a large folder is scanned less often, to stay under 1% of a core
SLICE = 64  # frames hashed in one turn in the thread pool, which all members' pieces share


class Piece(Goods):
    checked = True

    def __init__(self, descriptor: int, start: int, size: int, digest: bytes) -> None:
        self.size = size
        self.on_change: Callable[[], None] = lambda: None
        self._descriptor, self._start, self._digest = descriptor, start, digest
        self._promises: list[bytes] = []
        if size > WINDOW * FRAME:
            # Freeing a large block makes glibc keep its heap, not fault it in for each frame.
            bytes(2 * WINDOW * FRAME)
        self._release = weakref.finalize(self, os.close, descriptor)

    def close(self) -> None:
        self._release()

    def frame(self, secret: bytes, index: int) -> bytes:
        try:
            return frames.checked_frame(secret, index, self._read(index), self._promises[index])
        except OSError:
            return b""  # the client sees that it is not what was signed for, and pays nothing

    async def root(self, secret: bytes) -> bytes:
        """Promises come from the very bytes encrypted, so a changed file cannot make us a cheat."""
        count = frames.frame_count(self.size)
        leaves: list[bytes] = []

        def digest_slice() -> None:
            for index in range(len(leaves), min(count, len(leaves) + SLICE)):
                plain = self._read(index)
                self._promises.append(promise := sha256(plain))
                leaves.append(frames.leaf(frames.checked_frame(secret, index, plain, promise)))

        while len(leaves) < count:
            await in_thread(digest_slice)
        if files.piece_digest(self._promises) != self._digest:
            self.on_change()
            raise Invalid("the file has changed since it was indexed")
        return frames.root(leaves)

    def _read(self, index: int) -> bytes:
        if not self._release.alive:  # the descriptor's number may be another file's by now
            raise OSError("the piece is closed")
        offset = index * FRAME
        return os.pread(self._descriptor, min(FRAME, self.size - offset), self._start + offset)


class Sharing:
    def __init__(self, peer: Peer, home: Path) -> None:
        self._peer = peer
        self._home = home
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._folders: dict[Path, tuple[Index, asyncio.Task[None]]] = {}
        self._catalogue = Catalogue()
        self._by_id: dict[bytes, list[tuple[Index, Indexed]]] = {}
        self._stale = asyncio.Event()
        peer.post.handle(Search, self._catalogue.on_search)
        peer.post.handle(Describe, self._catalogue.on_describe)

    async def share(
        self, path: Path, progress: Callable[[Progress], None], upload_limit: float | None = None
    ) -> int:
        folder = path.resolve()
        if not folder.is_dir():
            raise BadInput(f"{path} is not a folder")
        loop = asyncio.get_running_loop()

        def report(done: int, total: int) -> None:
            loop.call_soon_threadsafe(progress, Progress(done, total))

        index = Index(folder, self._home, self._piece_size)
        await in_thread(lambda: index.scan(report), index.stop.set)
        self.unshare(folder)
        self._folders[folder] = index, self._peer.tasks.spawn(self._follow(index))
        self._relist()
        await self._peer.directory.announced()
        return len(index.entries)

    def unreadable(self, path: Path) -> list[str]:
        return []

    def unshare(self, path: Path) -> None:
        if shared := self._folders.pop(path.resolve(), None):
            shared[1].cancel()
            self._relist()

    def close(self) -> None:
        for folder in list(self._folders):
            self.unshare(folder)

    async def _follow(self, index: Index) -> None:
        loop, pause = asyncio.get_running_loop(), RESCAN
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._stale.wait()
            self._stale.clear()
            began = loop.time()
            if await in_thread(lambda: index.scan(lambda *_: None), index.stop.set):
                self._relist()
            else:
                pause = max(RESCAN, 200 * (loop.time() - began))

    def _relist(self) -> None:
        self._by_id = {}
        for index, _ in self._folders.values():
            for entry in index.entries.values():
                self._by_id.setdefault(entry.id, []).append((index, entry))
        self._catalogue.replace(entry for copies in self._by_id.values() for _, entry in copies)
        self._peer.offer_service(files.SERVICE, self._sell if self._folders else None)

    async def _sell(self, argument: bytes) -> Piece:
        content, number = files.read_piece_argument(argument)
        for index, entry in self._by_id.get(content, []):
            if number >= len(entry.pieces):
                break
            try:
                descriptor = index.open(entry.path)
            except OSError:
                self._stale.set()
                continue
            start = number * self._piece_size
            size = min(self._piece_size, entry.size - start)
            piece = Piece(descriptor, start, size, entry.pieces[number])
            piece.on_change = partial(self._doubt, index, entry)
            return piece
        raise Invalid("no such piece is shared")

    def _doubt(self, index: Index, entry: Indexed) -> None:
        index.suspect.add(entry.path)
        self._stale.set()
