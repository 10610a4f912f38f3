"""Sells again the files that were fetched with `reshare`, each for as long as it stays as it came.

`HOME/reshared` is a log with a JSON record on each line, and the last for a place counts. One task
looks after all the files, so each costs only a line, a listing and a `stat` now and then.
"""

import asyncio
import os
import stat
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from scripnet.node.durability import write_atomically
from scripnet.node.errors import NotFound
from scripnet.node.files.share.index import Indexed, hash_file
from scripnet.node.files.share.listing import BATCH, RESCAN
from scripnet.node.files.share.scan import state_of
from scripnet.node.tasks import Signal, Tasks, in_thread, log
from scripnet.protocol import files

FILE = "reshared"
PACE = 200  # the most files a second that are looked at for changes
GONE = 1000  # the most missing files that are remembered, in case their drive comes back


class Resold(msgspec.Struct, frozen=True):
    place: bytes
    name: str  # what it is listed as: its own name, or its path in the folder that was fetched
    id: bytes
    hashed: Indexed | None = None

    @property
    def path(self) -> Path:
        return Path(os.fsdecode(self.place))


def _read(home: Path) -> tuple[dict[bytes, Resold], int]:
    """The records by place, and the number of lines. A damaged line is passed over."""
    found, lines, decoder = {}, [], msgspec.json.Decoder(Resold)
    with suppress(FileNotFoundError):
        lines = (home / FILE).read_bytes().splitlines()
    for line in lines:
        with suppress(msgspec.DecodeError, UnicodeError):
            if b"\0" not in (it := decoder.decode(line)).place:
                found[it.place] = it
    return found, len(lines)


def _lines(records: Iterable[Resold]) -> bytes:
    # The newline comes first, so that a line which a crash cut short does not spoil the next.
    return b"".join(b"\n" + msgspec.json.encode(it) for it in records)


def listed(home: Path) -> list[Resold]:
    """The files that a node on this home would sell again, as far as their sizes and times tell."""

    def is_there(it: Resold) -> bool:
        try:
            size, stamp = state_of(it.path.lstat())
        except OSError:
            return False
        return not it.hashed or (size, stamp[0]) == (it.hashed.size, it.hashed.stamp[0])

    return sorted(filter(is_there, _read(home)[0].values()), key=lambda it: it.place)


def forget(home: Path, paths: Sequence[Path] | None) -> list[Resold]:
    """Take out the files at or under these paths, or all if None. A bad path takes out none."""
    records = _read(home)[0]
    chosen = dict(records) if paths is None else {}
    for path in paths or ():
        root = os.fsencode(path.resolve()).rstrip(b"/") + b"/"
        if not (under := {at: it for at, it in records.items() if (at + b"/").startswith(root)}):
            raise NotFound(f"nothing at {path} is reshared. `scripnet status` lists what is")
        chosen |= under
    if chosen:
        write_atomically(home / FILE, _lines(it for at, it in records.items() if at not in chosen))
    return list(chosen.values())


