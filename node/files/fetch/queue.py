"""Buys what a home remembers: at once for `get`, and in the background for `get --queue`.

A remembered name is first priced, which is free and counts as no request. Only those that can be
had are then fetched, so a name that nobody shares holds up no other.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Protocol

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.fetch import unfinished
from scripnet.node.files.fetch.folders import FolderEntry
from scripnet.node.files.fetch.follower import Follower
from scripnet.node.files.fetch.search import quoted
from scripnet.node.files.fetch.state import Fetched, Quote
from scripnet.node.files.fetch.unfinished import Wanted
from scripnet.node.files.fetch.wants import Terms, Want, Wants, label, unlabel
from scripnet.node.files.progress import Progress
from scripnet.node.peer import Peer
from scripnet.node.requests import OpenRequests, RequestGroup
from scripnet.node.stats import Counts
from scripnet.node.tasks import Tasks, all_of, end, log
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.files import SERVICE

TICK = 1.0  # seconds between the queue's looks at what is due, which send nothing
# Seconds until a name that could not be had is tried again. The pause doubles each time, and is cut
# to a tenth when a sharer comes online.
FIRST_PAUSE, LONGEST_PAUSE = 5.0, 600.0
ROUND = 50  # the most names that the queue prices at one look
AT_ONCE = 4  # names that are priced at the same time
PATIENCE = 3.0  # seconds after which the queue goes on, and leaves a name to be priced meanwhile
OFFLINE = "this member is not connected to the broker"
_AMOUNTS = attrgetter("done", "total", "paid", "direct", "relayed")


class Fetch(Protocol):
    def __call__(
        self,
        wanted: Sequence[str],
        terms: Terms,
        group: RequestGroup,
        progress: Callable[[Progress], None],
        timeout: float | None,
        quote: Callable[[Quote], None],
        follower: Follower,
    ) -> Awaitable[list[Fetched]]: ...


class _Priced(Exception):
    """Ends a fetch at its quote."""

    def __init__(self, quote: Quote) -> None:
        self.quote = quote


@dataclass
class Prices:
    """Which names can be had now, and why the others cannot."""

    quotes: dict[Want, Quote]
    errors: dict[Want, str]

    @property
    def total(self) -> Quote:
        each = self.quotes.values()
        return Quote(
            sum(it.files for it in each),
            sum(it.size for it in each),
            sum(it.price for it in each),
            any(it.resumed for it in each),
        )


@dataclass
class _Try:
    at: float
    pause: float


def _label(entry: FolderEntry) -> str:
    return label(entry.file.id, "/".join(entry.path))


def _changed(want: Want) -> str:
    return f"no member online shares {quoted(want.name)} as it was when it was asked for"


class _Tracker(Follower):
    """Keeps the records in step with one fetch, and holds it to the files that they name."""

    def __init__(self, book: Wants, wants: Sequence[Want], afresh: bool = False) -> None:
        self._book, self._wants, self._afresh = book, wants, afresh
        # A copy, since a renewal starts the fetch again, with the names that are saved by then.
        self._fixed = [dict(it.lacking) if it.lacking and not afresh else None for it in wants]
        self._keys: dict[str, set[str]] = {}  # by label

    @property
    def names(self) -> list[str]:
        return [
            unlabel(next(iter(fixed)))[0] if fixed and not want.name.endswith("/") else want.name
            for want, fixed in zip(self._wants, self._fixed, strict=True)
        ]

    def found(self, position: int, entries: list[FolderEntry]) -> list[FolderEntry]:
        want, fixed = self._wants[position], self._fixed[position]
        if fixed is None:
            want.lacking = {_label(entry): entry.file.size for entry in entries}
            self._fixed[position] = None if self._afresh else dict(want.lacking)
            self._book.changed(want.key)
        else:
            if not want.name.endswith("/"):  # its sharer may have it under another name
                name = unlabel(next(iter(fixed)))[1]
                entries = [FolderEntry(replace(entries[0].file, name=name))]
            # A folder's sizes are only claims, and the price that was accepted rests on them.
            entries = [it for it in entries if it.file.size <= fixed.get(_label(it), -1)]
            if not entries:
                raise NotFound(_changed(want))
        for entry in entries:
            self._keys.setdefault(_label(entry), set()).add(want.key)
        return entries

    def saved(self, entry: FolderEntry, place: Path) -> None:
        for key in self._keys.pop(file := _label(entry), ()):
            # A later `get` of the same name may have replaced the record.
            if (want := self._book.by_key.get(key)) and want.lacking and file in want.lacking:
                del want.lacking[file]
                if want.lacking:
                    self._book.changed(key)
                else:
                    self._book.forget([key])


class _Renewed(Exception):
    """Ends a fetch of the queue's that a renewal has started again."""


