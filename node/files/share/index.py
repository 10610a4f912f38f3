"""The hashes of shared files, remembered from run to run, and the pieces sold by them."""

import errno
import os
import threading
import weakref
from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from scripnet.node.files.disk import read_at, read_frames
from scripnet.node.files.share.scan import Exclusions, FolderScan, State, state_of
from scripnet.node.server.handlers import OutgoingResult
from scripnet.node.tasks import all_of, in_thread
from scripnet.protocol import files, frames
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import Record, decode, encode, sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME, WINDOW

FRAMES = 43_690  # the number of frames in 4 GiB; their hashes take about 10 MB here

_gmac = AESGCM(AESGCM.generate_key(256))
_hashes: Cache[bytes, bytes] = Cache(FRAMES)
_writing = threading.Lock()

SMALL = 4 << 20  # a file of up to this many bytes is quick to hash
# The most files that are remembered after they have gone, in case their drive comes back.
SPARE = 200_000

SLICE = 64  # frames that one thread hashes at a time
THREADS = 2  # threads that hash one piece; nothing can be sent until all of it is hashed


# Remembers the hashes of frames, so that a sale need not repeat what indexing has just done.
#
# A sharer that signs a wrong hash is a proven cheat, so a hash is never looked up by a frame's
# place in a file. It is looked up by a GMAC of the very bytes, which many processors compute twenty
# times as fast as SHA-256. Neither the key nor any GMAC leaves the process, so one nonce serves for
# all, and whoever can write to a shared file still cannot make two frames collide.


def frame_hash(frame: bytes) -> bytes:
    """The frame's SHA-256. Any thread may call this."""
    if len(frame) < FRAME:  # so that many small files do not push out a large one
        return sha256(frame)
    tag = _gmac.encrypt(bytes(12), b"", frame)
    if (found := _hashes.get(tag)) is None:
        found = sha256(frame)
        with _writing:
            _hashes[tag] = found
    return found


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
        return hash_file(self.tree.open(path), path, self._piece_size, self.stop, advance)


def hash_file(
    descriptor: int,
    path: bytes,
    piece_size: int,
    stop: threading.Event,
    advance: Callable[[int], None] = lambda _: None,
) -> Indexed | None:
    """Hash an open file, and close it. None if it changed meanwhile, or if `stop` was set."""
    try:
        size, stamp = state = state_of(os.fstat(descriptor))
        if files.piece_count(size, piece_size) > files.PIECES:
            raise OSError(errno.EFBIG, "it has too many pieces")
        pieces = []
        for start in range(0, size, piece_size):
            length = min(piece_size, size - start)
            hashes = map(frame_hash, read_frames(descriptor, start, length))
            pieces.append(files.piece_digest(hashes))
            advance(length)
            if stop.is_set() or state_of(os.fstat(descriptor)) != state:
                return None
        return Indexed(path, size, stamp, files.content_id(size, pieces), tuple(pieces))
    finally:
        os.close(descriptor)


def _inode(entry: Indexed) -> tuple[int, int, int]:
    return entry.size, entry.stamp[0], entry.stamp[2]


class Piece(OutgoingResult):
    checked = True

    def __init__(self, descriptor: int, start: int, size: int, digest: bytes) -> None:
        self.size = size
        self.on_change: Callable[[], None] = lambda: None
        self._descriptor, self._start, self._digest = descriptor, start, digest
        self._promises: list[bytes] = []
        if size > WINDOW * FRAME:
            # Allocating and freeing a large block makes glibc keep more of its heap. Otherwise it
            # would give memory back, and fault it in again, for each frame.
            bytes(2 * WINDOW * FRAME)
        self._release = weakref.finalize(self, os.close, descriptor)

    def close(self) -> None:
        self._release()

    def frame(self, secret: bytes, index: int) -> bytes:
        """The frame that was signed for, or nothing if the file no longer has its bytes.

        Other bytes must never be encrypted in its place. They would have the same key stream, so a
        client that knows one version could read the other without paying.
        """
        try:
            plain = self._read(index)
        except OSError:
            return b""
        if frame_hash(plain) != self._promises[index]:
            self.on_change()
            return b""
        return frames.checked_frame(secret, index, plain, self._promises[index])

    async def root(self, secret: bytes) -> bytes:
        """Hash the encrypted piece for an offer, and raise if the file has changed.

        Each frame's promise is the hash of the very bytes that were encrypted. So a file that
        changes meanwhile cannot make us sign what others would take for fraud.
        """
        count = frames.frame_count(self.size)
        leaves, self._promises = [b""] * count, [b""] * count

        def digest_slice(start: int) -> None:
            for index in range(start, min(count, start + SLICE)):
                plain = self._read(index)
                self._promises[index] = promise = frame_hash(plain)
                leaves[index] = frames.leaf(frames.checked_frame(secret, index, plain, promise))

        slices = [partial(digest_slice, start) for start in range(0, count, SLICE)]
        await all_of(map(in_thread, slices), min(len(slices), THREADS))
        if files.piece_digest(self._promises) != self._digest:
            self.on_change()
            raise Invalid("the file has changed since it was indexed")
        return frames.root(leaves)

    def _read(self, index: int) -> bytes:
        if not self._release.alive:  # the descriptor's number may be another file's by now
            raise OSError("the piece is closed")
        offset = index * FRAME
        return read_at(self._descriptor, min(FRAME, self.size - offset), self._start + offset)
