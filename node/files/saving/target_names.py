"""Where in the user's folder each fetched file goes, given the names that a stranger chose."""

import itertools
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from scripnet.protocol.file_and_member_name_rules import folded, is_harmful, is_reserved

NAME_BYTES = 255
_WINDOWS_FORBIDS = '<>:"|?*\\'
# A command would take such a name for an option, if a shell's * expanded to it.
_OPTION = re.compile(r"--?([A-Za-z]|$)")


def safe_name(claimed: str, windows: bool = False) -> str:
    """The last part of a sharer's path, as a name that is neither hidden nor harmful.

    With `windows` it is also legal on Windows, and on FAT drives.
    """
    name = "".join("_" if is_harmful(c) else c for c in claimed.rpartition("/")[2]).lstrip(".")
    if windows:
        name = "".join("_" if c in _WINDOWS_FORBIDS else c for c in name).rstrip(". ")
    if _OPTION.match(name) or (windows and is_reserved(name)):
        name = "_" + name
    return _numbered(name or "file", 1)


class TargetNames:
    """Chooses the paths for one fetch's files.

    A file that must be renamed never takes a name that another file of the fetch came with.
    """

    def __init__(self, into: Path) -> None:
        self.into = into
        # The reserved local names. Each maps to the name that it is reserved for, as the sharer
        # sent it. A key is the names of the folders above, as sent, followed by the local name. All
        # its parts are folded, since the disk may ignore case and Unicode normal form.
        self._owners: dict[tuple[str, ...], str] = {}

    def reserve(self, paths: Iterable[Sequence[str]]) -> None:
        """Reserve a local name for each path. Names that need no change get first choice."""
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
        """The paths that a name may take. Names are UTF-8 in any locale, as sharers read them."""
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
        """Whether the target refuses the names that Windows does.

        A FAT drive does so on any system, and the only way to know is to try such a name.
        """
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
    """The name with ` (number)` before its suffix, from 2 on. The stem is cut to make it fit."""
    suffix = name[dot:] if (dot := name.rfind(".")) > 0 and len(name[dot:].encode()) <= 16 else ""
    tail = f" ({number})" * (number > 1) + suffix
    stem = name.removesuffix(suffix).encode()[: NAME_BYTES - len(tail.encode())]
    return stem.decode(errors="ignore") + tail
