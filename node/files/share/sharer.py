"""The provider's side: answers searches and descriptions for free, and sells pieces."""

import asyncio
import math
import os
from bisect import bisect_left, insort
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from scripnet.node.discovery.buckets import Buckets
from scripnet.node.files.progress import Progress
from scripnet.node.files.query import Query, plain
from scripnet.node.files.share.index import Indexed, Piece
from scripnet.node.files.share.listing import SharedPath
from scripnet.node.files.share.resale import Resale, Resold
from scripnet.node.files.share.scan import Exclusions
from scripnet.node.messaging.calls import ROOM
from scripnet.node.peer import Peer
from scripnet.protocol import files
from scripnet.protocol.cache import Cache
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.messages import (
    Browse,
    Contents,
    Dated,
    Describe,
    Described,
    Listing,
    Matches,
    Search,
)
from scripnet.protocol.names import folded
from scripnet.protocol.topics import id_bucket, name_bucket

# Work is counted in steps, one for each name or digest looked at, so no clock need measure it.
STEPS = 200_000  # steps a second that one member may cause
ANSWER = 500  # steps for any answer
LISTING = 8  # further steps for each listing in the answer
BURST = 2.0  # seconds' worth of steps that a member may take ahead
REMEMBERED = 8  # recent queries whose hits are kept, so that a further page needs no new search


class SharedRoot(NamedTuple):
    """A shared folder or file."""

    root: bytes
    name: str  # the folder's own; empty for a file


class _Row(NamedTuple):
    # The name, folded. Rows sort by the first three fields, which together are unique.
    key: str
    source: SharedRoot
    path: bytes
    name: str
    bare: str
    entry: Indexed

    def listing(self) -> Listing:
        return Listing(self.entry.id, self.name, self.entry.size)


def _row(source: SharedRoot, entry: Indexed, before: str = "") -> _Row:
    name = (before + entry.path.decode(errors="replace"))[-files.QUERY :]
    bare = plain(key := folded(name))
    return _Row(key, source, entry.path, name, key if bare == key else bare, entry)