class _QueueTracker(_Tracker):
    """A fetch that starts again would buy a saved file anew, if the user has moved it since."""

    def __init__(self, book: Wants, wants: Sequence[Want]) -> None:
        super().__init__(book, wants)
        self._seen: set[int] = set()

    def found(self, position: int, entries: list[FolderEntry]) -> list[FolderEntry]:
        if position in self._seen:
            raise _Renewed
        self._seen.add(position)
        return super().found(position, entries)


class Queue:
    """One for each run of a node, so it outlasts a renewal."""

    def __init__(
        self, home: Path, fetch: Fetch, requests: OpenRequests, peer: Callable[[], Peer]
    ) -> None:
        self.serving = False  # whether this node buys the queued names
        self._home, self._fetch, self._requests, self._peer = home, fetch, requests, peer
        self._book = Wants(home)
        self._clock = asyncio.get_running_loop().time
        self._commands: Counter[str] = Counter()  # by key, the commands at work on each name
        self._buying: dict[str, asyncio.Task[None]] = {}  # by key, the queue's own fetches
        self._pricing: dict[str, asyncio.Task[Prices]] = {}  # by key, the queue's own lookups
        self._tries: dict[str, _Try] = {}
        self._tasks = Tasks()
        self._worker: asyncio.Task[None] | None = None

    def serve(self) -> None:
        """Buy the queued names from now until the node stops."""
        self.serving = True
        self._wake()

    async def close(self) -> None:
        self.serving = False
        await self._tasks.close()
        self._book.close()

    async def get(
        self,
        names: Sequence[str],
        terms: Terms,
        progress: Callable[[Progress], None],
        timeout: float | None,
        quote: Callable[[Quote], None],
    ) -> list[Fetched]:
        """Fetch these names as they are now, and remember each until it is saved.

        If they are refused before anything is bought, as for a typo, the home is left as it was.
        """
        wants, begun = self._new(names, terms), False

        def begin(its: Quote) -> None:
            nonlocal begun
            quote(its)
            if not begun:
                begun = True
                self._book.by_key |= {want.key: want for want in wants}
                self._agree(wants)

        with self._commanding(keys := [want.key for want in wants]):
            await self._stop_buying(keys)
            # An earlier record says what was priced and saved, so it stays until the new price.
            self._book.keep(new := [want for want in wants if want.key not in self._book.by_key])
            try:
                tracker = _Tracker(self._book, wants, afresh=True)
                with self._group(wants) as group:
                    return await self._buy(wants, tracker, group, progress, timeout, begin)
            except (NotFound, BadInput):
                if not begun:
                    self._book.forget([want.key for want in new])
                raise

    async def resume(
        self,
        terms: Terms,
        progress: Callable[[Progress], None],
        timeout: float | None,
        quote: Callable[[Quote], None],
    ) -> list[tuple[str, Fetched]]:
        """Fetch all that is remembered and can be had, and then raise if anything is left."""
        wants, got = self._remembered(terms), list[tuple[str, Fetched]]()
        errors: list[str] = []
        moved: dict[Terms, Progress] = {}

        def advance(batch: Terms, its: Progress) -> None:
            moved[batch] = its
            done, total, paid, direct, relayed = map(
                sum, zip(*map(_AMOUNTS, moved.values()), strict=True)
            )
            progress(
                replace(its, done=done, total=total, paid=paid, direct=direct, relayed=relayed)
            )

        async def buy(batch: list[Want], left: float | None) -> None:
            tracker, tell = _Tracker(self._book, batch), partial(advance, batch[0].terms)
            try:
                with self._group(batch) as group:
                    saved = await self._buy(batch, tracker, group, tell, left)
                got.extend((want.name, it) for want, it in zip(batch, saved, strict=True))
            except ScripnetError as error:
                errors.append(str(error))

        with self._commanding(keys := [want.key for want in wants]):
            await self._stop_buying(keys)
            began = self._clock()
            prices = await self._price(wants, timeout)
            errors.extend(prices.errors.values())
            if prices.quotes or not wants:
                quote(prices.total)
            self._agree(list(prices.quotes))
            left = timeout and max(1e-3, began + timeout - self._clock())
            batches = _batches(list(prices.quotes))
            await all_of((buy(batch, left) for batch in batches), len(batches))
        if kept := [want for want in wants if want.key in self._book.by_key]:
            causes = errors or ["no member online shares some of the files as they were"]
            raise ScripnetError(
                f"{len(wants) - len(kept):,} of {len(wants):,} downloads are saved. The rest are "
                "still remembered, until `scripnet discard`:\n" + "\n".join(causes)
            )
        return got

    async def add(
        self,
        names: Sequence[str] | None,
        terms: Terms,
        timeout: float | None,
        quote: Callable[[Quote], None],
    ) -> Prices:
        """Queue these names, or if None all that are remembered, unless `quote` raises."""
        wants = (
            self._remembered(terms) if names is None else self._new([*dict.fromkeys(names)], terms)
        )
        with self._commanding(keys := [want.key for want in wants]):
            await self._stop_buying(keys)
            # Only a name that may yet be found is worth waiting for.
            prices = await self._price(wants, timeout, strict=names is not None)
            quote(prices.total)
            for want in wants:
                want.queued, want.priced = True, want.priced or want in prices.quotes
            self._book.keep([want for want in wants if want.lacking != {}])
        return prices

    async def discard(
        self, names: Sequence[str] | None, delete: Callable[[], list[unfinished.Unfinished]]
    ) -> list[unfinished.Unfinished]:
        """Stop buying these names, or all if None, and then have `delete` discard them."""
        self._book.save()
        chosen = [it for it in unfinished.choose(self._home, names) if isinstance(it, Wanted)]
        if busy := next((it for it in chosen if it.key in self._commands), None):
            raise unfinished.being_fetched(busy)
        with self._commanding(keys := [it.key for it in chosen]):
            await self._stop_buying(keys)
            self._book.save()
            try:
                return delete()
            finally:
                self._book.reload(keys)

    def _remembered(self, terms: Terms) -> list[Want]:
        """Every record, with `direct` and `reshare` turned on if `terms` has them."""
        for want in (wants := list(self._book.by_key.values())):
            direct, reshare = want.terms.direct or terms.direct, want.terms.reshare or terms.reshare
            want.terms = Terms(want.terms.into, direct, reshare, want.terms.umask)
        return wants

    def _new(self, names: Sequence[str], terms: Terms) -> list[Want]:
        """Records for these names. One that is queued already stays so."""
        wants = [Want(name, terms) for name in names]
        for want in wants:
            want.queued = bool((old := self._book.by_key.get(want.key)) and old.queued)
        return wants

    def _agree(self, wants: list[Want]) -> None:
        """Put on disk what these names stand for, before any of it is paid for."""
        for want in wants:
            want.priced = True
        self._book.keep([want for want in wants if self._book.by_key.get(want.key) is want])

    def _group(self, wants: list[Want]) -> RequestGroup:
        return RequestGroup(self._requests, SERVICE, len(wants), whole_run=True)

    @contextmanager
    def _commanding(self, keys: list[str]) -> Iterator[None]:
        """While a command works on these names, the queue begins no fetch of them."""
        self._commands += Counter(keys)
        try:
            yield
        finally:
            self._commands -= Counter(keys)
            self._book.note([key for key in keys if key not in self._commands], None)
            for key in keys:
                self._tries.pop(key, None)
            self._wake()

    async def _stop_buying(self, keys: list[str]) -> None:
        lookups = [self._pricing.pop(key) for key in keys if key in self._pricing]
        await end({*lookups, *(self._buying[key] for key in keys if key in self._buying)})

    async def _buy(
        self,
        wants: list[Want],
        tracker: _Tracker,
        group: RequestGroup,
        progress: Callable[[Progress], None],
        timeout: float | None,
        quote: Callable[[Quote], None] = lambda quote: None,
    ) -> list[Fetched]:
        keys, told = [want.key for want in wants], Progress(0, 0)

        def moved(now: Progress) -> None:
            nonlocal told
            if (now.waiting, now.why) != (told.waiting, told.why):
                told = now
                self._book.note(keys, (now.waiting, now.why))
            progress(now)

        self._book.note(keys, (None, ""))
        terms = wants[0].terms
        return await self._fetch(tracker.names, terms, group, moved, timeout, quote, tracker)

    async def _price(
        self, wants: list[Want], timeout: float | None = None, strict: bool = False
    ) -> Prices:
        """With `strict`, raise if a name is at fault, and not just away."""
        prices = Prices({}, {})
        deadline = timeout and self._clock() + timeout

        def stop(quote: Quote) -> None:
            raise _Priced(quote)

        async def price(want: Want) -> None:
            tracker, was_fixed = _Tracker(self._book, [want]), bool(want.lacking)
            uncounted = RequestGroup(OpenRequests(Counts()), SERVICE)
            left = deadline - self._clock() if deadline else None
            try:
                if not self._peer().link.connected:
                    raise Unreachable(OFFLINE)
                terms, left = want.terms, left and max(left, 1e-3)
                await self._fetch(tracker.names, terms, uncounted, _unseen, left, stop, tracker)
            except _Priced as priced:
                prices.quotes[want] = priced.quote
            except ScripnetError as error:
                if strict and not isinstance(error, NotFound | Unreachable):
                    raise
                prices.errors[want] = str(error)
                if was_fixed and isinstance(error, NotFound):
                    prices.errors[want] = _changed(want)
                    if not (want.priced or want.name.endswith("/")):  # nobody agreed to that file
                        want.lacking = None
                        self._book.changed(want.key)

        await all_of(map(price, wants), AT_ONCE)
        quotes = {want: prices.quotes[want] for want in wants if want in prices.quotes}
        return Prices(quotes, prices.errors)

    def _wake(self) -> None:
        idle = not self._worker or self._worker.done()
        if self.serving and idle and any(want.queued for want in self._book.by_key.values()):
            self._worker = self._tasks.spawn(self._work())

    async def _work(self) -> None:
        sharers: set[bytes] = set()
        while any(want.queued for want in self._book.by_key.values()):
            if idle := [key for key in self._book.by_key if self._is_idle(key)]:
                if not (peer := self._peer()).link.connected:
                    sharers.clear()
                    self._book.note(idle, ("providers", OFFLINE))
                    await asyncio.sleep(TICK)
                    continue
                online = peer.directory.providers(SERVICE, refresh=False)
                if set(online) - sharers:
                    for tried in self._tries.values():
                        tried.at = min(tried.at, self._clock() + tried.pause / 10)
                sharers, never = set(online), _Try(0, 0)
                due = [key for key in idle if self._tries.get(key, never).at <= self._clock()]
                due.sort(key=lambda key: self._tries.get(key, never).at)
                await self._look_up([key for key in due if key not in self._pricing][:ROUND])
                self._begin()
            await asyncio.sleep(TICK)

    def _is_idle(self, key: str) -> bool:
        want = self._book.by_key.get(key)
        return bool(want and want.queued) and key not in self._commands and key not in self._buying

    async def _look_up(self, keys: list[str]) -> None:
        for first in range(0, len(keys), AT_ONCE):
            if batch := {
                key: self._tasks.spawn(self._price([self._book.by_key[key]]))
                for key in filter(self._is_idle, keys[first : first + AT_ONCE])
            }:
                self._pricing |= batch
                await asyncio.wait(batch.values(), timeout=PATIENCE)

    def _begin(self) -> None:
        """Start to buy the names that have been priced."""
        prices, ready = Prices({}, {}), []
        for key in [key for key, task in self._pricing.items() if task.done()]:
            its = self._pricing.pop(key).result()
            prices.quotes |= its.quotes
            prices.errors |= its.errors
        # Whoever shares a name sets its price, so one that the user never saw has a limit.
        most = self._peer().post.network.charter.threshold + 1
        for want in [*prices.quotes, *prices.errors]:
            if not (self._book.by_key.get(want.key) is want and self._is_idle(want.key)):
                continue
            if want in prices.errors:
                self._postpone(want.key, "providers", prices.errors[want])
            elif not want.priced and (price := prices.quotes[want].price) > most:
                why = f"it has turned up at {price:,} tokens; `scripnet get --resume` accepts that"
                self._postpone(want.key, "resume", why)
            else:
                ready.append(want)
        for batch in _batches(ready):
            keys = [want.key for want in batch]
            task = self._tasks.spawn(self._buy_queued(batch))
            self._buying |= dict.fromkeys(keys, task)
            task.add_done_callback(partial(self._release, keys))

    async def _buy_queued(self, wants: list[Want]) -> None:
        why = "no member online shares some of the files as they were"
        with RequestGroup(self._requests, SERVICE, len(wants)) as group:
            try:
                self._agree([want for want in wants if not want.priced])
                await self._buy(wants, _QueueTracker(self._book, wants), group, _unseen, None)
            except _Renewed:
                return
            except (ScripnetError, OSError) as error:
                why = str(error)
                log.warning("the queue will try again: %s", why)
            finally:
                # What stays queued has not ended, and would otherwise count again at every try.
                for item in list(group.open) if self.serving else ():
                    group.expect(item, ())
        for want in wants:
            if want.key in self._book.by_key:
                self._postpone(want.key, "providers", why)

    def _release(self, keys: list[str], _: object) -> None:
        for key in keys:
            del self._buying[key]
            if key not in self._book.by_key:
                self._tries.pop(key, None)

    def _postpone(self, key: str, lacks: str, why: str) -> None:
        last = self._tries.get(key)
        pause = min(2 * last.pause, LONGEST_PAUSE) if last else FIRST_PAUSE
        self._tries[key] = _Try(self._clock() + pause, pause)
        self._book.note([key], (lacks, why))


def _unseen(progress: Progress) -> None:
    pass


def _batches(wants: list[Want]) -> list[list[Want]]:
    by_terms: dict[Terms, list[Want]] = {}
    for want in wants:
        by_terms.setdefault(want.terms, []).append(want)
    return list(by_terms.values())