class Resale:
    """`on_change(file, listed)` hears as each file, with its hashes, is listed or withdrawn."""

    def __init__(
        self, home: Path, piece_size: int, tasks: Tasks, on_change: Callable[[Resold, bool], None]
    ) -> None:
        self.listed: dict[bytes, Resold] = {}
        self._home, self._piece_size, self._tasks = home, piece_size, tasks
        self._on_change = on_change
        self._records: dict[bytes, Resold] = {}
        self._logged = 0
        try:
            self._records, self._logged = _read(home)
        except OSError as error:
            log.warning("what was reshared before is not sold: %s", error)
        self._due = dict.fromkeys(self._records)
        self._gone: dict[bytes, None] = {}  # the oldest first
        self._unhashed: set[bytes] = set()  # of the files that were added in this run
        self._changed, self._stop = Signal(), threading.Event()
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        if self._records and not self._task:
            self._task = self._tasks.spawn(self._follow())

    def close(self) -> None:
        self._stop.set()
        self._changed.fire()

    def add(self, path: Path, name: str, content: bytes) -> bytes:
        """Gives the file's place, for `settled`."""
        place = os.fsencode(path.parent.resolve() / path.name)
        if not (old := self._records.get(place)) or (old.name, old.id) != (name, content):
            self._list(place, None)
            self._keep(Resold(place, name, content))
        if place not in self.listed:
            self._gone.pop(place, None)
            self._unhashed.add(place)
        self.notice([place])
        self.start()
        return place

    def note_new(self, path: Path) -> None:
        """A file that was fetched without `reshare` is not a missing one that has come back."""
        if self._gone and os.fsencode(path.parent.resolve() / path.name) in self._gone:
            with suppress(NotFound):
                self.forget([path])

    async def settled(self, places: set[bytes]) -> None:
        """Wait until these files have been hashed, and are listed if they can be."""
        while not (self._stop.is_set() or self._unhashed.isdisjoint(places)):
            await self._changed.wait()

    def forget(self, paths: Sequence[Path] | None) -> list[Resold]:
        for it in (chosen := forget(self._home, paths)):
            self._drop(it.place)
        return chosen

    def open(self, place: bytes) -> int:
        descriptor = os.open(place, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise PermissionError("it is not a regular file")
        return descriptor

    def notice(self, places: list[bytes]) -> None:
        self._due.update(dict.fromkeys(places))
        self._changed.fire()

    def doubt(self, entry: Indexed) -> None:
        """Hash a file again: its bytes differ from what was hashed, whatever its stamp says."""
        if it := self.listed.get(entry.path):
            self._list(it.place, None)
            self._records[it.place] = Resold(it.place, it.name, it.id)
            self.notice([it.place])

    async def _follow(self) -> None:
        clock = asyncio.get_running_loop().time
        swept = clock()
        while not self._stop.is_set():
            pause = max(RESCAN, len(self._records) / PACE)
            await self._changed.until(lambda: self._due, swept + pause - clock())
            due, self._due = self._due, {}
            if not due or clock() >= swept + pause:
                due, swept = dict.fromkeys(self._records), clock()
            if records := [self._records[at] for at in due if at in self._records]:
                await self._check(records)

    async def _check(self, records: list[Resold]) -> None:
        looked = await in_thread(partial(self._look, records), self._stop.set)
        for count, (it, now) in enumerate(zip(records, looked, strict=True), 1):
            if count % BATCH == 0:
                await asyncio.sleep(0)
            if self._stop.is_set() or self._records.get(it.place) is not it:
                continue
            self._unhashed.discard(it.place)
            if now is None:
                self._list(it.place, None)
                self._gone[it.place] = None
            elif now.id != it.id:  # it is the user's own file now
                self._drop(it.place)
            else:
                if now is not it.hashed:
                    self._keep(Resold(it.place, it.name, it.id, now))
                self._gone.pop(it.place, None)
                self._list(it.place, self._records[it.place])
        for place in list(self._gone)[:-GONE]:
            self._drop(place)
        self._changed.fire()

    def _look(self, records: list[Resold]) -> list[Indexed | None]:
        def look(it: Resold) -> Indexed | None:
            with suppress(OSError):
                state, known = state_of(os.lstat(it.place)), it.hashed
                if known and state == (known.size, known.stamp):
                    sound = (it.place, it.id) == (known.path, known.id)
                    if it.place in self.listed or (
                        sound and files.content_id(known.size, known.pieces) == it.id
                    ):
                        return known
                return hash_file(self.open(it.place), it.place, self._piece_size, self._stop)
            return None

        return [None if self._stop.is_set() else look(it) for it in records]

    def _list(self, place: bytes, new: Resold | None) -> None:
        if self.listed.get(place) is not new:
            if old := self.listed.pop(place, None):
                self._on_change(old, False)
            if new:
                self.listed[place] = new
                self._on_change(new, True)

    def _drop(self, place: bytes) -> None:
        self._list(place, None)
        self._records.pop(place, None)
        self._gone.pop(place, None)
        self._unhashed.discard(place)
        self._changed.fire()

    def _keep(self, record: Resold) -> None:
        self._records[record.place] = record
        self._logged += 1
        try:
            if self._logged > 3 * len(self._records) + 100:
                write_atomically(self._home / FILE, _lines(self._records.values()))
                self._logged = len(self._records)
            else:
                with open(self._home / FILE, "ab", opener=partial(os.open, mode=0o600)) as file:
                    file.write(_lines([record]))
        except OSError as error:
            log.warning("a reshared file is sold only until the node stops: %s", error)
