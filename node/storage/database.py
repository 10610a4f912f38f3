"""Typed tables in one SQLite file, with one synced commit for all writes of a loop turn."""

import asyncio
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Generic, TypeVar

from scripnet.node.errors import HomeError, WalletLost
from scripnet.node.tasks import QuietLog
from scripnet.protocol.encoding import decode, encode

K = TypeVar("K", bound=int | bytes)
V = TypeVar("V")
Waiter = Callable[[HomeError | None], None]

LAZY_DELAY = 1.0
DISK_RETRY = 1.0


class Database:
    def __init__(self, db: sqlite3.Connection, name: str) -> None:
        self.db = db
        self.name = name
        self.on_rollback: Callable[[], None] = lambda: None
        self._urgent = False
        self._waiters: list[Waiter] = []
        self._soon: asyncio.Handle | None = None
        self._later: asyncio.Handle | None = None
        self._log = QuietLog()

    def write(self, sql: str, values: tuple[object, ...], lazy: bool) -> None:
        """A lazy write is one that a crash may lose; it rides along with the next commit."""
        try:
            if not self.db.in_transaction:
                self.db.execute("BEGIN IMMEDIATE")
            self.db.execute(sql, values)
        except sqlite3.Error as cause:
            raise self._fail(cause) from cause
        if not lazy:
            self._urgent = True
            self._schedule()
        elif self._later is None:
            self._later = asyncio.get_running_loop().call_later(LAZY_DELAY, self.commit)

    def after_commit(self, waiter: Waiter) -> None:
        """Call back once all written so far is on disk, or with the error that undid it."""
        self._waiters.append(waiter)
        self._schedule()

    def committed(self) -> asyncio.Future[HomeError | None]:
        future: asyncio.Future[HomeError | None] = asyncio.get_running_loop().create_future()
        self.after_commit(lambda error: None if future.done() else future.set_result(error))
        return future

    async def insist(self, writes: Callable[[], None]) -> None:
        """Make these writes until they commit: a full disk may be freed."""
        while True:
            with suppress(HomeError):
                writes()
                if await self.committed() is None:
                    return
            await asyncio.sleep(DISK_RETRY)

    def commit(self) -> None:
        if self._later is not None:
            self._later.cancel()
            self._later = None
        try:
            if self.db.in_transaction:
                self.db.execute("COMMIT")
        except sqlite3.Error as cause:
            self._fail(cause)
        else:
            self._tell(None)

    def close(self) -> None:
        self.commit()
        if self._soon is not None:
            self._soon.cancel()
        self.db.close()

    def _schedule(self) -> None:
        if self._soon is None:
            self._soon = asyncio.get_running_loop().call_soon(self._end_of_turn)

    def _end_of_turn(self) -> None:
        self._soon = None
        if self._urgent:
            self.commit()
        else:
            self._tell(None)

    def _fail(self, cause: sqlite3.Error) -> HomeError:
        error = HomeError(f"cannot write {self.name}: {cause}")
        self._log.warn("%s", error)
        if self.db.in_transaction:
            self.db.execute("ROLLBACK")
        self.on_rollback()
        self._tell(error)
        return error

    def _tell(self, error: HomeError | None) -> None:
        self._urgent = False
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            waiter(error)


class Table(Generic[K, V]):
    """Rows carry a checksum, since SQLite does not notice a changed byte inside a value."""

    def __init__(self, database: Database, name: str, kind: type[V]) -> None:
        self.name = name
        self._database = database
        self._kind = kind

    def get(self, key: K) -> V | None:
        query = f"SELECT value, crc FROM {self.name} WHERE key = ?"
        row = self._database.db.execute(query, (key,)).fetchone()
        return None if row is None else self._unpack(key, *row)

    def items(self, after: K | None = None, limit: int = -1) -> Iterator[tuple[K, V]]:
        query = f"SELECT key, value, crc FROM {self.name} WHERE key > ? ORDER BY key LIMIT ?"
        # SQLite sorts every blob after every number, so -1 comes before any key.
        for key, *row in self._database.db.execute(query, (-1 if after is None else after, limit)):
            yield key, self._unpack(key, *row)

    def put(self, key: K, value: V, lazy: bool = False) -> None:
        self._database.write(f"REPLACE INTO {self.name} VALUES (?, ?, ?)", pack(key, value), lazy)

    def delete(self, key: K, lazy: bool = False) -> None:
        self._database.write(f"DELETE FROM {self.name} WHERE key = ?", (key,), lazy)

    def __len__(self) -> int:
        return int(self._database.db.execute(f"SELECT count(*) FROM {self.name}").fetchone()[0])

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


def pack(key: int | bytes, value: object) -> tuple[int | bytes, bytes, int]:
    data = encode(value)
    return key, data, _checksum(key, data)


def check_rows(db: sqlite3.Connection) -> None:
    """Find a changed row in any table, without knowing what the rows mean."""
    for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
        for key, value, crc in db.execute(f"SELECT key, value, crc FROM {name}"):
            if not isinstance(value, bytes) or crc != _checksum(key, value):
                raise sqlite3.DatabaseError(f"a row of {name} has changed")


def _checksum(key: int | bytes, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(encode(key)))
