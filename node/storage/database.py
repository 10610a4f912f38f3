"""One SQLite file of checksummed rows, with one synced commit for each turn of the event loop.

Writes wait in memory, where reads see them. On a slow disk a thread commits them, and those that
are made meanwhile share the next commit.
"""

import asyncio
import os
import shutil
import sqlite3
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice
from pathlib import Path, PurePath
from typing import Any, Generic, NamedTuple, TypeVar

from scripnet.node.errors import HomeError, WalletLost
from scripnet.node.tasks import QuietLog
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import decode, encode

Key = int | bytes
Row = tuple[bytes, int]  # a value and its checksum
Changes = dict[str, dict[Key, Row | None]]  # by table; None deletes
Waiter = Callable[[HomeError | None], None]

LAZY_DELAY = 1.0  # seconds that a lazy write waits at most for a commit
DISK_RETRY = 1.0  # seconds between attempts to write after a commit has failed
# Commits stay on the event loop while they take less than this many seconds. The limit is no lower
# because, on a busy machine, merely waiting for a core can take half of this time.
QUICK = 0.004

K = TypeVar("K", bound=Key)
V = TypeVar("V")

_PAGE = 32  # rows read at once; a result may be large
_CACHED = 512


def store(db: sqlite3.Connection, changes: Changes) -> float:
    """Commit all or none. Gives the seconds that the commit itself took."""
    try:
        db.execute("BEGIN IMMEDIATE")
        for table, rows in changes.items():
            for key, row in rows.items():
                if row is None:
                    db.execute(f"DELETE FROM {table} WHERE key = ?", (key,))
                else:
                    db.execute(f"REPLACE INTO {table} VALUES (?, ?, ?)", (key, *row))
        began = time.perf_counter()
        db.execute("COMMIT")
        return time.perf_counter() - began
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


class CommitThread:
    """Commits in a thread, on a connection of its own, so that the loop can go on reading."""

    def __init__(self, connect: Callable[[], sqlite3.Connection]) -> None:
        self._connect = connect
        self._db: sqlite3.Connection | None = None
        # Not the loop's own pool of threads, which service handlers may fill.
        self._thread: ThreadPoolExecutor | None = None
        self._usual = 0.0

    def is_needed(self) -> bool:
        return self._usual > QUICK

    def note(self, seconds: float) -> None:
        """Update the average commit time. Samples are capped, so one slow one counts little."""
        self._usual += (min(seconds, 4 * QUICK) - self._usual) / 8

    def begin(self, changes: Changes) -> Future[float]:
        self._thread = self._thread or ThreadPoolExecutor(1, "scripnet-wallet")
        try:
            return self._thread.submit(self._store, changes)
        except RuntimeError:  # the system cannot start another thread
            self._thread.shutdown(cancel_futures=True)
            self._thread = None
            raise

    def close(self) -> None:
        if self._thread:
            self._thread.shutdown()
        if self._db:
            self._db.close()

    def _store(self, changes: Changes) -> float:
        try:
            self._db = self._db or self._connect()
            return store(self._db, changes)
        except sqlite3.Error:
            # Try the next commit on the loop, in case only this thread's connection fails.
            self._usual = 0.0
            raise


class _Commit(NamedTuple):
    changes: Changes
    waiters: list[Waiter]
    outcome: Future[float]


