"""Paths as a shell user writes them, and reading and writing at an offset from several threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from scripnet.protocol.limits import FRAME

STRIDE = 2 << 20  # bytes after which the system is told to begin writing to the disk

_seeking = threading.Lock()


@contextmanager
def open_to_overwrite(path: Path) -> Iterator[int]:
    """A descriptor for reading and writing. A missing file is made, and none is emptied."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    if hasattr(os, "pread"):
        return os.pread(descriptor, size, offset)
    with _seeking:  # Windows
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, size)


def _write_at(descriptor: int, data: memoryview, offset: int) -> int:
    if hasattr(os, "pwrite"):
        return os.pwrite(descriptor, data, offset)
    with _seeking:  # Windows
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.write(descriptor, data)


def write_all(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    view = memoryview(data)
    while view:
        written = _write_at(descriptor, view, offset)
        view, offset = view[written:], offset + written


def write_through(
    descriptor: int, data: bytes | memoryview, offset: int, uncache_from: int | None = None
) -> None:
    """Write the next part of a long run, and have the system pass it on to the disk soon.

    Otherwise one large `fsync` at the end would hold up the wallet's commits. From the offset
    `uncache_from` on, what has reached the disk leaves the system's cache, so that a large file
    goes through the same few pages of memory.
    """
    write_all(descriptor, data, offset)
    start, stop = (at - at % STRIDE for at in (offset, offset + len(data)))
    if start < stop and hasattr(os, "posix_fadvise"):
        # This advice starts the writing of changed pages, and drops those that are written already.
        start = start if uncache_from is None else uncache_from
        os.posix_fadvise(descriptor, start, stop - start, os.POSIX_FADV_DONTNEED)


def read_frames(descriptor: int, start: int, size: int) -> Iterator[bytes]:
    for offset in range(0, size, FRAME):
        yield read_at(descriptor, min(FRAME, size - offset), start + offset)


def expanded(given: str | os.PathLike[str]) -> Path:
    """A leading ~ is the user's folder, unless something here really has that name.

    A shell leaves it alone in quotes, and in `--into=~/Music`.
    """
    path = Path(given)
    if not os.fspath(given).startswith("~") or os.path.lexists(path.parts[0]):
        return path
    return Path(os.path.expanduser(path))  # noqa: PTH111 (a Path raises for an unknown user)
