"""The provider's side: answers searches and descriptions for free, and sells pieces."""

import asyncio
import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from scripnet.node.files.adding_up_fetch_progress import Progress
from scripnet.node.files.sharing.excluding import Exclusions
from scripnet.node.files.sharing.hashing_shared_files import Indexed
from scripnet.node.files.sharing.keeping_listing_current import SharedPath
from scripnet.node.files.sharing.piece_for_sale import Piece
from scripnet.node.files.sharing.search_answers import SearchAnswers, SharedRoot
from scripnet.node.peer_wiring import Peer
from scripnet.protocol import files
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.messages import Browse, Describe, Search


class _Shared(NamedTuple):
    share: SharedPath
    source: SharedRoot
    task: asyncio.Task[None]
    limit: float


class Sharing:
    def __init__(self, peer: Peer, home: Path) -> None:
        self._peer = peer
        self._home = home
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._shared: dict[Path, _Shared] = {}
        self._catalogue = SearchAnswers()
        self._by_id: dict[bytes, dict[tuple[SharedPath, bytes], Indexed]] = {}
        peer.post.handle(Search, self._catalogue.on_search)
        peer.post.handle(Browse, self._catalogue.on_browse)
        peer.post.handle(Describe, self._catalogue.on_describe)

    async def share(
        self,
        path: Path,
        progress: Callable[[Progress], None],
        upload_limit: float | None = None,
        exclusions: Exclusions | None = None,
    ) -> int:
        """Share a folder or a file. The lowest limit of any share, in bytes a second, binds all."""
        limit = math.inf if upload_limit is None else upload_limit
        if not (isinstance(limit, int | float) and limit > 0):
            raise BadInput(f"the upload limit is a number of bytes a second above 0, not {limit!r}")
        root = path.resolve()
        if not (root.is_dir() or root.is_file()):
            raise BadInput(f"{path} is not a folder or a file")
        share = SharedPath(root, self._home, self._piece_size, exclusions or Exclusions())
        if share.tree.single and not share.tree.may_share(root):
            raise BadInput(f"{path} is hidden, a key or part of a home, and so is never shared")
        loop = asyncio.get_running_loop()

        def report(done: int, total: int) -> None:
            loop.call_soon_threadsafe(progress, Progress(done, total))

        await share.read(report)
        self.unshare(root)
        name = "" if share.tree.single else os.fsencode(root.name).decode(errors="replace")
        source = SharedRoot(os.fsencode(root), name)
        share.on_change = partial(self._relist, share, source)
        task = self._peer.tasks.spawn(share.follow())
        task.add_done_callback(lambda _: share.listed.set())
        self._shared[root] = _Shared(share, source, task, limit)
        try:
            await share.listed.wait()
        finally:
            self._announce()
        await self._peer.announcer.announced()
        return len(share.entries)

    def unreadable(self, path: Path) -> list[str]:
        """The files and folders under a shared path that are left out, as they cannot be read."""
        shared = self._shared.get(path.resolve())
        return shared.share.unreadable() if shared else []

    def unfollowed(self, path: Path) -> list[str]:
        """The links under a shared path that are left out."""
        shared = self._shared.get(path.resolve())
        return shared.share.unfollowed() if shared else []

    def unshare(self, path: Path) -> None:
        self._end(path.resolve())

    def close(self) -> None:
        for root in list(self._shared):
            self._end(root)

    def _end(self, root: Path) -> None:
        if shared := self._shared.pop(root, None):
            shared.task.cancel()
            shared.share.on_change = lambda old, new: None
            for entry in shared.share.entries.values():
                self._withdraw(shared.share, entry)
            self._catalogue.drop(shared.source)
            self._announce()

    def _announce(self) -> None:
        limits = [shared.limit for shared in self._shared.values()]
        self._peer.post.uplink.limit = min(limits, default=math.inf)
        self._peer.offer_service(files.SERVICE, self._sell if self._shared else None)

    def _relist(
        self, share: SharedPath, source: SharedRoot, old: Indexed | None, new: Indexed | None
    ) -> None:
        if old:
            self._withdraw(share, old)
            self._catalogue.remove(source, old)
        if new:
            self._by_id.setdefault(new.id, {})[share, new.path] = new
            self._catalogue.add(source, new)

    def _withdraw(self, share: SharedPath, entry: Indexed) -> None:
        copies = self._by_id.get(entry.id, {})
        if copies.pop((share, entry.path), None) and not copies:
            del self._by_id[entry.id]

    async def _sell(self, argument: bytes) -> Piece:
        content, number = files.read_piece_argument(argument)
        for (share, path), entry in self._by_id.get(content, {}).items():
            if number >= len(entry.pieces):
                break
            try:
                descriptor = share.tree.open(path)
            except OSError:
                share.notice([path])
                continue
            start = number * self._piece_size
            size = min(self._piece_size, entry.size - start)
            piece = Piece(descriptor, start, size, entry.pieces[number])
            piece.on_change = partial(share.doubt, entry)
            return piece
        raise Invalid("no such piece is shared")
