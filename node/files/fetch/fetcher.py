"""Fetches files and folders: takes each from its name, through its download, to its place.

A download lives in `downloads/<id>/` in the home until it is whole. What it has is found again by
hashing, and what it has paid for is in the wallet, so there is no third record to go wrong.
"""

import asyncio
import os
import shutil
import threading
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.disk import open_to_overwrite
from scripnet.node.files.fetch import folders, target, unfinished
from scripnet.node.files.fetch.download import PARALLEL, Download
from scripnet.node.files.fetch.folders import FolderEntry
from scripnet.node.files.fetch.follower import Follower
from scripnet.node.files.fetch.names import look_up
from scripnet.node.files.fetch.pieces import LocalPieces
from scripnet.node.files.fetch.providers import FIRST_WAIT, find_change
from scripnet.node.files.fetch.saving import NotSaved, disk_failure, find_saved, save_content
from scripnet.node.files.fetch.schedule import AT_ONCE, TOGETHER, Schedule
from scripnet.node.files.fetch.search import Manifest, Searcher, SharedFile
from scripnet.node.files.fetch.state import (
    Content,
    Fetched,
    FetchState,
    Quote,
    Retries,
    fetched,
    incomplete,
    require_price,
)
from scripnet.node.files.fetch.target import TargetNames
from scripnet.node.files.progress import FetchTotals, Progress
from scripnet.node.peer import Peer
from scripnet.node.requests import Hold, RequestGroup
from scripnet.node.tasks import all_of, beside, in_thread
from scripnet.protocol.errors import BadInput, ScripnetError

LOOKUPS = 12  # names that are looked up at the same time
# The most pieces that are counted as open requests. Beyond that, a file counts as one request until
# its download starts, because a sharer may lie about sizes.
MOST_OPEN = 250_000


