"""A piece on its way in: encrypted on disk until it is paid for, then opened into its file."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from scripnet.node.tasks import in_thread
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof, WrongContent
from scripnet.protocol.limits import FRAME
from scripnet.protocol.offers import Offer

STRIDE = 2 << 20


class Spool:
    """A `Parcel` kept outside the wallet, and synced before the token is signed over."""

    def __init__(self, path: Path, target: int, start: int, size: int, digest: bytes) -> None:
        self.path = path
        self.received = 0
        self.offer: Offer | None = None  # once all of it is here, and so may be paid for
        self.written = False
        self._target, self._start, self.size, self._digest = target, start, size, digest
        self._file: BinaryIO | None = None
        self._promises: list[bytes] = []

    def expect(self, offer: Offer) -> None:
        if not offer.checked or offer.size != self.size:
            raise Invalid("it is not a piece of the size asked for")
        self.close()
        self._file = self.path.open("wb", buffering=0)
        self._promises = []

    def take(self, frame: bytes) -> None:
        assert self._file
        self._promises.append(frame[: frames.PROMISE])
        _write_all(
            self._file.fileno(), frame, self.received + frames.PROMISE * (len(self._promises) - 1)
        )
        self.received += len(frame) - frames.PROMISE

    async def keep(self, offer: Offer) -> bytes:
        if files.piece_digest(self._promises) != self._digest:
            raise Invalid("it is not the piece asked for")
        assert self._file
        self.offer, descriptor = offer, self._file.fileno()
        await in_thread(lambda: os.fsync(descriptor))
        return b""

    async def open(self, offer: Offer, secret: bytes, kept: bytes) -> bytes | Proof:
        return await in_thread(lambda: self._open(offer, secret))

    async def resume(self, offer: Offer) -> bool:
        """Take up what an earlier run left on disk, if it is what this offer signed for."""
        leaves = await in_thread(lambda: [frames.leaf(frame) for frame in self._frames()])
        if leaves and frames.root(leaves) == offer.content:
            self.offer = offer
        return self.offer is not None

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self.received = None, 0

    def _open(self, offer: Offer, secret: bytes) -> bytes | Proof:
        """If our own copy is damaged, `written` stays false and there is no proof."""
        promises, room = [], memoryview(bytearray(FRAME))
        for index, frame in enumerate(self._frames()):
            plain = room[: len(frame) - frames.PROMISE]
            frames.crypt_into(secret, index, memoryview(frame)[frames.PROMISE :], plain)
            if sha256(plain) != frame[: frames.PROMISE]:
                leaves = [frames.leaf(each) for each in self._frames()]
                if frames.root(leaves) != offer.content:
                    return b""
                return Proof(offer, WrongContent(secret, index, frame, frames.path(leaves, index)))
            promises.append(frame[: frames.PROMISE])
            _write_all(self._target, plain, self._start + index * FRAME)
        os.fsync(self._target)
        self.written |= files.piece_digest(promises) == self._digest
        return b""

    def _frames(self) -> Iterator[bytes]:
        if self.path.exists():
            with self.path.open("rb", buffering=0) as file:
                while frame := file.read(frames.PROMISE + FRAME):
                    yield frame


def _write_all(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, offset)
        view, offset = view[written:], offset + written
    if sys.platform == "linux" and offset % STRIDE < len(data) <= STRIDE <= offset:
        # Starts the write-out now: a wallet's commit waits behind whatever one `fsync` has left.
        start = offset - offset % STRIDE - STRIDE
        os.posix_fadvise(descriptor, start, STRIDE, os.POSIX_FADV_DONTNEED)