class Database:
    def __init__(
        self, db: sqlite3.Connection, name: str, commit_thread: CommitThread | None = None
    ) -> None:
        self.db = db
        self.name = name
        self.on_rollback: Callable[[], None] = lambda: None
        # Waiters that are added while this number stays the same are called together.
        self.batch = 0
        self._commit_thread = commit_thread
        self._changes: Changes = {}
        self._waiters: list[Waiter] = []
        self._urgent = False
        self._under_way: _Commit | None = None
        self._soon: asyncio.Handle | None = None
        self._later: asyncio.Handle | None = None
        self._log = QuietLog()

    def read(self, table: str, key: Key) -> Row | None:
        for rows in reversed(self.unsaved(table)):
            if key in rows:
                return rows[key]
        query = f"SELECT value, crc FROM {table} WHERE key = ?"
        row: Row | None = self.db.execute(query, (key,)).fetchone()
        return row

    def unsaved(self, table: str) -> list[Mapping[Key, Row | None]]:
        """The changes to a table that may not be in the file yet, oldest first."""
        earlier = self._under_way.changes if self._under_way else {}
        return [changes[table] for changes in (earlier, self._changes) if table in changes]

    def write(self, table: str, key: Key, row: Row | None, lazy: bool = False) -> None:
        """A lazy write is one that a crash may lose; it rides along with the next commit."""
        self._changes.setdefault(table, {})[key] = row
        if not lazy:
            self._hurry()
        elif self._later is None:
            self._later = asyncio.get_running_loop().call_later(LAZY_DELAY, self._hurry)

    def after_commit(self, waiter: Waiter) -> None:
        """Call back once all written so far is on disk, or with the error that undid it."""
        self._waiters.append(waiter)
        self._schedule()

    def committed(self) -> asyncio.Future[HomeError | None]:
        future: asyncio.Future[HomeError | None] = asyncio.get_running_loop().create_future()
        self.after_commit(lambda error: None if future.done() else future.set_result(error))
        return future

    async def insist(self, writes: Callable[[], None]) -> None:
        """Repeat these writes until they commit, since a full disk may be freed."""
        while True:
            with suppress(HomeError):
                writes()
                if await self.committed() is None:
                    return
            await asyncio.sleep(DISK_RETRY)

    def commit(self) -> None:
        """Put everything on disk now, however long that holds the loop."""
        if self._under_way:
            self._finish_commit(self._under_way)
        changes, waiters = self._take_changes(), self._take_waiters()
        self._conclude(lambda: store(self.db, changes) if changes else None, waiters)

    def close(self) -> None:
        self.commit()
        if self._soon is not None:
            self._soon.cancel()
        if self._commit_thread:
            self._commit_thread.close()
        self.db.close()

    def _hurry(self) -> None:
        self._urgent = True
        self._schedule()

    def _schedule(self) -> None:
        if self._soon is None:
            self._soon = asyncio.get_running_loop().call_soon(self._end_of_turn)

    def _end_of_turn(self) -> None:
        self._soon = None
        if self._under_way:
            if not self._urgent:
                self._under_way.waiters.extend(self._take_waiters())
        elif not self._urgent:
            self._conclude(lambda: None, self._take_waiters())
        elif not (
            self._commit_thread
            and self._commit_thread.is_needed()
            and self._hand_to(self._commit_thread)
        ):
            self.commit()

    def _hand_to(self, commit_thread: CommitThread) -> bool:
        try:
            outcome = commit_thread.begin(self._changes)
        except RuntimeError:
            return False
        self._under_way = commit = _Commit(self._take_changes(), self._take_waiters(), outcome)
        loop = asyncio.get_running_loop()

        def wake(_: object) -> None:
            # The loop may be closed by now, and then `close` has already finished this commit.
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(self._finish_commit, commit)

        outcome.add_done_callback(wake)
        return True

    def _finish_commit(self, commit: _Commit) -> None:
        if commit is self._under_way:
            self._under_way = None
            self._conclude(commit.outcome.result, commit.waiters)
            if self._urgent:
                self._schedule()

    def _conclude(self, outcome: Callable[[], float | None], waiters: list[Waiter]) -> None:
        error = None
        try:
            if (seconds := outcome()) is not None and self._commit_thread:
                self._commit_thread.note(seconds)
        except Exception as cause:
            error = HomeError(f"cannot write {self.name}: {cause}")
            self._log.warn("%s", error)
            self._take_changes()  # later writes may rest on those that failed
            waiters = waiters + self._take_waiters()
            self.on_rollback()
        for waiter in waiters:
            waiter(error)

    def _take_changes(self) -> Changes:
        if self._later is not None:
            self._later.cancel()
        changes, self._changes, self._urgent, self._later = self._changes, {}, False, None
        return changes

    def _take_waiters(self) -> list[Waiter]:
        waiters, self._waiters = self._waiters, []
        self.batch += 1
        return waiters


