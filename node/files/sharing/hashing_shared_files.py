"""The hashes of the files under one shared path, remembered from run to run."""

import errno
import os
import threading
from collections.abc import Callable, Container
from contextlib import suppress
from pathlib import Path

from scripnet.node.asyncio_helpers import in_thread
from scripnet.node.files.positional_io import read_frames
from scripnet.node.files.sharing.excluding import Exclusions
from scripnet.node.files.sharing.folder_scan import FolderScan, State, state_of
from scripnet.node.files.sharing.frame_hash_cache import frame_hash
from scripnet.protocol import files
from scripnet.protocol.encoding import Record, decode, encode, sha256
from scripnet.protocol.errors import Invalid

SMALL = 4 << 20  # a file of up to this many bytes is quick to hash
# The most files that are remembered after they have gone, in case their drive comes back.
SPARE = 200_000


class Indexed(Record, frozen=True):
    path: bytes  # relative to the folder
    size: int
    stamp: tuple[int, int, int]
    id: bytes
    pieces: tuple[bytes, ...]


HashResult = Indexed | OSError | None  # None if the file changed while it was read


class Index:
    """A cache of file hashes. `load` and `hash` block.

    A stale entry does no harm, because each piece is checked again before it is offered.
    """

    def __init__(self, root: Path, home: Path, piece_size: int, exclusions: Exclusions) -> None:
        self.stop = threading.Event()
        self.tree = FolderScan(root, self.stop, exclusions)
        self.unsaved = False
        self._piece_size = piece_size
        self._cache = home / "index" / sha256(os.fsencode(root)).hex()[:32]
        self._by_path: dict[bytes, Indexed] = {}
        self._by_inode: dict[tuple[int, int, int], Indexed] = {}

    def recall(self, path: bytes, state: State) -> Indexed | None:
        """The file's hashes, if it was hashed as it is now, under this name or another."""
        size, stamp = state
        here = self._by_path.get(path)
        if here and (here.size, here.stamp) == state:
            return here
        if known := self._by_inode.get((size, stamp[0], stamp[2])):
            # A new change time may mean a rename, or an edit that put the modification time back.
            # It is taken for a rename only if the path is new and the file is slow to hash.
            same = known.stamp == stamp or (known.path != path and size > SMALL)
        else:  # FAT and some network drives number their files anew at each mount
            same = (known := here) is not None and (known.size, known.stamp[:2]) == (
                size,
                stamp[:2],
            )
        if not (known and same):
            return None
        self.remember(entry := Indexed(path, size, stamp, known.id, known.pieces))
        return entry

    def remember(self, entry: Indexed) -> None:
        self.forget(entry.path)
        self._by_path[entry.path] = self._by_inode[_inode(entry)] = entry
        self.unsaved = True

    def forget(self, path: bytes) -> None:
        if (entry := self._by_path.pop(path, None)) and self._by_inode.get(_inode(entry)) is entry:
            del self._by_inode[_inode(entry)]

    def hash(self, path: bytes, advance: Callable[[int], None] = lambda _: None) -> HashResult:
        try:
            return None if self.stop.is_set() else self._hash(path, advance)
        except OSError as error:
            return error

    def load(self) -> None:
        with suppress(OSError, Invalid):
            data = self._cache.read_bytes()
            if sha256(data[32:]) == data[:32]:
                for entry in decode(data[32:], list[Indexed]):
                    self.remember(entry)
        self.unsaved = False

    async def save(self, present: Container[bytes]) -> None:
        if not self.unsaved:
            return
        if len(self._by_path) > SPARE:
            for path in [path for path in self._by_path if path not in present][:-SPARE]:
                self.forget(path)
        entries, self.unsaved = list(self._by_path.values()), False
        await in_thread(lambda: self._write(encode(entries)))

    def _write(self, data: bytes) -> None:
        with suppress(OSError):
            self._cache.parent.mkdir(exist_ok=True)
            draft = self._cache.with_suffix(".new")
            draft.write_bytes(sha256(data) + data)
            draft.replace(self._cache)

    def _hash(self, path: bytes, advance: Callable[[int], None]) -> Indexed | None:
        descriptor = self.tree.open(path)
        try:
            size, stamp = state = state_of(os.fstat(descriptor))
            if files.piece_count(size, self._piece_size) > files.PIECES:
                raise OSError(errno.EFBIG, "it has too many pieces")
            pieces = []
            for start in range(0, size, self._piece_size):
                length = min(self._piece_size, size - start)
                hashes = map(frame_hash, read_frames(descriptor, start, length))
                pieces.append(files.piece_digest(hashes))
                advance(length)
                if self.stop.is_set() or state_of(os.fstat(descriptor)) != state:
                    return None
            return Indexed(path, size, stamp, files.content_id(size, pieces), tuple(pieces))
        finally:
            os.close(descriptor)


def _inode(entry: Indexed) -> tuple[int, int, int]:
    return entry.size, entry.stamp[0], entry.stamp[2]
