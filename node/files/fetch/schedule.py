"""The order in which a fetch downloads its files.

Files with the same sharers form a "line". A download that its sharers hold up gives its place, and
with that its tokens, to another line. Lines that are all held up take turns.
"""

import asyncio
import heapq
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple

from scripnet.node.errors import Unreachable
from scripnet.node.files.fetch import download, providers
from scripnet.node.files.fetch.search import Searcher
from scripnet.node.files.fetch.state import Content, FetchState
from scripnet.node.peer import Peer
from scripnet.node.requests import Hold
from scripnet.node.tasks import end

AT_ONCE = 4  # files that are downloaded at the same time
TOGETHER = 64 << 20  # the most bytes in those files; a larger file fills the line by itself
# Seconds that a stalled download keeps its place. They double each time that it loses the place,
# up to the second figure, since its sharers may only be slow.
GRACE = (0.5, 30.0)


class _Entry(NamedTuple):
    place: int  # in the fetch's own order
    content: Content


@dataclass(eq=False)
class _Line:
    files: list[_Entry] = field(default_factory=list)  # a heap of those that are not running
    aside: list[_Entry] = field(default_factory=list)  # those that failed, and get another try
    held_at: float = -inf  # when its sharers last held a download up, unless one has ended since
    grace: float = GRACE[0]


