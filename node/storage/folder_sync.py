"""Syncs a folder's list of names to disk, on any system that can."""

import errno
import os
from pathlib import Path


def sync_folder(folder: Path) -> None:
    """A new name can be lost in a power cut until its folder is synced."""
    try:
        handle = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as some network drives answer
            raise
    finally:
        os.close(handle)