class Fetcher:
    def __init__(self, peer: Peer, searcher: Searcher, home: Path) -> None:
        self._peer = peer
        self._searcher = searcher
        self._home, self._downloads = home, home / unfinished.FOLDER
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._fetches: dict[int, FetchState] = {}  # those under way, by their `id`
        # By a file's id, the requests of the fetch that is buying it and of those that wait for it.
        self._wanting: dict[str, list[RequestGroup]] = {}
        # By a file's id, the time from which its download has waited for its sharers.
        self._stalls: dict[str, float] = {}
        self._now = asyncio.get_running_loop().time

    async def fetch(
        self,
        wanted: Sequence[str | SharedFile],
        into: Path,
        tally: FetchTotals,
        group: RequestGroup,
        quote: Callable[[Quote], None],
        direct: bool,
        umask: int,
        follower: Follower | None = None,
    ) -> list[Fetched]:
        local, retries = LocalPieces(self._home, self._piece_size), Retries(self._peer, tally)
        fetch = FetchState(TargetNames(into), umask, tally, group, direct, local, retries)
        fetch.follower = follower or fetch.follower
        self._fetches[id(fetch)] = fetch
        group.files.update(enumerate(it if isinstance(it, str) else it.name for it in wanted))
        try:
            for note in self._downloads.glob(f"*/{target.NOTE}"):
                if note.parent.name not in self._locks:
                    target.clear(note)
            choices = (self._choose(fetch, *it, len(wanted) > 1) for it in enumerate(wanted))
            chosen = await all_of(choices, min(len(wanted), LOOKUPS))
            if fetch.not_found:
                raise NotFound("\n".join(str(fetch.not_found[n]) for n in sorted(fetch.not_found)))
            contents = {it.file.id: fetch.contents[it.file.id] for each in chosen for it in each}
            for item in group.open.keys() - contents.keys():
                # This request is left from before a renewal, when a name stood for another file.
                group.expect(item, ())
            target.prepare(into, umask)
            quote(self._quote(list(contents.values()), fetch))
            for content in contents.values():
                _tell_saved(content, fetch)
            tally.expect(sum(content.file.size for content in contents.values()))
            fetch.several = len(contents) > 1 or not all(it.located for it in contents.values())
            await self._obtain_all(list(contents.values()), fetch)
            while retries.due:
                await retries.pause()
                await self._obtain_all([contents[id_] for id_ in retries.due], fetch)
        except OSError as error:
            failure = disk_failure(error, self._downloads, into)
            raise ScripnetError(f"{failure}. {tally.advice()}") from None
        finally:
            del self._fetches[id(fetch)]
        if retries.errors:
            raise incomplete(list(contents.values()), fetch)
        return [fetched(entries, fetch) for entries in chosen]

    def discard(self, wanted: Sequence[str] | None) -> list[unfinished.Unfinished]:
        wallet, network = self._peer.wallet, self._peer.post.network.id
        # A file is also busy while it waits for its turn, or for its next try.
        busy = self._running() | {
            id_
            for fetch in self._fetches.values()
            for id_, content in fetch.contents.items()
            if content.lacking
        }
        return unfinished.discard(self._home, wanted, wallet, network, busy)

    def _running(self) -> set[str]:
        return {id_ for id_, lock in self._locks.items() if lock.locked()}

    async def _choose(
        self, fetch: FetchState, position: int, wanted: str | SharedFile, in_list: bool
    ) -> list[FolderEntry]:
        """Find the files that a name stands for.

        Until now the name has counted as one open request. From here, each missing piece does.
        """
        # If the name's request is no longer open, it was found once already, before a renewal.
        renewed = position not in fetch.group.open
        try:
            entries = await self._look_up(wanted, fetch, renewed, in_list)
            entries = fetch.follower.found(position, entries)
        # The other names are still looked up, so one error can list them all.
        except NotFound as error:
            fetch.not_found[position] = error
            return []
        fetch.layout.reserve(entry.path for entry in entries)
        for entry in entries:
            fetch.group.files.setdefault(entry.file.id, entry.file.name)
            content = fetch.contents.setdefault(entry.file.id, Content(entry.file))
            content.places[entry] = await in_thread(partial(find_saved, content, entry, fetch))
        named = [fetch.contents[id_] for id_ in dict.fromkeys(it.file.id for it in entries)]
        for content in named:
            await self._inspect_download(content, fetch)
        for content in named:
            fetch.group.expect(content.file.id, _lacking_pieces(content, fetch.group))
        fetch.group.expect(position, ())
        return entries

    async def _look_up(
        self, wanted: str | SharedFile, fetch: FetchState, renewed: bool, in_list: bool
    ) -> list[FolderEntry]:
        looking = partial(look_up, self._peer, self._searcher, wanted, fetch, renewed)
        if isinstance(wanted, str):
            return await looking()
        if not in_list:
            async with self._naming_change(wanted):
                return await looking()
        # A search result needs no matching, so its sharers' silence need not stop the others. It is
        # then taken as listed, as a folder's files are.
        if not (wanted.providers and fetch.silent.issuperset(wanted.providers)):
            with suppress(TimeoutError, Unreachable):
                async with asyncio.timeout(FIRST_WAIT):
                    return await looking()
        fetch.silent.update(wanted.providers)
        return [FolderEntry(wanted)]

    @asynccontextmanager
    async def _naming_change(self, file: SharedFile) -> AsyncIterator[None]:
        """If a file cannot be had because it has changed, let the error say that."""
        try:
            yield
        except Unreachable as error:
            change = None
            with suppress(Unreachable):
                change = await find_change(self._searcher, file)
            raise (Unreachable(change) if change else error) from None

    @contextmanager
    def _asking(self, file: SharedFile) -> Iterator[None]:
        """Count a file as stalled if its sharers are slow to answer within the block."""
        self._stalls[file.id] = self._now() + FIRST_WAIT
        try:
            yield
        finally:
            del self._stalls[file.id]

    def _note_progress(self, file: str, fetch: FetchState, progress: Progress) -> None:
        if progress.waiting == "providers":
            self._stalls.setdefault(file, self._now())
        else:
            self._stalls.pop(file, None)
        fetch.tally.update(file, progress)

    async def _inspect_download(self, content: Content, fetch: FetchState) -> None:
        """See which pieces an earlier try left, since this fetch does not ask for those."""
        path = self._downloads / content.file.id / "file"
        if content.present or not path.exists():
            return
        # Another fetch may finish and remove the file, and a sharer may not describe it.
        with suppress(FileNotFoundError, Unreachable):
            manifest, _ = content.located or await self._locate(content, fetch)
            with path.open("rb") as file:
                stamp, pieces = _stamp(file.fileno()), range(len(manifest.pieces))
                missing = await in_thread(
                    partial(self._missing, manifest, file.fileno(), pieces, fetch)
                )
            content.resumed = stamp, missing

    async def _locate(self, content: Content, fetch: FetchState) -> tuple[Manifest, list[bytes]]:
        try:
            return await self._searcher.locate(content.file, fetch.tally.waiting)
        except Unreachable:
            raise Unreachable("no member online shares it any more") from None

    def _quote(self, contents: list[Content], fetch: FetchState) -> Quote:
        lacking, into = [it for content in contents for it in content.lacking], fetch.layout.into
        for levels in {entry.levels for entry in lacking}:
            target.require_writable(fetch.layout.folder(levels))
        bought = [content.file for content in contents if not content.present]
        sizes, saved = [file.size for file in bought], sum(entry.file.size for entry in lacking)
        had = sum(unfinished.kept(self._downloads / file.id) for file in bought)
        held = max([*sizes, min(sum(sorted(sizes)[-AT_ONCE:]), TOGETHER)])
        spooled = min(held, max(TOGETHER, PARALLEL * self._piece_size))
        target.require(self._home, into, saved=saved, held=held, spooled=spooled, had=had)
        older = any(
            content.namesakes or fetch.local.begun_as(content.lacking[0].path[-1])
            for content in contents
            if content.file.price > 1 and not content.present
        )
        return Quote(len(lacking), saved, sum(file.price for file in bought), had > 0 or older)

    async def _obtain_all(self, contents: list[Content], fetch: FetchState) -> None:
        async def obtain(content: Content) -> None:
            try:
                await self._try(content, fetch)
            finally:
                _tell_saved(content, fetch)

        await Schedule(self._peer, self._searcher, fetch, obtain, self._stalls).run(contents)

    async def _try(self, content: Content, fetch: FetchState) -> None:
        """Fetch one file. If it is one of several, a failure is noted and the others go on."""
        if not fetch.several:
            await self._obtain(content, fetch)
            return
        file, retries = content.file, fetch.retries
        if not content.present:
            await retries.connected()
        away = retries.away(file)
        try:
            await self._obtain(content, fetch)
        except Unreachable as error:
            content.located = None
            retries.postpone(file, _names(content), error, away)
        except (BadInput, NotSaved) as error:
            retries.fail(file, _names(content), error)
        else:
            retries.settle(file)

    async def _obtain(self, content: Content, fetch: FetchState) -> None:
        file, folder = content.file, self._downloads / content.file.id
        async with self._turn_at(file.id, fetch.group):
            if content.lacking:  # another fetch may have saved it meanwhile
                await in_thread(partial(self._look_for, content, fetch))
            if content.present:
                fetch.group.expect(file.id, ())
                fetch.tally.update(file.id, Progress(file.size, file.size))
                await save_content(content, folder, fetch, None)
                if not _is_unsaved(folder):
                    shutil.rmtree(folder, ignore_errors=True)
                return
            with self._asking(file):
                async with self._naming_change(file):
                    manifest, providers = content.located or await self._locate(content, fetch)
            require_price(file, manifest)
            async with _in_turn(manifest, fetch):
                try:
                    async with self._naming_change(file):
                        modified = await self._buy(content, manifest, folder, providers, fetch)
                finally:
                    self._stalls.pop(file.id, None)
                await save_content(content, folder, fetch, modified)
                assert content.present
                fetch.local.add(content.present, manifest.size, manifest.pieces)
                shutil.rmtree(folder, ignore_errors=True)
            await self._remove_superseded(content, manifest, fetch)

    @asynccontextmanager
    async def _turn_at(self, file: str, group: RequestGroup) -> AsyncIterator[None]:
        """Wait until no other fetch is buying this file. Meanwhile, what holds it up holds us."""
        self._wanting.setdefault(file, []).append(group)
        cancelled = False
        try:
            async with self._locks.setdefault(file, asyncio.Lock()):
                yield
        except asyncio.CancelledError:
            cancelled = True  # the pieces are about to be counted by what they waited for
            raise
        finally:
            self._wanting[file].remove(group)
            if not self._wanting[file]:
                del self._wanting[file]
            if not cancelled:
                group.hold(file, None)

    def _note_hold(self, file: str, hold: Hold) -> None:
        for group in self._wanting[file]:
            group.hold(file, hold)

    async def _buy(
        self,
        content: Content,
        manifest: Manifest,
        folder: Path,
        providers: list[bytes],
        fetch: FetchState,
    ) -> int | None:
        """Download a file. Gives its modification time, if a sharer has told it by then.

        Only a file that is fetched on its own is asked about: a folder's listing has the times.
        """
        download = self._download(content, manifest, folder, providers, fetch)
        if all(entry.levels for entry in content.places):
            await download
            return None
        async with beside(folders.modified(self._searcher, content.file, providers[0])) as asking:
            await download
            return asking.result() if asking.done() else None

    async def _download(
        self,
        content: Content,
        manifest: Manifest,
        folder: Path,
        providers: list[bytes],
        fetch: FetchState,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        description = unfinished.Description(_names(content)[0], manifest.size, manifest.pieces)
        unfinished.describe(folder, description)
        path = folder / "file"
        # A file with a second hard link has been saved into the user's folder already. We must work
        # on a copy, or our writes would change the user's file too.
        if path.exists() and path.stat().st_nlink > 1:
            await in_thread(partial(shutil.copyfile, path, folder / "copy"))
            (folder / "copy").replace(path)
        with open_to_overwrite(path) as target:
            doubtful: Iterable[int] = range(len(manifest.pieces))
            if content.resumed and content.resumed[0] == _stamp(target):
                doubtful = content.resumed[1]  # the rest were hashed a moment ago
            stop = threading.Event()

            def gather() -> list[int]:
                missing = self._missing(manifest, target, doubtful, fetch)
                return fetch.local.fill(target, manifest, missing, list(content.namesakes), stop)

            missing = await in_thread(gather, stop.set)
            spooled = fetch.local.encrypted(manifest)
            download = Download(
                self._peer,
                self._searcher,
                manifest,
                folder,
                target,
                fetch.group,
                partial(self._note_hold, content.file.id),
                fetch.direct,
                elsewhere=(it for it in spooled if it[1].parent.name not in self._running()),
                gives_way=fetch.several,
                on_route=fetch.tally.note_route,
                find_change=partial(find_change, self._searcher, content.file),
            )
            file = content.file.id
            fetch.group.expect(file, missing)
            try:
                await download.run(missing, providers, partial(self._note_progress, file, fetch))
            finally:  # so that a later turn need not hash again what has come
                content.resumed = _stamp(target), list(fetch.group.open.get(file, ()))
            os.ftruncate(target, manifest.size)

    async def _remove_superseded(
        self, content: Content, manifest: Manifest, fetch: FetchState
    ) -> None:
        """Delete earlier downloads of this name, if the new file has all that they paid for."""
        wallet, network = self._peer.wallet, self._peer.post.network.id
        for older in fetch.local.begun_as(next(iter(content.places)).path[-1]):
            if older.name in fetch.contents or older.name in self._running():
                continue
            async with self._locks.setdefault(older.name, asyncio.Lock()):
                holds_more = await in_thread(partial(fetch.local.holds_more, older, manifest))
                if not (holds_more or unfinished.purchases(older, wallet, network)):
                    shutil.rmtree(older, ignore_errors=True)

    def _missing(
        self, manifest: Manifest, descriptor: int, among: Iterable[int], fetch: FetchState
    ) -> list[int]:
        present = os.fstat(descriptor).st_size
        return [
            index
            for index in among
            if min((index + 1) * self._piece_size, manifest.size) > present
            or fetch.local.digest(descriptor, index, manifest.size) != manifest.pieces[index]
        ]

    def _look_for(self, content: Content, fetch: FetchState) -> None:
        for entry in content.lacking:
            content.places[entry] = find_saved(content, entry, fetch)


@asynccontextmanager
async def _in_turn(manifest: Manifest, fetch: FetchState) -> AsyncIterator[None]:
    """Wait for any file being bought that has a piece in common with this one.

    That piece is then copied, and not bought twice.
    """
    file, over = manifest.id.hex(), asyncio.Event()
    before = [fetch.coming[digest] for digest in manifest.pieces if digest in fetch.coming]
    fetch.coming |= dict.fromkeys(manifest.pieces, (file, over))
    try:
        for other, done in before:
            fetch.behind[file] = other
            await done.wait()
        fetch.behind.pop(file, None)
        yield
    finally:
        fetch.behind.pop(file, None)
        over.set()


def _tell_saved(content: Content, fetch: FetchState) -> None:
    for entry, place in content.places.items():
        if place:
            fetch.follower.saved(entry, place)


def _names(content: Content) -> list[str]:
    return ["/".join(entry.path) for entry in content.lacking]


def _lacking_pieces(content: Content, group: RequestGroup) -> Iterable[int]:
    if content.present:
        return ()
    if content.resumed:
        return content.resumed[1]
    price = content.file.price
    return range(price if group.under_way + price <= MOST_OPEN else min(price, 1))


def _stamp(descriptor: int) -> tuple[int, ...]:
    """A value that changes when the file is written to or replaced."""
    status = os.fstat(descriptor)
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_unsaved(download: Path) -> bool:
    """Whether a download has a file that was never saved, and so may hold paid pieces.

    It is kept, since a fetch into another folder will want them.
    """
    return (file := download / "file").exists() and file.stat().st_nlink == 1
