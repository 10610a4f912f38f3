"""Buying the missing pieces of one file, from several providers at once."""

import asyncio
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from scripnet.node.errors import (
    Cheated,
    NoTokens,
    Refused,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from scripnet.node.files.searching import Manifest, Searcher
from scripnet.node.files.spool import Spool
from scripnet.node.peer import Peer
from scripnet.node.shopping import PATIENCE, Order
from scripnet.node.tasks import in_thread, log
from scripnet.protocol import files

PARALLEL = 4  # pieces at once
REST = 2.0  # seconds before a provider that refused or failed is asked again
REFRESH = 10.0  # seconds between searches for providers
GIVE_UP = 120.0  # seconds with no provider at all
TICK = 0.05
LARGE = 8 << 20


@dataclass(frozen=True)
class Progress:
    """Bytes, and why nothing is moving: None, "tokens", "providers" or "witnesses"."""

    done: int
    total: int
    waiting: str | None = None


class Download:
    def __init__(
        self, peer: Peer, searcher: Searcher, manifest: Manifest, folder: Path, target: int
    ) -> None:
        self._peer, self._searcher, self._manifest = peer, searcher, manifest
        self._folder, self._target = folder, target
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._loop = asyncio.get_running_loop()
        self._due: deque[int] = deque()
        self._active: dict[asyncio.Task[None], tuple[bytes | None, Spool]] = {}
        self._done = manifest.size
        self._providers: list[bytes] = []
        self._resting: dict[bytes, float] = {}

    async def run(
        self, missing: list[int], providers: list[bytes], progress: Callable[[Progress], None]
    ) -> None:
        self._providers = providers
        self._done -= sum(map(self._length, missing))
        paid = self._paid_for()
        self._due.extend(index for index in missing if index not in paid)
        for index, purchase in paid.items():
            spool = self._launch(index, None, purchase)
            if index not in missing:  # written, and we died before the wallet heard of it
                self._done -= self._length(index)
                spool.written = True
        finder = asyncio.create_task(self._find_providers())
        shown = None
        try:
            while self._due or self._active:
                waiting = self._dispatch()
                now = Progress(
                    self._done + sum(s.received for _, s in self._active.values()),
                    self._manifest.size,
                    waiting,
                )
                if now != shown:
                    if waiting and (shown is None or shown.waiting != waiting):
                        log.info("the download waits for %s", waiting)
                    progress(shown := now)
                ended, _ = await asyncio.wait(
                    [finder, *self._active], timeout=TICK, return_when="FIRST_COMPLETED"
                )
                for task in ended:
                    self._active.pop(task, None)
                    task.result()
        finally:
            for task in (tasks := [finder, *self._active]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        progress(Progress(self._manifest.size, self._manifest.size))

    def _paid_for(self) -> dict[int, bytes]:
        """Purchases of our pieces that an earlier run left, by piece."""
        left = {
            p.offer.request: key
            for key, p in self._peer.wallet.purchases.items()
            if p.offer and p.offer.checked
        }
        network = self._peer.post.network.id
        subjects = (
            self._order(index).subject(network)
            for index in range(len(self._manifest.pieces) if left else 0)
        )
        return {index: left[subject] for index, subject in enumerate(subjects) if subject in left}

    def _dispatch(self) -> str | None:
        """Start what can be started, and say what is lacking if nothing is under way."""
        purse = self._peer.purse
        spare, launched = purse.spare, 0
        while self._due and len(self._active) < PARALLEL:
            busy = Counter(provider for provider, _ in self._active.values())
            now = self._loop.time()
            ready = [
                key
                for key in self._providers
                if self._resting.get(key, 0) <= now and self._keen(key)
            ]
            if not ready or launched >= spare:
                break
            self._launch(self._due.popleft(), min(ready, key=lambda key: busy[key]), None)
            launched += 1
        if not self._active:
            return "providers" if spare else "tokens"
        if purse.stalled and not any(spool.received for _, spool in self._active.values()):
            return "witnesses"
        return None

    def _keen(self, provider: bytes) -> bool:
        """Large pieces are staggered: one is encrypted while another travels and a third opens."""
        spools = [spool for key, spool in self._active.values() if key == provider]
        coming = [spool.received for spool in spools if LARGE < spool.size > spool.received]
        return len(coming) < 2 and all(coming)

    def _launch(self, index: int, provider: bytes | None, purchase: bytes | None) -> Spool:
        start, digest = index * self._piece_size, self._manifest.pieces[index]
        spool = Spool(self._folder / str(index), self._target, start, self._length(index), digest)
        task = asyncio.create_task(self._buy(index, provider, purchase, spool))
        self._active[task] = provider, spool
        return spool

    async def _buy(
        self, index: int, provider: bytes | None, purchase: bytes | None, spool: Spool
    ) -> None:
        client = self._peer.client
        try:
            if purchase:
                await client.collect(purchase, None, spool)
            elif provider:
                order = self._order(index)
                order.peer, order.parcel, order.patience = provider.hex(), spool, PATIENCE
                await client.request(order, None)
        except NoTokens:
            await asyncio.sleep(TICK)
        except (Cheated, Refused, ServiceFailed, UnknownService, Unreachable) as error:
            log.info("piece %d: %r", index, str(error))
            if provider:
                self._resting[provider] = self._loop.time() + REST
        finally:
            spool.close()
        if spool.written:  # before any wait, or progress would step back
            self._done += self._length(index)
        await in_thread(lambda: spool.path.unlink(missing_ok=True))
        if not spool.written:
            self._due.appendleft(index)

    async def _find_providers(self) -> None:
        searched = last_seen = self._loop.time()
        while True:
            await asyncio.sleep(REST)
            if self._providers and not self._resting and self._loop.time() < searched + REFRESH:
                continue
            searched = self._loop.time()
            self._resting = {key: t for key, t in self._resting.items() if t > self._loop.time()}
            with suppress(Unreachable):
                self._providers = await self._searcher.holders(self._manifest.id)
            if self._providers or self._active:
                last_seen = self._loop.time()
            elif self._loop.time() > last_seen + GIVE_UP:
                raise Unreachable(
                    "no member online shares the file any more; what was fetched is kept"
                )

    def _order(self, index: int) -> Order:
        return Order(files.SERVICE, files.piece_argument(self._manifest.id, index), None)

    def _length(self, index: int) -> int:
        return min(self._piece_size, self._manifest.size - index * self._piece_size)
