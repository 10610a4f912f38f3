"""Checks that a fetch can be saved, and has room on disk, before anything is paid."""

import os
import shutil
from pathlib import Path

from scripnet.node.files.saving import file_permissions
from scripnet.protocol.errors import BadInput, ScripnetError


def prepare(folder: Path, umask: int) -> None:
    try:
        file_permissions.make_folder(folder, umask)
    except FileExistsError as error:
        raise BadInput(f"cannot save into {folder}: {error.filename} is not a folder") from None
    except OSError as error:
        raise BadInput(f"cannot save into {folder}: {error.strerror}") from None
    require_writable(folder)


def require_writable(folder: Path) -> None:
    """A folder that is yet to be made needs a parent that can be written to."""
    there = next(each for each in (folder, *folder.parents) if each.exists())
    if not os.access(there, os.W_OK):
        raise BadInput(f"cannot save into {there}: it is read-only")


def require(home: Path, target: Path, *, saved: int, held: int, spooled: int, had: int) -> None:
    """Raise unless the target's disk and the home's have room for a fetch.

    All numbers are bytes. `saved` end up in the target. At any one time the home holds up to `held`
    of unfinished files and `spooled` of encrypted pieces. Earlier tries have left `had` there
    already.
    """
    if home.stat().st_dev == target.stat().st_dev:  # a file is linked into place, not copied
        needs = [(target, saved + spooled - had)]
    else:
        needs = [(target, saved), (home, held + spooled - had)]
    for folder, need in needs:
        disk = shutil.disk_usage(folder)
        if disk.total and need > disk.free:  # some network drives report nothing but zeros
            raise ScripnetError(
                f"no room in {folder}: the fetch needs {need:,} bytes there, "
                f"and {disk.free:,} are free"
            )
