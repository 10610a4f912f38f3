"""The files of one shared folder and their hashes, remembered from run to run."""

import os
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from scripnet.node.tasks import log
from scripnet.protocol import documents, files
from scripnet.protocol.encoding import Record, decode, encode, sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME

_SECRET_FOLDERS = (
    {documents.KEY_FILE, documents.PASS_FILE},
    {documents.KEY_FILE, documents.UNUSED_FILE},
)


class Indexed(Record, frozen=True):
    path: bytes  # relative to the folder
    size: int
    stamp: tuple[int, int, int]
    id: bytes
    pieces: tuple[bytes, ...]


class Stopped(Exception):
    pass


def frame_digests(descriptor: int, start: int, size: int) -> Iterator[bytes]:
    for offset in range(0, size, FRAME):
        yield sha256(os.pread(descriptor, min(FRAME, size - offset), start + offset))


class Index:
    """`scan` blocks, and is run in a thread."""

    def __init__(self, folder: Path, home: Path, piece_size: int) -> None:
        self.folder = folder
        self.entries: dict[bytes, Indexed] = {}
        self.suspect: set[bytes] = set()  # paths to hash again though their stamps are unchanged
        self.stop = threading.Event()
        self._piece_size = piece_size
        self._cache = home / "index" / sha256(os.fsencode(folder)).hex()[:32]
        self._loaded = False

    def open(self, path: bytes) -> int:
        """A descriptor of a regular file that lies inside the folder once links are followed."""
        real = Path(os.path.realpath(self.folder / os.fsdecode(path)))
        if not self._may_share(real):
            raise PermissionError(f"{real} is not shared")
        descriptor = os.open(real, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise PermissionError(f"{real} is not a regular file")
        return descriptor

    def scan(self, progress: Callable[[int, int], None]) -> bool:
        """Hash what is new or changed. True if `entries` is different now."""
        known = self.entries if self._loaded else self._load()
        suspect, self.suspect = self.suspect, set()
        fresh: dict[bytes, Indexed] = {}
        due: list[tuple[bytes, int]] = []
        for path, status in self._walk(self.folder, b""):
            entry = known.get(path)
            if entry and path not in suspect and (entry.size, entry.stamp) == _state(status):
                fresh[path] = entry
            else:
                due.append((path, status.st_size))
        done, total = 0, sum(size for _, size in due)

        def advance(size: int) -> None:
            nonlocal done
            if self.stop.is_set():
                raise Stopped
            progress(min(done := done + size, total), total)

        with suppress(Stopped):
            for path, _ in due:
                with suppress(OSError):  # gone, unreadable, or a link that leads out
                    if entry := self._hash(path, advance):
                        fresh[path] = entry
        if fresh != known:
            self._save(fresh)
        changed, self.entries, self._loaded = fresh != self.entries, fresh, True
        return changed

    def _may_share(self, real: Path) -> bool:
        if not real.is_relative_to(self.folder):
            return False
        if any(map(_is_private, real.relative_to(self.folder).parts)):
            return False
        return not any(all((real.parent / n).exists() for n in names) for names in _SECRET_FOLDERS)

    def _walk(self, folder: Path, prefix: bytes) -> Iterator[tuple[bytes, os.stat_result]]:
        try:
            found = {entry.name: entry for entry in os.scandir(folder)}
        except OSError:
            return
        if any(names <= found.keys() for names in _SECRET_FOLDERS):
            return
        for name, entry in found.items():
            path = prefix + os.fsencode(name)
            if _is_private(name):
                continue
            if entry.is_dir(follow_symlinks=False):
                yield from self._walk(folder / name, path + b"/")
                continue
            with suppress(OSError):
                if entry.is_symlink():
                    os.close(self.open(path))
                if stat.S_ISREG((status := entry.stat()).st_mode):
                    yield path, status

    def _hash(self, path: bytes, advance: Callable[[int], None]) -> Indexed | None:
        descriptor = self.open(path)
        try:
            size, stamp = state = _state(os.fstat(descriptor))
            if files.piece_count(size, self._piece_size) > files.PIECES:
                log.debug("%r has too many pieces to be shared", path)
                return None
            pieces = []
            for start in range(0, size, self._piece_size):
                length = min(self._piece_size, size - start)
                pieces.append(files.piece_digest(frame_digests(descriptor, start, length)))
                advance(length)
            if _state(os.fstat(descriptor)) != state:  # still being written: next time
                return None
            return Indexed(path, size, stamp, files.content_id(size, pieces), tuple(pieces))
        finally:
            os.close(descriptor)

    def _load(self) -> dict[bytes, Indexed]:
        """Only a cache: each piece is hashed again before it is offered."""
        with suppress(OSError, Invalid):
            data = self._cache.read_bytes()
            if sha256(data[32:]) == data[:32]:
                return {entry.path: entry for entry in decode(data[32:], list[Indexed])}
        return {}

    def _save(self, entries: dict[bytes, Indexed]) -> None:
        data = encode(list(entries.values()))
        with suppress(OSError):
            self._cache.parent.mkdir(exist_ok=True)
            draft = self._cache.with_suffix(".new")
            draft.write_bytes(sha256(data) + data)
            draft.replace(self._cache)


def _is_private(name: str) -> bool:
    return name.startswith(".") or name == documents.DESIGNER_FILE


def _state(status: os.stat_result) -> tuple[int, tuple[int, int, int]]:
    return status.st_size, (status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
