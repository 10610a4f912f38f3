"""Reading and writing at an offset from several threads, also where the system has no `pread`."""

import os
import threading
from collections.abc import Iterator

from scripnet.protocol.limits import FRAME

_seeking = threading.Lock()


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    if hasattr(os, "pread"):
        return os.pread(descriptor, size, offset)
    with _seeking:  # Windows
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, size)


def write_at(descriptor: int, data: memoryview, offset: int) -> int:
    if hasattr(os, "pwrite"):
        return os.pwrite(descriptor, data, offset)
    with _seeking:  # Windows
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.write(descriptor, data)


def read_frames(descriptor: int, start: int, size: int) -> Iterator[bytes]:
    for offset in range(0, size, FRAME):
        yield read_at(descriptor, min(FRAME, size - offset), start + offset)
