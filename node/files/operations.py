"""The file operations of one running node, each of which ends when the node does."""

import inspect
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import TypeVar

from scripnet.node.errors import Unreachable
from scripnet.node.files.fetch import target
from scripnet.node.files.fetch.fetcher import Fetcher
from scripnet.node.files.fetch.folders import FolderEntry
from scripnet.node.files.fetch.follower import Follower
from scripnet.node.files.fetch.search import Searcher, SearchResult, SharedFile
from scripnet.node.files.fetch.state import Fetched, Quote
from scripnet.node.files.progress import FetchTotals, Progress
from scripnet.node.files.share.resale import Resale
from scripnet.node.files.share.scan import Exclusions
from scripnet.node.files.share.sharer import Sharing
from scripnet.node.peer import Peer
from scripnet.node.requests import OpenRequests, RequestGroup
from scripnet.node.tasks import Clocks, log, require_plain
from scripnet.protocol.errors import BadInput
from scripnet.protocol.files import SERVICE

T = TypeVar("T")
# Each shared path, with its upload limit and its exclusions.
Shared = dict[Path, tuple[float | None, Exclusions | None]]


class _Reseller(Follower):
    """With `reshare`, puts each file up for sale once it is saved, to earn for the next."""

    def __init__(self, resale: Resale, follower: Follower, reshare: bool) -> None:
        self.places: set[bytes] = set()
        self._resale, self._follower, self._reshare = resale, follower, reshare

    def found(self, position: int, entries: list[FolderEntry]) -> list[FolderEntry]:
        return self._follower.found(position, entries)

    def saved(self, entry: FolderEntry, place: Path) -> None:
        if self._reshare:
            name, content = "/".join(entry.path), bytes.fromhex(entry.file.id)
            self.places.add(self._resale.add(place, name, content))
        else:
            self._resale.note_new(place)
        self._follower.saved(entry, place)


class Files:
    def __init__(self, peer: Peer, home: Path, shared: Shared | None = None) -> None:
        # Passed on to the next `Files` when the network is renewed.
        self.shared: Shared = {} if shared is None else shared
        self._clocks = Clocks()
        self._tasks, self._counts = peer.tasks, peer.counts
        self._sharing = Sharing(peer, home)
        self._searcher = Searcher(peer)
        self._fetcher = Fetcher(peer, self._searcher, home)
        self._closed = False
        self.unreadable, self.unfollowed = self._sharing.unreadable, self._sharing.unfollowed
        self.discard, self.resale = self._fetcher.discard, self._sharing.resale
        self._announced = peer.announcer.announced

    def callback(self, progress: Callable[[Progress], object] | None) -> Callable[[Progress], None]:
        """Wrap a user's progress callback, so that an awaitable which it returns is still run."""
        if progress is None:
            return lambda now: None
        require_plain("a progress callback", progress)

        async def finish(rest: Awaitable[object]) -> None:
            await rest

        def tell(now: Progress) -> None:
            if inspect.isawaitable(rest := progress(now)):  # as from a lambda around an async one
                self._tasks.spawn(finish(rest))

        return tell

    async def share(
        self,
        path: Path,
        progress: Callable[[Progress], None],
        upload_limit: float | None = None,
        exclusions: Exclusions | None = None,
    ) -> int:
        sharing = self._sharing.share(path, progress, upload_limit, exclusions)
        count = await self._within(None, sharing, lambda: "the folder was read")
        self.shared[path.resolve()] = upload_limit, exclusions
        return count

    def unshare(self, path: Path) -> None:
        self.shared.pop(path.resolve(), None)
        self._sharing.unshare(path)

    def share_again(self) -> None:
        async def again(path: Path, limit: float | None, exclusions: Exclusions | None) -> None:
            try:
                await self._sharing.share(path, lambda now: None, limit, exclusions)
            except BadInput as error:
                log.warning("no longer shared: %s", error)
            if path not in self.shared:  # it was unshared meanwhile
                self._sharing.unshare(path)

        self.resale.start()
        for path, terms in self.shared.items():
            self._tasks.spawn(again(path, *terms))

    async def search(self, query: str, limit: int, peer: str | None = None) -> SearchResult:
        searching = self._searcher.search(query, limit, peer)
        return await self._within(None, searching, lambda: "the search was over")

    async def fetch(
        self,
        file: str | SharedFile,
        into: Path,
        progress: Callable[[Progress], None],
        timeout: float | None,
    ) -> Path:
        """Fetch one file for a peer that has no `Node` around it, as in the fault simulator."""
        with RequestGroup(OpenRequests(self._counts), SERVICE) as group:
            return (await self.fetch_all([file], into, progress, timeout, group))[0].path

    async def fetch_all(
        self,
        wanted: Sequence[str | SharedFile],
        into: Path,
        progress: Callable[[Progress], None],
        timeout: float | None,
        group: RequestGroup,
        quote: Callable[[Quote], None] = lambda quote: None,
        direct: bool = False,
        umask: int | None = None,
        reshare: bool = False,
        follower: Follower | None = None,
    ) -> list[Fetched]:
        """If another process asked for the fetch, `umask` is that process's."""
        if not all(isinstance(each, str | SharedFile) for each in wanted):
            raise BadInput("a file to fetch is a name, an id or a SharedFile")
        tally, umask = (
            FetchTotals(progress),
            target.own_umask() if umask is None else umask,
        )
        reseller = _Reseller(self.resale, follower or Follower(), reshare)
        got = await self._within(
            timeout,
            self._fetcher.fetch(wanted, into, tally, group, quote, direct, umask, reseller),
            lambda: f"the fetch was done: {tally.cause()}. {tally.advice()}{tally.report()}",
        )
        if reseller.places:
            await self.resale.settled(reseller.places)
            await self._announced()
        return got

    async def close(self) -> None:
        self._closed = True
        await self._clocks.close()
        self._sharing.close()

    async def _within(
        self, timeout: float | None, work: Awaitable[T], goal: Callable[[], str]
    ) -> T:
        try:
            async with self._clocks.limit(timeout):
                return await work
        except TimeoutError:
            cause = "the node stopped" if self._closed else "time ran out"
            raise Unreachable(f"{cause} before {goal()}") from None