class Table(Generic[K, V]):
    def __init__(self, database: Database, name: str, kind: type[V]) -> None:
        self.name = name
        self._database = database
        self._kind = kind

    def get(self, key: K) -> V | None:
        row = self._database.read(self.name, key)
        return None if row is None else self._unpack(key, *row)

    def items(self, after: K | None = None, limit: int | None = None) -> Iterator[tuple[K, V]]:
        """In the order of their keys."""
        return ((key, self._unpack(key, *row)) for key, row in islice(self._rows(after), limit))

    def put(self, key: K, value: V, lazy: bool = False) -> None:
        self._database.write(self.name, key, pack(key, value)[1:], lazy)

    def delete(self, key: K, lazy: bool = False) -> None:
        self._database.write(self.name, key, None, lazy)

    def clear(self) -> None:
        for key, _ in list(self._rows(None)):
            self.delete(key)

    def __len__(self) -> int:
        return sum(1 for _ in self._rows(None))

    def _rows(self, after: Any) -> Iterator[tuple[K, Row]]:
        """Read in pages, since an open cursor would hide later commits from the connection."""
        query = f"SELECT key, value, crc FROM {self.name} WHERE key > ? ORDER BY key LIMIT {_PAGE}"
        start = None if after is None else _rank(after)
        unsaved: dict[Any, Row | None] = {}
        for rows in self._database.unsaved(self.name):
            unsaved.update(rows)
        due = sorted((k for k in unsaved if start is None or _rank(k) > start), reverse=True)
        # SQLite sorts every blob after every number, so -1 comes before any key.
        last = -1 if after is None else after
        while True:
            saved = self._database.db.execute(query, (last,)).fetchall()
            page: dict[Any, Row | None] = {key: (value, crc) for key, value, crc in saved}
            more = len(saved) == _PAGE
            last = saved[-1][0] if more else None
            while due and not (more and _rank(due[-1]) > _rank(last)):
                key = due.pop()
                page[key] = unsaved[key]
            yield from ((key, row) for key in sorted(page, key=_rank) if (row := page[key]))
            if not more:
                return

    def _unpack(self, key: K, value: object, crc: int) -> V:
        if not isinstance(value, bytes) or crc != _checksum(key, value):
            raise WalletLost(f"{self._database.name} is damaged: a row of {self.name} has changed")
        return decode(value, self._kind)


class Mirrored(Table[K, V]):
    """A small table that every trade reads, so its rows are kept in memory too."""

    def load(self) -> None:
        self.rows: dict[K, V] = dict(super().items())

    def get(self, key: K) -> V | None:
        return self.rows.get(key)

    def put(self, key: K, value: V, lazy: bool = False) -> None:
        super().put(key, value, lazy)
        self.rows[key] = value

    def delete(self, key: K, lazy: bool = False) -> None:
        super().delete(key, lazy)
        self.rows.pop(key, None)

    def __len__(self) -> int:
        return len(self.rows)


class Cached(Table[K, V]):
    """A table that every trade reads but that may grow large, so it remembers its latest rows."""

    def load(self) -> None:
        self._latest: Cache[K, V | None] = Cache(_CACHED)

    def get(self, key: K) -> V | None:
        if key not in self._latest:
            self._latest[key] = super().get(key)
        return self._latest[key]

    def put(self, key: K, value: V, lazy: bool = False) -> None:
        super().put(key, value, lazy)
        self._latest[key] = value

    def delete(self, key: K, lazy: bool = False) -> None:
        super().delete(key, lazy)
        self._latest[key] = None


def pack(key: Key, value: object) -> tuple[Key, bytes, int]:
    data = encode(value)
    return key, data, _checksum(key, data)


def check_rows(db: sqlite3.Connection) -> None:
    """Find a changed row in any table, without knowing what the rows mean."""
    for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
        for key, value, crc in db.execute(f"SELECT key, value, crc FROM {name}"):
            if not isinstance(value, bytes) or crc != _checksum(key, value):
                raise sqlite3.DatabaseError(f"a row of {name} has changed")


def _checksum(key: Key, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(encode(key)))


def _rank(key: Any) -> tuple[bool, bool, Any]:
    """A sort key that matches SQLite's order. In a damaged table a key may have any type."""
    return isinstance(key, bytes), isinstance(key, str), key


def read_only_uri(file: PurePath) -> str:
    """SQLite refuses a host in a URI, so a network path's server goes into the path."""
    place = file.as_uri().removeprefix("file://")
    return f"file://{place if place.startswith('/') else '//' + place}?mode=ro"


@contextmanager
def reading(file: Path) -> Iterator[sqlite3.Connection]:
    """Open a database for reading.

    Even to read, SQLite creates a log and an index beside the file. If they are missing and the
    file or its folder is read-only, a temporary copy is read instead.
    """
    file = file.resolve()
    log, index = Path(f"{file}-wal"), Path(f"{file}-shm")

    def live() -> bool:
        return log.exists() and index.exists()

    with ExitStack() as stack:
        if not (live() or all(os.access(path, os.W_OK) for path in (file, file.parent))):
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="scripnet-")))
            for part in filter(Path.exists, (file, log)):
                shutil.copyfile(part, scratch / part.name)
            if not live():  # else its owner started a node meanwhile, and the copy may be torn
                file = scratch / file.name
        with closing(sqlite3.connect(read_only_uri(file), uri=True, isolation_level=None)) as db:
            yield db
