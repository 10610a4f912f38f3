"""Keeps a piece encrypted on disk until it is paid for, then decrypts it into its file."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from scripnet.node.asyncio_helpers import in_thread
from scripnet.node.files.positional_io import write_at
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME
from scripnet.protocol.offers import Offer
from scripnet.protocol.server_fraud_proofs import Proof, WrongContent

# Bytes after which the system is told to begin writing to the disk.
STRIDE = 2 << 20
BATCH = 8  # decrypted frames that go into one write


class PieceOnDisk:
    """A `Parcel` kept outside the wallet, and synced before the token is signed over."""

    def __init__(self, path: Path, target: int, start: int, size: int, digest: bytes) -> None:
        self.path = path
        self.received = 0
        self.offer: Offer | None = None  # set once the whole piece is here, and so may be paid for
        self.written = False
        self._target, self._start, self.size, self._digest = target, start, size, digest
        # Names the offer that an incomplete piece belongs to.
        self._note = path.with_suffix(".offer")
        self._file: BinaryIO | None = None
        # Each frame begins with its "promise", the hash that it must have once it is decrypted.
        self._promises: list[bytes] = []

    @property
    def serial(self) -> int | None:
        """The serial of the token that an incomplete piece on disk was offered for, if any."""
        return int.from_bytes(begun[32:]) if (begun := self._begun()) else None

    async def expect(self, offer: Offer) -> list[bytes]:
        if not offer.checked or offer.size != self.size:
            raise Invalid("it is not a piece of the size asked for")
        self.close()
        terms, leaves = offer.content + offer.serial.to_bytes(8), []
        self._promises = []
        if self._begun() == terms:
            leaves = await in_thread(lambda: self._take_up(offer))
        self._file = self.path.open("r+b" if leaves else "wb", buffering=0)
        self.received = min(self.size, len(leaves) * FRAME)
        if self.size > FRAME:
            self._note.write_bytes(terms)
        return leaves

    def take(self, frame: bytes | memoryview) -> None:
        assert self._file
        self._promises.append(bytes(frame[: frames.PROMISE]))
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
        """Adopt the piece that an earlier run left on disk, if it matches this offer."""
        leaves = await in_thread(lambda: [frames.leaf(frame) for frame in self._frames()])
        if leaves and frames.root(leaves) == offer.content:
            self.offer = offer
        return self.offer is not None

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self.received = None, 0

    def remove(self) -> None:
        for file in (self._note, self.path):
            file.unlink(missing_ok=True)

    def _begun(self) -> bytes:
        return self._note.read_bytes()[:40] if self._note.exists() else b""

    def _take_up(self, offer: Offer) -> list[bytes]:
        """The leaf hashes of the complete frames that an earlier try left on disk.

        If every frame is there and they do not match the offer, the piece starts again.
        """
        lengths, leaves = frames.lengths(self.size, checked=True), []
        for length, frame in zip(lengths, self._frames(), strict=False):
            if len(frame) == length:
                leaves.append(frames.leaf(frame))
                self._promises.append(frame[: frames.PROMISE])
        if len(leaves) == len(lengths) and frames.root(leaves) != offer.content:
            self._promises, leaves = [], []
        return leaves

    def _open(self, offer: Offer, secret: bytes) -> bytes | Proof:
        """Decrypt the piece into its file. Gives a proof of fraud if the server sent wrong bytes.

        If our own copy is damaged, `written` stays false and there is no proof.
        """
        promises, room = [], memoryview(bytearray(min(self.size, BATCH * FRAME)))
        for index, frame in enumerate(self._frames()):
            at = index % BATCH * FRAME
            plain = room[at : (stop := at + len(frame) - frames.PROMISE)]
            if len(plain) != stop - at or stop <= at:
                return b""
            frames.crypt_into(secret, index, memoryview(frame)[frames.PROMISE :], plain)
            if sha256(plain) != frame[: frames.PROMISE]:
                leaves = [frames.leaf(each) for each in self._frames()]
                if frames.root(leaves) != offer.content:
                    return b""
                return Proof(offer, WrongContent(secret, index, frame, frames.path(leaves, index)))
            promises.append(frame[: frames.PROMISE])
            if stop == len(room) or index == frames.frame_count(self.size) - 1:
                _write_all(self._target, room[:stop], self._start + index * FRAME - at)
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
        written = write_at(descriptor, view, offset)
        view, offset = view[written:], offset + written
    if hasattr(os, "posix_fadvise") and offset % STRIDE < len(data) <= STRIDE <= offset:
        # This makes the system start writing now. Otherwise one large `fsync` at the end would hold
        # up the wallet's commits.
        start = offset - offset % STRIDE - STRIDE
        os.posix_fadvise(descriptor, start, STRIDE, os.POSIX_FADV_DONTNEED)
