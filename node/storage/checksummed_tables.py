"""Typed rows in a database. Each has a checksum: SQLite does not notice a change inside a value."""

import sqlite3
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any, Generic, TypeVar

from scripnet.node.errors import WalletLost
from scripnet.node.storage.sqlite_batched_commits import Database, Key, Row
from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.encoding import decode, encode

K = TypeVar("K", bound=Key)
V = TypeVar("V")

_PAGE = 32  # rows read at once; a result may be large
_CACHED = 512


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
