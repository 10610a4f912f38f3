"""Putting a fetched file in the user's folder, whole or not at all, and never over another."""

import os
import re
import secrets
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from scripnet.node.files.saving import file_permissions

Places = Callable[[], Iterator[Path]]  # the names that a file may take in one folder, best first

NOTE = "copying"  # a file in a download's folder that holds the path of an unfinished copy
_DRAFT = re.compile(r"\.scripnet-[0-9a-f]{16}\.part")
_renaming = threading.Lock()


def link(source: Path, places: Places, modified: int | None, umask: int) -> Path | None:
    """Hard-link `source` to the first free name. None if it has to be copied instead.

    A name that a dangling symbolic link has is not free.
    """
    if not file_permissions.make_fit(source, next(places()).parent, umask):
        return None
    _date(source, modified)
    return _link(source, places)


def copy(source: Path, places: Places, modified: int | None, umask: int, note: Path) -> Path:
    """Copy `source` to the first free name.

    The copy is hidden until it is whole, and `note` lets `clear` find it after a kill.
    """
    draft = next(places()).with_name(f".scripnet-{secrets.token_hex(8)}.part")
    inherits = file_permissions.has_default_acl(draft.parent)
    mode = 0o666 if inherits else 0o666 & ~umask
    note.write_bytes(os.fsencode(draft.absolute()))
    try:
        with source.open("rb") as old, open(draft, "xb", opener=partial(os.open, mode=mode)) as new:
            shutil.copyfileobj(old, new)
            new.flush()
            os.fsync(new.fileno())
        if not inherits:
            file_permissions.set_mode(draft, mode)
        _date(draft, modified)
        if place := _link(draft, places):
            return place
        with _renaming:  # a rename would replace a file that took the name after we looked
            return draft.rename(next(place for place in places() if not os.path.lexists(place)))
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


def _link(source: Path, places: Places) -> Path | None:
    for place in places():
        try:
            os.link(source, place)
        except FileExistsError:
            continue
        except OSError:  # another file system, or one without hard links
            break
        return place
    return None


def _date(file: Path, modified: int | None) -> None:
    if modified is not None:
        with suppress(OSError, OverflowError):  # not every file system keeps every time
            os.utime(file, ns=(file.stat().st_atime_ns, modified))
