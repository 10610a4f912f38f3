"""One piece of a shared file, read from the disk as it is sold."""

import os
import weakref
from collections.abc import Callable
from functools import partial

from scripnet.node.asyncio_helpers import all_of, in_thread
from scripnet.node.files.positional_io import read_at
from scripnet.node.files.sharing.frame_hash_cache import frame_hash
from scripnet.node.serving.result_as_encrypted_frames import OutgoingResult
from scripnet.protocol import files, frames
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME, WINDOW

SLICE = 64  # frames that one thread hashes at a time
THREADS = 2  # threads that hash one piece; nothing can be sent until all of it is hashed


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
