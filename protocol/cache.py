"""A dictionary that cannot grow past a stated size."""

from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Cache(dict[K, V]):
    """Forgets what was written longest ago."""

    def __init__(self, limit: int) -> None:
        self._limit = limit

    def __setitem__(self, key: K, value: V) -> None:
        self.pop(key, None)
        if len(self) >= self._limit:
            del self[next(iter(self))]
        super().__setitem__(key, value)
