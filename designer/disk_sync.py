"""Makes what was written outlast a power cut."""

import ctypes
import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FEW = 200  # files and folders that are sooner synced one by one than with their whole disk


def sync_tree(top: Path) -> None:
    paths = [top]
    for path in top.rglob("*"):
        paths.append(path)
        if len(paths) == FEW and _sync_disk(top):
            return
    with ThreadPoolExecutor(16) as pool:  # syncs that wait together share one commit
        list(pool.map(sync, paths))


def sync(path: Path) -> None:
    """A file's bytes, or a folder's names."""
    if not path.is_dir():
        with path.open("rb+") as file:  # Windows syncs only what is open for writing
            os.fsync(file.fileno())
        return
    try:
        handle = os.open(path, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as some network drives answer
            raise
    finally:
        os.close(handle)


def _sync_disk(folder: Path) -> bool:
    """False where the system has no call for it, or the call fails."""
    if sys.platform != "linux":
        return False
    handle = os.open(folder, os.O_RDONLY)
    try:
        return bool(ctypes.CDLL(None).syncfs(handle) == 0)
    finally:
        os.close(handle)
