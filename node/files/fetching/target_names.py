"""Where in the user's folder each fetched file goes, given the names that a stranger chose."""

import itertools
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from scripnet.protocol.names import folded, is_harmful, is_reserved

NAME_BYTES = 255
_WINDOWS_FORBIDS = '<>:"|?*\\'
_OPTION = re.compile(r"--?([A-Za-z]|$)")  # what a command would obey if a shell's * gave it


def safe_name(claimed: str, windows: bool = False) -> str:
    """One visible level. With `windows` it is also legal there, and on FAT drives."""
    name = "".join("_" if is_harmful(c) else c for c in claimed.rpartition("/")[2]).lstrip(".")
    if windows:
        name = "".join("_" if c in _WINDOWS_FORBIDS else c for c in name).rstrip(". ")
    if _OPTION.match(name) or (windows and is_reserved(name)):
        name = "_" + name
    return _numbered(name or "file", 1)


class TargetNames:
    """The places of one fetch's files. None is given a name that another of them was sent with."""

    def __init__(self, into: Path) -> None:
        self.into = into
        # The name, as it was sent, for which each local name is kept. The keys are the levels
        # above it and the local name, all folded, since the disk may ignore case and normal form.
        self._owners: dict[tuple[str, ...], str] = {}

    def reserve(self, paths: Iterable[Sequence[str]]) -> None:
        """Names that arrive unchanged come first, and the others take what is left."""
        changed = set()
        for path in paths:
            for depth, sent in enumerate(path):
                if self._safe(sent) == sent:
                    self._owners[_key(path[:depth], sent)] = sent
                else:
                    changed.add((tuple(path[:depth]), sent))
        for above, sent in sorted(changed):
            self._owners[_key(above, next(self._names(above, sent)))] = sent

    def folder(self, levels: Sequence[str]) -> Path:
        """Where these levels are, or would be made. A link or a file in the way is passed over."""
        folder = self.into
        for depth, level in enumerate(levels):
            folder = next(
                place
                for place in self._places(folder, levels[:depth], level)
                if not os.path.lexists(place) or (place.is_dir() and not place.is_symlink())
            )
        return folder

    def places(self, path: Sequence[str]) -> Iterator[Path]:
        """`a.txt`, `a (2).txt`, `a (3).txt`... of which a file takes the first that is free."""
        return self._places(self.folder(path[:-1]), path[:-1], path[-1])

    def _places(self, folder: Path, above: Sequence[str], sent: str) -> Iterator[Path]:
        """In UTF-8 whatever the locale, as sharers read names."""
        return (folder / os.fsdecode(name.encode()) for name in self._names(above, sent))

    def _names(self, above: Sequence[str], sent: str) -> Iterator[str]:
        safe = self._safe(sent)
        for number in itertools.count(1):
            name = _numbered(safe, number)
            if name == sent or self._owners.get(_key(above, name), sent) == sent:
                yield name

    def _safe(self, sent: str) -> str:
        free, strict = safe_name(sent), safe_name(sent, windows=True)
        return strict if free != strict and self._has_windows_rules else free

    @cached_property
    def _has_windows_rules(self) -> bool:
        """A FAT drive has them on any system, and only trying such a name tells."""
        if os.name == "nt":
            return True
        with suppress(OSError):
            there = next(each for each in (self.into, *self.into.parents) if each.is_dir())
            (trial := there / f".scripnet-{secrets.token_hex(8)}{_WINDOWS_FORBIDS}").touch()
            trial.unlink()
            return False
        return True


def _key(above: Sequence[str], name: str) -> tuple[str, ...]:
    return tuple(map(folded, (*above, name)))


def _numbered(name: str, number: int) -> str:
    """The stem is cut if the whole would be too long."""
    suffix = name[dot:] if (dot := name.rfind(".")) > 0 and len(name[dot:].encode()) <= 16 else ""
    tail = f" ({number})" * (number > 1) + suffix
    stem = name.removesuffix(suffix).encode()[: NAME_BYTES - len(tail.encode())]
    return stem.decode(errors="ignore") + tail
