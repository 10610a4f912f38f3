"""From names, ids and folders to files in the user's folder.

A download lives in `downloads/<id>/` in the home until it is whole. What it has is found again by
hashing, and what it has paid for is in the wallet, so there is no third record to go wrong.
"""

import asyncio
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.files.fetching import disk_space, folders, saving
from scripnet.node.files.fetching.download import PARALLEL, Download
from scripnet.node.files.fetching.folders import Entry
from scripnet.node.files.fetching.searching import Manifest, Searcher, SharedFile, quoted
from scripnet.node.files.offsets import frame_digests
from scripnet.node.files.progress import Progress, Tally
from scripnet.node.files.queries import Query
from scripnet.node.messaging.open_requests import RequestGroup
from scripnet.node.peer import Peer
from scripnet.node.tasks import all_of, beside, end, in_thread
from scripnet.protocol import files
from scripnet.protocol.errors import BadInput, ScripnetError

AT_ONCE = 4  # files
TOGETHER = 64 << 20  # bytes in them; a larger file fills the line by itself
MOST_OPEN = 250_000  # pieces; past these a file is one request until it starts, as sizes may lie


@dataclass(frozen=True)
class Quote:
    """What is left to fetch, once the files that are there already are left out."""

    files: int
    size: int
    price: int
    resumed: bool  # an earlier try may have paid some of the price


@dataclass(frozen=True)
class Fetched:
    """A file or a folder."""

    path: Path
    size: int
    files: int


@dataclass
class _Content:
    """Bought once, however many of the entries hold it."""

    file: SharedFile
    located: tuple[Manifest, list[bytes]] | None = None
    places: dict[Entry, Path | None] = field(default_factory=dict)
    # Of an earlier try's download: the stamp of its file, and the pieces that it lacked then.
    resumed: tuple[tuple[int, ...], list[int]] | None = None

    @property
    def lacking(self) -> list[Entry]:
        return [entry for entry, place in self.places.items() if place is None]

    @property
    def present(self) -> Path | None:
        return next(filter(None, self.places.values()), None)


@dataclass
class _Fetch:
    """One fetch, as far as it has got."""

    into: Path
    tally: Tally
    group: RequestGroup
    direct: bool  # whether sharers that listen may be dialed
    contents: dict[str, _Content] = field(default_factory=dict)
    not_found: dict[int, NotFound] = field(default_factory=dict)  # by position in the list


