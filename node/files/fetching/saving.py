"""Putting a fetched file in the user's folder, under a name that a stranger chose."""

import itertools
import os
import re
import secrets
import shutil
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from scripnet.protocol.names import is_harmful, is_reserved

NAME_BYTES = 240  # of the usual 255, which leaves room for " (2)"
NOTE = "copying"  # in a download's folder: the path of a copy that is not whole yet
_DRAFT = re.compile(r"\.scripnet-[0-9a-f]{16}\.part")
_renaming = threading.Lock()


def safe_name(claimed: str) -> str:
    """One level, visible, and legal on Linux, macOS and Windows."""
    name = re.split(r"[/\\]", claimed)[-1]
    name = "".join("_" if is_harmful(c) or c in '<>:"|?*' else c for c in name)
    name = name.lstrip(". -").rstrip(". ") or "file"
    if is_reserved(name):
        name = "_" + name
    stem, suffix = _split(name)
    return stem.encode()[: NAME_BYTES - len(suffix.encode())].decode(errors="ignore") + suffix


def places(folder: Path, claimed: str) -> Iterator[Path]:
    """`a.txt`, `a (2).txt`, `a (3).txt`... in UTF-8 whatever the locale, as sharers read names."""
    stem, suffix = _split(safe_name(claimed))
    for number in itertools.count(1):
        name = f"{stem} ({number}){suffix}" if number > 1 else stem + suffix
        yield folder / os.fsdecode(name.encode())


def subfolder(folder: Path, claimed: Sequence[str]) -> Path:
    """Where these levels are, or would be made. A link or a file in the way is passed over."""
    for level in claimed:
        folder = next(
            place
            for place in places(folder, level)
            if not os.path.lexists(place) or (place.is_dir() and not place.is_symlink())
        )
    return folder


def link(source: Path, folder: Path, claimed: str, modified: int | None) -> Path | None:
    """Give `source` a name that nothing has, not even a dangling link. None if it cannot be."""
    _date(source, modified)
    for place in places(folder, claimed):
        try:
            os.link(source, place)
        except FileExistsError:
            continue
        except OSError:  # another file system, or one without hard links
            break
        return place
    return None


def copy(source: Path, folder: Path, claimed: str, modified: int | None, note: Path) -> Path:
    """The copy is hidden until it is whole, and `note` lets `clear` find it after a kill."""
    draft = folder / f".scripnet-{secrets.token_hex(8)}.part"
    note.write_bytes(os.fsencode(draft.absolute()))
    try:
        with source.open("rb") as old, draft.open("xb") as new:
            shutil.copyfileobj(old, new)
            new.flush()
            os.fsync(new.fileno())
        if place := link(draft, folder, claimed, modified):
            return place
        with _renaming:  # a rename would replace a file that took the name after we looked
            return draft.rename(next(p for p in places(folder, claimed) if not os.path.lexists(p)))
    finally:
        clear(note)


def clear(note: Path) -> None:
    """Remove the unfinished copy that `note` names. If its drive is away, a later call will."""
    with suppress(OSError):
        draft = Path(os.fsdecode(note.read_bytes()))
        if _DRAFT.fullmatch(draft.name):
            draft.parent.stat()
            draft.unlink(missing_ok=True)
        note.unlink()


def _date(file: Path, modified: int | None) -> None:
    if modified is not None:
        with suppress(OSError, OverflowError):  # not every file system keeps every time
            os.utime(file, ns=(file.stat().st_atime_ns, modified))


def _split(name: str) -> tuple[str, str]:
    suffix = Path(name).suffix
    return (name.removesuffix(suffix), suffix) if len(suffix.encode()) <= 16 else (name, "")
