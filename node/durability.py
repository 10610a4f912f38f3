"""Makes what was written survive a power cut."""

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl


def sync_file(descriptor: int) -> None:
    """On macOS a plain fsync stops at the drive's cache, so there the drive is asked to flush."""
    if sys.platform != "win32" and (full := getattr(fcntl, "F_FULLFSYNC", None)):
        with suppress(OSError):  # some file systems cannot, and a real failure comes again below
            fcntl.fcntl(descriptor, full)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """A new name can be lost in a power cut until its folder is synced."""
    try:
        handle = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        sync_file(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as some network drives answer
            raise
    finally:
        os.close(handle)


def write_atomically(path: Path, data: bytes, sync: bool = True) -> None:
    """After a kill the file is the old one or the new one, and with `sync` after a power cut."""
    draft = path.with_suffix(".new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(data)
        if sync:
            file.flush()
            sync_file(file.fileno())
    draft.replace(path)
    if sync:
        sync_folder(path.parent)