class Fetcher:
    def __init__(self, peer: Peer, searcher: Searcher, home: Path) -> None:
        self._peer = peer
        self._searcher = searcher
        self._home, self._downloads = home, home / "downloads"
        self._piece_size = peer.post.network.charter.bytes_per_token
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def fetch(
        self,
        wanted: Sequence[str | SharedFile],
        into: Path,
        tally: Tally,
        group: RequestGroup,
        quote: Callable[[Quote], None],
        direct: bool,
    ) -> list[Fetched]:
        fetch = _Fetch(into, tally, group, direct)
        try:
            for note in self._downloads.glob(f"*/{saving.NOTE}"):
                if note.parent.name not in self._locks:
                    saving.clear(note)
            chosen = await all_of((self._choose(fetch, *it) for it in enumerate(wanted)), AT_ONCE)
            if fetch.not_found:
                raise fetch.not_found[min(fetch.not_found)]
            contents = {it.file.id: fetch.contents[it.file.id] for each in chosen for it in each}
            for item in group.open.keys() - contents.keys():
                group.expect(item, ())  # before a renewal, a name stood for another file
            disk_space.prepare(into)
            quote(self._quote(list(contents.values()), into))
            tally.expect(sum(content.file.size for content in contents.values()))
            await self._obtain_all(list(contents.values()), fetch)
        except OSError as error:
            raise ScripnetError(f"cannot save into {into}: {error}. {tally.advice()}") from None
        fetched = []
        for entries in chosen:
            first, size = entries[0], sum(entry.file.size for entry in entries)
            place = None if first.levels else contents[first.file.id].places[first]
            fetched.append(
                Fetched(place or saving.subfolder(into, first.levels[:1]), size, len(entries))
            )
        return fetched

    async def _choose(self, fetch: _Fetch, position: int, wanted: str | SharedFile) -> list[Entry]:
        """Find what a name stands for. Its one request then gives way to the pieces it lacks."""
        try:
            entries = await self._look_widely(wanted, fetch)
        except NotFound as error:  # the other names are still looked up, so that theirs count too
            fetch.not_found[position] = error
            return []
        for entry in entries:
            place = await in_thread(partial(self._find, entry, fetch.into))
            fetch.contents.setdefault(entry.file.id, _Content(entry.file)).places[entry] = place
        named = [fetch.contents[id_] for id_ in dict.fromkeys(it.file.id for it in entries)]
        for content in named:
            await self._inspect_download(content, fetch.tally)
        for content in named:
            fetch.group.expect(content.file.id, _lacking_pieces(content, fetch.group))
        fetch.group.expect(position, ())
        return entries

    async def _inspect_download(self, content: _Content, tally: Tally) -> None:
        """See which pieces an earlier try left, since this fetch does not ask for those."""
        path = self._downloads / content.file.id / "file"
        if content.present or not path.exists():
            return
        # Another fetch may finish and remove the file, and a sharer may not describe it.
        with suppress(FileNotFoundError, Unreachable):
            located = content.located or await self._searcher.locate(content.file, tally.waiting)
            with path.open("rb") as file:
                stamp, pieces = _stamp(file.fileno()), range(len(located[0].pieces))
                missing = await in_thread(partial(self._missing, located[0], file.fileno(), pieces))
            content.resumed = stamp, missing

    async def _look_widely(self, wanted: str | SharedFile, fetch: _Fetch) -> list[Entry]:
        try:
            return await self._look_up(wanted, fetch.contents, fetch.tally)
        except NotFound:
            if not await self._searcher.look_further():
                raise
        return await self._look_up(wanted, fetch.contents, fetch.tally)

    async def _look_up(
        self, wanted: str | SharedFile, contents: dict[str, _Content], tally: Tally
    ) -> list[Entry]:
        if isinstance(wanted, SharedFile):
            listed, widely = [wanted], False
        elif wanted.endswith("/"):
            return await folders.resolve(self._searcher, wanted, tally.waiting)
        else:
            listed = await self._searcher.resolve(wanted, tally.waiting)
            # Others may have it under other names, and can each send a piece.
            widely = listed[0].price > 1 and not Query(wanted).id
        file = replace(listed[0], providers=tuple(who for it in listed for who in it.providers))
        located = await self._searcher.locate(file, tally.waiting, widely)
        if isinstance(wanted, SharedFile):
            _require_price(wanted, located[0])
        file = replace(file, size=located[0].size, price=len(located[0].pieces))
        content = contents.setdefault(file.id, _Content(file))
        content.file, content.located = file, located
        return [Entry(file)]

    def _quote(self, contents: list[_Content], into: Path) -> Quote:
        lacking = [entry for content in contents for entry in content.lacking]
        for levels in {entry.levels for entry in lacking}:
            disk_space.require_writable(saving.subfolder(into, levels))
        bought = [content.file for content in contents if not content.present]
        sizes, saved = [file.size for file in bought], sum(entry.file.size for entry in lacking)
        had = sum(disk_space.taken(self._downloads / file.id) for file in bought)
        held = max([*sizes, min(sum(sorted(sizes)[-AT_ONCE:]), TOGETHER)])
        spooled = min(held, max(TOGETHER, PARALLEL * self._piece_size))
        disk_space.require(self._home, into, saved=saved, held=held, spooled=spooled, had=had)
        return Quote(len(lacking), saved, sum(file.price for file in bought), had > 0)

    async def _obtain_all(self, contents: list[_Content], fetch: _Fetch) -> None:
        running: dict[asyncio.Task[None], SharedFile] = {}

        async def one_ends() -> None:
            await asyncio.wait(running, return_when="FIRST_COMPLETED")
            for task in [task for task in running if task.done()]:
                del running[task]
                task.result()

        try:
            for content in contents:
                while running and not self._go_together([*running.values(), content.file]):
                    await one_ends()
                running[asyncio.create_task(self._obtain(content, fetch))] = content.file
            while running:
                await one_ends()
        finally:
            if not self._peer.keeper.holding:  # no download may be running to say so
                fetch.group.queue_waits_for("no_token")
            await end(running)

    def _go_together(self, group: list[SharedFile]) -> bool:
        """Tokens that are too few for all go to one file, so that it at least is finished."""
        return (
            len(group) <= AT_ONCE
            and sum(file.size for file in group) <= TOGETHER
            and sum(file.price for file in group) <= self._peer.keeper.holding
        )

    async def _obtain(self, content: _Content, fetch: _Fetch) -> None:
        file, folder, into = content.file, self._downloads / content.file.id, fetch.into
        async with self._locks.setdefault(file.id, asyncio.Lock()):
            if content.lacking:  # another fetch may have saved it meanwhile
                await in_thread(partial(self._look_for, content, into))
            modified = None
            if bought := not content.present:
                modified = await self._buy(content, folder, fetch)
            else:
                fetch.group.expect(file.id, ())
                fetch.tally.update(file.id, Progress(file.size, file.size))
            if content.lacking:
                await in_thread(partial(self._save, content, folder, into, modified))
            if bought or not _is_unsaved(folder):
                shutil.rmtree(folder, ignore_errors=True)

    async def _buy(self, content: _Content, folder: Path, fetch: _Fetch) -> int | None:
        """Gives a single file's modification time, if a sharer told it in the meantime."""
        file, tally = content.file, fetch.tally
        manifest, providers = content.located or await self._searcher.locate(file, tally.waiting)
        _require_price(file, manifest)
        download = self._download(content, manifest, folder, providers, fetch)
        if not content.located:
            await download
            return None
        async with beside(folders.modified(self._searcher, file, providers[0])) as asking:
            await download
            return asking.result() if asking.done() else None

    def _save(self, content: _Content, folder: Path, into: Path, modified: int | None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for entry in content.lacking:
            (parent := saving.subfolder(into, entry.levels)).mkdir(parents=True, exist_ok=True)
            how = parent, entry.file.name, modified if entry.modified is None else entry.modified
            # Twins are copied, or editing one would change the other.
            place = (
                self._find(entry, into) if content.present else saving.link(folder / "file", *how)
            )
            source = content.present or folder / "file"
            content.places[entry] = place or saving.copy(source, *how, folder / saving.NOTE)

    async def _download(
        self,
        content: _Content,
        manifest: Manifest,
        folder: Path,
        providers: list[bytes],
        fetch: _Fetch,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / "file"
        if path.exists() and path.stat().st_nlink > 1:  # saved once already: that one is the user's
            await in_thread(partial(shutil.copyfile, path, folder / "copy"))
            (folder / "copy").replace(path)
        target = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        try:
            doubtful: Iterable[int] = range(len(manifest.pieces))
            if content.resumed and content.resumed[0] == _stamp(target):
                doubtful = content.resumed[1]  # the rest were hashed a moment ago
            missing = await in_thread(partial(self._missing, manifest, target, doubtful))
            download = Download(
                self._peer, self._searcher, manifest, folder, target, fetch.group, fetch.direct
            )
            await download.run(missing, providers, partial(fetch.tally.update, content.file.id))
            os.ftruncate(target, manifest.size)
        finally:
            os.close(target)

    def _missing(self, manifest: Manifest, descriptor: int, among: Iterable[int]) -> list[int]:
        present = os.fstat(descriptor).st_size
        return [
            index
            for index in among
            if min((index + 1) * self._piece_size, manifest.size) > present
            or self._digest(descriptor, index, manifest.size) != manifest.pieces[index]
        ]

    def _digest(self, descriptor: int, index: int, size: int) -> bytes:
        start = index * self._piece_size
        length = min(self._piece_size, size - start)
        return files.piece_digest(frame_digests(descriptor, start, length))

    def _look_for(self, content: _Content, into: Path) -> None:
        for entry in content.lacking:
            content.places[entry] = self._find(entry, into)

    def _find(self, entry: Entry, into: Path) -> Path | None:
        """Where the entry has been saved already, if it has."""
        size = entry.file.size
        for place in saving.places(saving.subfolder(into, entry.levels), entry.file.name):
            if not os.path.lexists(place):
                break
            plain = place.is_file() and not place.is_symlink()
            if plain and place.stat().st_size == size and os.access(place, os.R_OK):
                with place.open("rb") as file:
                    pieces = [self._digest(file.fileno(), n, size) for n in range(entry.file.price)]
                if files.content_id(size, pieces).hex() == entry.file.id:
                    return place
        return None


def _lacking_pieces(content: _Content, group: RequestGroup) -> Iterable[int]:
    if content.present:
        return ()
    if content.resumed:
        return content.resumed[1]
    price = content.file.price
    return range(price if group.under_way + price <= MOST_OPEN else min(price, 1))


def _stamp(descriptor: int) -> tuple[int, ...]:
    """It changes when the file is written to or replaced."""
    status = os.fstat(descriptor)
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_unsaved(download: Path) -> bool:
    """Whether it may hold something paid for, which a fetch into another folder will want."""
    return (file := download / "file").exists() and file.stat().st_nlink == 1


def _require_price(file: SharedFile, manifest: Manifest) -> None:
    if len(manifest.pieces) > file.price:
        raise BadInput(
            f"{quoted(file.name)} costs {len(manifest.pieces):,} tokens, not the {file.price:,} "
            f"listed, and was not bought. To buy it anyway, fetch the id {file.id}"
        )
