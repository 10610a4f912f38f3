"""Keeps the list of one shared folder or file in step with the disk."""

import asyncio
import os
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

from scripnet.node.files.share import watcher
from scripnet.node.files.share.index import SMALL, HashResult, Index, Indexed
from scripnet.node.files.share.scan import Changes, Exclusions, State
from scripnet.node.files.share.watcher import WATCHER
from scripnet.node.tasks import first_of, in_thread
from scripnet.protocol.cache import Cache

QUIET = 1.0  # seconds that a file must stay as it is before it is hashed
PATIENCE = 60.0  # the longest such wait, for a large file that keeps changing
RESCAN = 5.0  # the least seconds between full scans, without a watcher
SAFETY = 900.0  # the least seconds between full scans, with a watcher
# A scan is followed by a pause this many times as long, so an idle sharer uses little CPU.
PAUSE_FACTOR = 200
SAVE = 60.0  # seconds between writes of the index
# Files queue for hashing in lanes that are split at these sizes, so that no file waits for a far
# larger one.
LANES = (SMALL, 256 << 20)
BATCH = 200  # files in one turn of the loop or of a thread


class SharedPath:
    """One shared folder or file, and the list of what it holds.

    A changed file waits until it has stopped changing, queues in the lane for its size, is hashed,
    and is then listed.
    """

    def __init__(self, root: Path, home: Path, piece_size: int, exclusions: Exclusions) -> None:
        self.root = root
        self.entries: dict[bytes, Indexed] = {}
        self.listed = asyncio.Event()  # set once `on_change` has been told of all that `read` found
        self.on_change: Callable[[Indexed | None, Indexed | None], None] = lambda old, new: None
        self._index = Index(root, home, piece_size, exclusions)
        self.tree = self._index.tree
        self._loop = asyncio.get_running_loop()
        self._watcher = WATCHER.get()(self.tree.folder, self.notice)
        self._wake = asyncio.Event()
        self._noticed: set[bytes] = set()
        self._lost_track = False
        # Changed files, each with the time until which it must stay as it is.
        self._waiting: dict[bytes, tuple[State, float]] = {}
        self._lanes: list[dict[bytes, State]] = [{} for _ in range(len(LANES) + 1)]
        self._queued = [asyncio.Event() for _ in self._lanes]
        # For each large file hashed lately: how long it must next stay unchanged, and when it was
        # hashed.
        self._restless: Cache[bytes, tuple[float, float]] = Cache(1000)
        self._failed: dict[bytes, State] = {}
        self._closed: set[bytes] = set()
        self._unfollowed: set[bytes] = set()
        self._warned: set[bytes] = set()

    async def read(self, progress: Callable[[int, int], None]) -> None:
        """Hash what is there now. `progress` is called from a thread."""
        index = self._index

        def read_all() -> list[tuple[bytes, State, HashResult]]:
            index.load()
            due = {}
            for path, state in self.tree.rescan().items():
                if state and (entry := index.recall(path, state)):
                    self.entries[path] = entry
                elif state:
                    due[path] = state
            done, total = 0, sum(size for size, _ in due.values())

            def advance(size: int) -> None:
                nonlocal done
                progress(min(done := done + size, total), total)

            left: list[tuple[bytes, State, HashResult]] = []
            for path, state in due.items():
                if isinstance(outcome := index.hash(path, advance), Indexed):
                    index.remember(outcome)
                    self.entries[path] = outcome
                else:
                    left.append((path, state, outcome))
            return left

        try:
            for path, state, outcome in await in_thread(read_all, index.stop.set):
                self._settle(path, state, outcome)
        finally:
            await index.save(self.entries)
        self._closed, self._unfollowed = set(self.tree.closed), set(self.tree.unfollowed)
        self._warn()

    async def follow(self) -> None:
        """Tell `on_change` of each file that was read, and then of each change."""
        for count, entry in enumerate(self.entries.values(), 1):
            self.on_change(None, entry)
            if count % BATCH == 0:
                await asyncio.sleep(0)
        self.listed.set()
        try:
            await first_of(self._look(), self._save(), *map(self._hash, self._lanes, self._queued))
        finally:
            try:
                await self._watcher.stop()
            finally:
                await self._index.save(self.entries)

    def open(self, path: bytes) -> int:
        return self.tree.open(path)

    def notice(self, paths: list[bytes] | None) -> None:
        """These paths may have changed; if None, any may."""
        self._noticed.update(paths or ())
        self._lost_track |= paths is None
        self._wake.set()

    def doubt(self, entry: Indexed) -> None:
        """Hash a file again: its bytes differ from what was hashed, whatever its stamp says."""
        if self.entries.get(entry.path) is entry:
            self._index.forget(entry.path)
            if entry.path not in self._waiting:
                self._wait(entry.path, (entry.size, entry.stamp))
            self.notice([entry.path])

    def unreadable(self) -> list[str]:
        return self._named(self._closed | self._failed.keys())

    def unfollowed(self) -> list[str]:
        return self._named(self._unfollowed)

    async def _look(self) -> None:
        tree, clock, sweep = self.tree, self._loop.time, self._watcher.sweep
        watched = None
        swept = scanned = clock()
        sweep_cost = scan_cost = 0.0
        while True:
            # If the folder was replaced or remounted, watch it afresh, since the watch would stay
            # on the old one.
            if watched != (watched := tree.identity):
                await self._watcher.stop()
                if watched and not tree.leads_out:  # watchfiles would follow links to folders
                    self._watcher.start()
            next_sweep = swept + max(sweep, PAUSE_FACTOR * sweep_cost)
            with suppress(TimeoutError):
                async with asyncio.timeout(QUIET / 2 if self._waiting else next_sweep - clock()):
                    await self._wake.wait()
            self._wake.clear()
            began, working = clock(), self._watcher.working
            ripe = {path: due for path, due in self._waiting.items() if due[1] <= began}
            paths, self._noticed = self._noticed | ripe.keys(), set()
            if paths:
                await self._apply(partial(tree.look, paths, working))
            for path, due in ripe.items():
                if self._waiting.get(path) is due:
                    self._queue(path, self._waiting.pop(path)[0])
                elif path in self._waiting:  # still being written
                    self._list(path, None)
            began, pause = clock(), max(SAFETY if working else RESCAN, PAUSE_FACTOR * scan_cost)
            if self._lost_track or began >= scanned + pause:
                self._lost_track = False
                for path, state in self._failed.items():
                    self._queue(path, state)
                if not await self._apply(tree.rescan):
                    scan_cost = clock() - began
                swept = scanned = clock()
            elif began >= next_sweep:
                if not await self._apply(tree.sweep):
                    # One slow look, as when a disk spins up, must not put off the next for long.
                    sweep_cost = min(clock() - began, 2 * sweep_cost + sweep / PAUSE_FACTOR)
                swept = clock()

    async def _apply(self, look: Callable[[], Changes]) -> bool:
        changes = await in_thread(look, self._index.stop.set)
        for count, (path, state) in enumerate(changes.items(), 1):
            self._waiting.pop(path, None)
            for pending in (self._failed, *self._lanes):
                pending.pop(path, None)
            entry = self._index.recall(path, state) if state else None
            if state and not entry:
                self._wait(path, state)
            # A small file that is saved anew stays listed for the moment that its hash takes.
            if entry or not state or state[0] > SMALL:
                self._list(path, entry)
            if count % BATCH == 0:
                await asyncio.sleep(0)
        if changes or (self._closed, self._unfollowed) != (self.tree.closed, self.tree.unfollowed):
            self._closed, self._unfollowed = set(self.tree.closed), set(self.tree.unfollowed)
            self._warn()
        return bool(changes)

    def _wait(self, path: bytes, state: State) -> None:
        self._waiting[path] = state, self._loop.time() + self._quiet(path)

    def _quiet(self, path: bytes) -> float:
        wait, hashed = self._restless.get(path, (QUIET, 0))
        return wait if self._loop.time() < hashed + 2 * PATIENCE else QUIET

    def _queue(self, path: bytes, state: State) -> None:
        lane = bisect_left(LANES, state[0])
        self._lanes[lane][path] = state
        self._queued[lane].set()

    async def _hash(self, lane: dict[bytes, State], queued: asyncio.Event) -> None:
        def hash_all(paths: list[bytes]) -> list[HashResult]:
            return [self._index.hash(path) for path in paths]

        small = lane is self._lanes[0]
        while await queued.wait():
            queued.clear()
            while batch := dict(islice(lane.items(), BATCH if small else 1)):
                outcomes = await in_thread(partial(hash_all, list(batch)), self._index.stop.set)
                for (path, state), outcome in zip(batch.items(), outcomes, strict=True):
                    if not small:
                        wait = min(2 * self._quiet(path), PATIENCE)
                        self._restless[path] = wait, self._loop.time()
                    # Skip a file that a scan found changed while it was being hashed.
                    if lane.get(path) is state:
                        self._settle(path, lane.pop(path), outcome)
            self._warn()

    def _settle(self, path: bytes, state: State, outcome: HashResult) -> None:
        self._failed.pop(path, None)
        if isinstance(outcome, Indexed):
            self._index.remember(outcome)
            self._list(path, outcome)
            return
        self._list(path, None)
        if outcome is None or isinstance(outcome, FileNotFoundError):
            self._wait(path, state)
        else:
            self._failed[path] = state

    def _list(self, path: bytes, entry: Indexed | None) -> None:
        old = self.entries.pop(path, None)
        if entry:
            self.entries[path] = entry
        if old or entry:
            self.on_change(old, entry)

    async def _save(self) -> None:
        while True:
            await asyncio.sleep(SAVE)
            await self._index.save(self.entries)

    def _warn(self) -> None:
        unreadable = self._closed | self._failed.keys()
        if new := self._named(unreadable - self._warned):
            watcher.warn(
                self.root,
                f"cannot read {len(new):,} path{'s' if len(new) > 1 else ''}, so not shared",
                new,
            )
        if new := self._named(self._unfollowed - self._warned):
            links = "1 link is" if len(new) == 1 else f"{len(new):,} links are"
            why = (
                "only links to files inside the share are followed. Share a target by its own path"
            )
            watcher.warn(self.root, f"{links} left out, since {why}", new)
        self._warned = unreadable | self._unfollowed

    def _named(self, paths: set[bytes]) -> list[str]:
        return [str(self.tree.folder / os.fsdecode(path)) for path in sorted(paths)]
