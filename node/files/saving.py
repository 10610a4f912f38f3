"""Putting a fetched file in the user's folder, under a name that a stranger chose."""

import itertools
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from scripnet.protocol.names import is_reserved

NAME_BYTES = 240  # of the usual 255, which leaves room for " (2)"


def safe_name(claimed: str) -> str:
    """One level, visible, and legal on Linux, macOS and Windows."""
    name = re.split(r"[/\\]", claimed)[-1]
    name = "".join(c if c.isprintable() and c not in '<>:"|?*' else "_" for c in name)
    name = name.lstrip(". -").rstrip(". ") or "file"
    if is_reserved(name):
        name = "_" + name
    stem, suffix = _split(name)
    return stem.encode()[: NAME_BYTES - len(suffix.encode())].decode(errors="ignore") + suffix


def places(folder: Path, claimed: str) -> Iterator[Path]:
    """`a.txt`, `a (2).txt`, `a (3).txt`..."""
    stem, suffix = _split(name := safe_name(claimed))
    yield folder / name
    for number in itertools.count(2):
        yield folder / f"{stem} ({number}){suffix}"


def save(source: Path, folder: Path, claimed: str) -> Path:
    """Link or copy `source` to a name that nothing has, not even a dangling link."""
    for place in places(folder, claimed):
        try:
            _link_or_copy(source, place)
        except FileExistsError:
            continue
        return place
    raise AssertionError


def _link_or_copy(source: Path, place: Path) -> None:
    try:
        os.link(source, place)
    except FileExistsError:
        raise
    except OSError:  # another file system, or one without hard links
        with source.open("rb") as old, place.open("xb") as new:
            try:
                shutil.copyfileobj(old, new)
                new.flush()
                os.fsync(new.fileno())
            except BaseException:
                place.unlink()
                raise


def _split(name: str) -> tuple[str, str]:
    suffix = Path(name).suffix
    return (name.removesuffix(suffix), suffix) if len(suffix.encode()) <= 16 else (name, "")