class Schedule:
    def __init__(
        self,
        peer: Peer,
        searcher: Searcher,
        fetch: FetchState,
        obtain: Callable[[Content], Coroutine[Any, Any, None]],
        stalls: Mapping[str, float],
    ) -> None:
        """`stalls` gives, by a file's id, the time from which it has waited for its sharers."""
        self._peer, self._searcher, self._fetch = peer, searcher, fetch
        self._obtain, self._stalls = obtain, stalls
        self._now = asyncio.get_running_loop().time
        self._lines: dict[frozenset[str], _Line] = {}
        self._running: dict[asyncio.Task[None], tuple[_Line, _Entry]] = {}
        self._put_off: set[str] = set()  # the ids of the files that gave up their places

    async def run(self, contents: list[Content]) -> None:
        """Try each file until it is saved or set aside."""
        for place, content in enumerate(contents):
            self._add(_Entry(place, content))
        scout: list[asyncio.Task[None]] = []
        tick = download.IDLE if len(contents) > 1 else None
        try:
            await self._fill()
            while self._running:
                tasks = [*self._running, *scout]
                done, _ = await asyncio.wait(tasks, timeout=tick, return_when="FIRST_COMPLETED")
                for task in filter(done.__contains__, tasks):
                    task.result()
                    self._note_end(*self._running.pop(task))
                await self._fill()
                if not scout and self._held():
                    scout.append(asyncio.create_task(self._scout()))
        finally:
            # A download records that its pieces wait for a token, but there may be none running.
            if not self._peer.keeper.holding:
                self._fetch.group.queue_waits_for("no_token")
            await end([*self._running, *scout])

    def _add(self, entry: _Entry) -> None:
        line = self._lines.setdefault(_sharers(entry.content), _Line())
        heapq.heappush(line.files, entry)

    def _note_end(self, line: _Line, entry: _Entry) -> None:
        line.held_at = -inf
        if entry.content.file.id in self._fetch.retries.due:
            line.held_at = self._now()
            line.aside.append(entry)

    async def _fill(self) -> None:
        """Start what may start: the lines that nothing has held up first, in the fetch's order."""
        now, held = self._now(), self._held()
        for task in held:
            self._running[task][0].held_at = now
        if awaited := [task for task in held if self._id(task) in self._fetch.behind.values()]:
            await self._displace(awaited, slowly=True)
        while lines := [line for line in self._lines.values() if line.files]:
            line = min(lines, key=lambda it: (it.held_at, it.files[0].place))
            content = line.files[0].content
            if self._go_together(content, list(self._running)):
                self._put_off.discard(content.file.id)
                task = asyncio.create_task(self._obtain(content))
                self._running[task] = line, heapq.heappop(line.files)
                continue
            held = self._held()
            others = [task for task in self._running if task not in held]
            if now < line.held_at + providers.REST or not self._go_together(content, others):
                break
            await self._displace(held)
        while self._put_off and not self._peer.keeper.holding:  # they now lack a token, as all do
            self._fetch.group.hold(self._put_off.pop(), None)

    def _go_together(self, content: Content, tasks: list[asyncio.Task[None]]) -> bool:
        """Whether a file may be downloaded beside those of these tasks.

        If the tokens are too few for all, they go to one file, so that it at least is finished.
        """
        group = [content.file, *(self._running[task][1].content.file for task in tasks)]
        return not tasks or (
            len(group) <= AT_ONCE
            and sum(file.size for file in group) <= TOGETHER
            and sum(file.price for file in group) <= self._peer.keeper.holding
        )

    def _held(self) -> list[asyncio.Task[None]]:
        """The downloads that their sharers hold up. Without the broker, none is to blame."""
        return [
            task
            for task, (line, _) in self._running.items()
            if self._peer.link.connected
            and not task.done()
            and self._stalled_for(task) >= (0 if self._is_refused(task) else line.grace)
        ]

    async def _displace(self, tasks: list[asyncio.Task[None]], slowly: bool = False) -> None:
        """Stop downloads and put them back in line. What they have is kept.

        With `slowly` each first gets a whole turn, or two could displace each other without rest.
        """
        tasks = [task for task in tasks if not slowly or self._stalled_for(task) >= providers.REST]
        refused = list(filter(self._is_refused, tasks))
        for line in {self._running[task][0] for task in tasks if task not in refused}:
            line.grace = min(2 * line.grace, GRACE[1])
        await end(tasks)
        for task in tasks:
            self._put_off.add(file := self._id(task))
            self._fetch.group.hold(file, Hold("refused" if task in refused else "failed", {}))
            self._fetch.tally.put_off(file)
            line, entry = self._running.pop(task)
            heapq.heappush(line.files, entry)

    async def _scout(self) -> None:
        """While downloads are held up, look for sharers of the files that are not running.

        A download does that for itself. Each round is slower than the last.
        """
        pause = download.IDLE
        while True:
            waiting = [
                (line, entry)
                for line in self._lines.values()
                for entry in sorted([*line.files, *line.aside])
            ]
            for first in range(0, len(waiting) or 1, AT_ONCE):
                await asyncio.sleep(pause)
                if self._held():
                    batch = waiting[first : first + AT_ONCE]
                    await asyncio.gather(*(self._look_for(*each) for each in batch))
            pause = min(2 * pause, providers.REFRESH)

    async def _look_for(self, line: _Line, entry: _Entry) -> None:
        content, holders = entry.content, []
        with suppress(Unreachable):
            holders = await self._searcher.holders(bytes.fromhex(content.file.id), (), False)
        if holders and entry in line.aside:
            while line.aside:  # whoever is back with one file is likely to have the others
                heapq.heappush(line.files, line.aside.pop())
        new = [key for key in holders if key.hex() not in _sharers(content)]
        if new and entry in line.files:
            line.files.remove(entry)
            heapq.heapify(line.files)
            sharers = (*(key.hex() for key in new), *content.file.providers)
            content.file = replace(content.file, providers=sharers)
            if content.located:
                content.located = content.located[0], [*new, *content.located[1]]
            self._add(entry)

    def _id(self, task: asyncio.Task[None]) -> str:
        return self._running[task][1].content.file.id

    def _stalled_for(self, task: asyncio.Task[None]) -> float:
        return self._now() - self._stalls.get(self._id(task), inf)

    def _is_refused(self, task: asyncio.Task[None]) -> bool:
        return self._fetch.group.held_by(self._id(task)) == "refused"


def _sharers(content: Content) -> frozenset[str]:
    if content.present:
        return frozenset()
    found = content.located[1] if content.located else ()
    return frozenset([*content.file.providers, *(key.hex() for key in found)])