class SearchAnswers:
    """The names of all shared files, and the answers to questions about them.

    A member that has used up its allowance gets no answer. It asks again, as it would after a lost
    message.
    """

    def __init__(self, network: bytes, buckets: Buckets) -> None:
        self._network, self._buckets = network, buckets
        self._rows: list[_Row] = []  # in order
        self._by_start: dict[bytes, list[_Row]] = {}  # by an id's first four bytes, in order
        self._hits: Cache[tuple[type, str], list[_Row]] = Cache(REMEMBERED)
        self._owes_until: Cache[bytes, float] = Cache(CONTACTS)

    def add(self, source: SharedRoot, entry: Indexed) -> None:
        insort(self._rows, row := _row(source, entry))
        insort(self._by_start.setdefault(entry.id[:4], []), row)
        self._buckets.add(self._buckets_of(row))
        self._hits.clear()

    def remove(self, source: SharedRoot, entry: Indexed) -> None:
        row = _row(source, entry)
        del self._rows[bisect_left(self._rows, row)]
        self._unindex(row)
        self._hits.clear()

    def drop(self, source: SharedRoot) -> None:
        for row in reversed(self._rows):
            if row.source == source:
                self._unindex(row)
        self._rows = [row for row in self._rows if row.source != source]
        self._hits.clear()

    def on_search(self, sender: bytes, ref: bytes, search: Search) -> Matches | None:
        if not self._admits(sender):
            return None
        hits = self._find(sender, Query(search.query))
        page, more = self._page(sender, hits, search.skip, search.skip + search.limit)
        return Matches(tuple(row.listing() for row in page), more)

    def on_browse(self, sender: bytes, ref: bytes, browse: Browse) -> Contents | None:
        if not self._admits(sender):
            return None
        hits = self._under(sender, folded(browse.folder).strip("/"))
        page, more = self._page(sender, hits, browse.skip, len(hits))
        dated = (Dated(row.listing(), min(max(row.entry.stamp[0], 0), 2**62)) for row in page)
        return Contents(tuple(dated), more)

    def on_describe(self, sender: bytes, ref: bytes, describe: Describe) -> Described | None:
        if not self._admits(sender):
            return None
        answer, start = Described(None, ()), describe.start
        alike = (row.entry for row in self._by_start.get(describe.id[:4], ()))
        if entry := next((entry for entry in alike if entry.id == describe.id), None):
            answer = Described(entry.size, entry.pieces[start : start + files.DESCRIBED])
        self._charge(sender, ANSWER + len(answer.pieces))
        return answer

    def _buckets_of(self, row: _Row) -> list[str]:
        """Those of its id, its own name, and the name of each folder that it is in."""
        names = filter(None, (folded(row.source.name), *row.key.split("/")))
        named = (name_bucket(self._network, name) for name in names)
        return [id_bucket(self._network, row.entry.id), *named]

    def _unindex(self, row: _Row) -> None:
        self._buckets.remove(self._buckets_of(row))
        alike = self._by_start[row.entry.id[:4]]
        del alike[bisect_left(alike, row)]
        if not alike:
            del self._by_start[row.entry.id[:4]]

    def _page(
        self, sender: bytes, hits: list[_Row], skip: int, end: int
    ) -> tuple[list[_Row], bool]:
        page: list[_Row] = []
        size, end = 0, min(len(hits), end)
        for place in range(skip, end):
            if (size := size + len(hits[place].name.encode()) + 64) > ROOM // 2:
                break
            page.append(hits[place])
        self._charge(sender, ANSWER + LISTING * len(page))
        return page, skip + len(page) < end

    def _find(self, sender: bytes, query: Query) -> list[_Row]:
        """The rows that match: by id first, then those with exactly that name, then the rest.

        A buyer relies on this order to know when it has seen every file of a name.
        """
        if (asked := (Search, query.text)) in self._hits:
            return self._hits[asked]
        alike = self._by_start.get(query.id[:4] or bytes.fromhex(query.prefix[:8]), [])
        hits, steps = [row for row in alike if query.identifies(row.entry.id)], len(alike)
        if not (query.id and hits):
            left = self._rows
            for word, bare in query.forms:
                steps += len(left)
                left = [row for row in left if bare in row.bare or word in row.key]
            if hits:
                left = [row for row in left if not query.identifies(row.entry.id)]
            # A buyer on release 1 discards names that match only without accents. So those go last,
            # where they do not use up its limit.
            left = sorted(left, key=lambda r: any(word not in r.key for word in query.words))
            hits += sorted(left, key=lambda row: not query.names(row.key))
        self._hits[asked] = hits
        self._charge(sender, steps + len(hits))
        return hits

    def _under(self, sender: bytes, folder: str) -> list[_Row]:
        if not folder:
            return self._rows
        if (asked := (Browse, folder)) in self._hits:
            return self._hits[asked]
        inside, hits = f"/{folder}/", []
        roots = {source: f"/{folded(source.name)}/" for source in {r.source for r in self._rows}}
        for row in self._rows:
            if row.source.name and (roots[row.source] + row.key).startswith(inside):
                hits.append(_row(row.source, row.entry, row.source.name + "/"))
            elif inside in "/" + row.key:
                hits.append(row)
        hits = sorted(hits) or [row for row in self._rows if row.key == folder]
        # A folder may be shared both by itself and as a part of another.
        self._hits[asked] = list({(row.name, row.entry.id): row for row in hits}.values())
        self._charge(sender, len(self._rows) + len(hits))
        return self._hits[asked]

    def _admits(self, member: bytes) -> bool:
        return self._owes_until.get(member, 0) <= asyncio.get_running_loop().time() + BURST

    def _charge(self, member: bytes, steps: int) -> None:
        """Charge a member for work.

        One charge is at most `BURST` seconds. Otherwise a single search of a huge folder would keep
        the member from asking for the next pages.
        """
        since = max(self._owes_until.get(member, 0), asyncio.get_running_loop().time())
        self._owes_until[member] = since + min(steps / STEPS, BURST)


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
        self._catalogue = SearchAnswers(peer.post.network.id, peer.buckets)
        self._by_id: dict[bytes, dict[tuple[SharedPath | Resale, bytes], Indexed]] = {}
        self.resale = Resale(home, self._piece_size, peer.tasks, self._resell)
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
        self.resale.close()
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
        selling = self._shared or self.resale.listed
        self._peer.offer_service(files.SERVICE, self._sell if selling else None)

    def _relist(
        self, share: SharedPath, source: SharedRoot, old: Indexed | None, new: Indexed | None
    ) -> None:
        if old:
            self._withdraw(share, old)
            self._catalogue.remove(source, old)
        if new:
            self._by_id.setdefault(new.id, {})[share, new.path] = new
            self._catalogue.add(source, new)

    def _resell(self, file: Resold, listed: bool) -> None:
        entry = file.hashed
        assert entry
        source = SharedRoot(file.place, "")
        named = Indexed(file.name.encode(), entry.size, entry.stamp, entry.id, entry.pieces)
        if listed:
            self._by_id.setdefault(entry.id, {})[self.resale, entry.path] = entry
            self._catalogue.add(source, named)
        else:
            self._withdraw(self.resale, entry)
            self._catalogue.remove(source, named)
        self._announce()

    def _withdraw(self, share: SharedPath | Resale, entry: Indexed) -> None:
        copies = self._by_id.get(entry.id, {})
        if copies.pop((share, entry.path), None) and not copies:
            del self._by_id[entry.id]

    async def _sell(self, argument: bytes) -> Piece:
        content, number = files.read_piece_argument(argument)
        for (share, path), entry in self._by_id.get(content, {}).items():
            if number >= len(entry.pieces):
                break
            try:
                descriptor = share.open(path)
            except OSError:
                share.notice([path])
                continue
            start = number * self._piece_size
            size = min(self._piece_size, entry.size - start)
            piece = Piece(descriptor, start, size, entry.pieces[number])
            resold = self.resale.listed.get(path) if share is self.resale else None
            piece.file = resold.name if resold else os.fsdecode(path)
            piece.on_change = partial(share.doubt, entry)
            return piece
        raise Invalid("no such piece is shared")
