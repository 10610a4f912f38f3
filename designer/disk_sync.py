"""Syncs files and folders to disk, so that they survive a power cut."""

import ctypes
import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FEW = 200  # with fewer paths, syncing each is faster than syncing the whole file system


def sync_tree(top: Path) -> None:
    paths = [top]
    for path in top.rglob("*"):
        paths.append(path)
        if len(paths) == FEW and _sync_disk(top):
            return
    with ThreadPoolExecutor(16) as pool:  # concurrent syncs share one journal commit
        list(pool.map(sync, paths))


def sync(path: Path) -> None:
    """Sync a file's content, or a folder's list of names."""
    if not path.is_dir():
        with path.open("rb+") as file:  # Windows syncs only what is open for writing
            os.fsync(file.fileno())
        return
    try:
        handle = os.open(path, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a folder
        return
    try:
        os.fsync(handle)
    except OSError as error:
        # Some network drives cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(handle)


def _sync_disk(folder: Path) -> bool:
    """Sync the folder's whole file system. False if there is no call for that, or it fails."""
    if sys.platform != "linux":
        return False
    handle = os.open(folder, os.O_RDONLY)
    try:
        return bool(ctypes.CDLL(None).syncfs(handle) == 0)
    finally:
        os.close(handle)
