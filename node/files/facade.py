"""The file operations of one running node, each of which ends when the node does."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from scripnet.node.errors import Unreachable
from scripnet.node.files.download import Progress
from scripnet.node.files.fetching import Fetcher
from scripnet.node.files.searching import Searcher, SharedFile
from scripnet.node.files.sharing import Sharing
from scripnet.node.peer import Peer
from scripnet.node.tasks import Clocks

T = TypeVar("T")


class Files:
    def __init__(self, peer: Peer, home: Path) -> None:
        self._clocks = Clocks()
        self._sharing = Sharing(peer, home)
        self._searcher = Searcher(peer)
        self._fetcher = Fetcher(peer, self._searcher, home)
        self.unshare = self._sharing.unshare

    async def share(self, folder: Path, progress: Callable[[Progress], None]) -> int:
        return await self._within(
            None, self._sharing.share(folder, progress), "the folder was read"
        )

    async def search(self, query: str, limit: int) -> list[SharedFile]:
        return await self._within(None, self._searcher.search(query, limit), "the search was over")

    async def fetch(
        self,
        file: str | SharedFile,
        into: Path,
        progress: Callable[[Progress], None],
        timeout: float | None,
    ) -> Path:
        goal = "the file was whole. What was paid for is kept: fetch it again to go on"
        return await self._within(timeout, self._fetcher.fetch(file, into, progress), goal)

    async def close(self) -> None:
        await self._clocks.close()
        self._sharing.close()

    async def _within(self, timeout: float | None, work: Awaitable[T], goal: str) -> T:
        try:
            async with self._clocks.limit(timeout):
                return await work
        except TimeoutError:
            raise Unreachable(f"time ran out, or the node stopped, before {goal}") from None
