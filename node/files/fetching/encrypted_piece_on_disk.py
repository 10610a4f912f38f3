"""Keeps a piece encrypted on disk until it is paid for, then decrypts it into its file."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path

from scripnet.node.asyncio_helpers import in_thread
from scripnet.node.files.positional_io import open_to_overwrite, write_all, write_through
from scripnet.node.storage.folder_sync import sync_folder
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME
from scripnet.protocol.offers import Offer
from scripnet.protocol.server_fraud_proofs import Proof, WrongContent

BATCH = 8  # frames that are read, decrypted and written together
SEALED = frames.PROMISE + FRAME  # bytes in each encrypted frame but the last
# An incomplete piece has a note beside it. The note names the offer in this many bytes, and then
# counts the frames that have arrived, since the rest of the file may still hold an earlier piece.
TERMS = 40
SPARE = ".spare"


def spare_files(download: Path) -> list[Path]:
    return sorted(download.glob(f"*{SPARE}"))


async def remove_spare_files(download: Path) -> None:
    def remove() -> None:
        for file in spares:
            with suppress(OSError):  # it must not hide why the download ended
                file.unlink()

    if spares := spare_files(download):
        await in_thread(remove)


class PieceOnDisk:
    """A `Parcel` kept outside the wallet, and synced before the token is signed over.

    A finished piece can leave its file as a "spare", which a later piece overwrites. That is faster
    than freeing the file's blocks and memory, and then finding new ones.
    """

    def __init__(self, path: Path, target: int, start: int, size: int, digest: bytes) -> None:
        self.path = path
        self.received = 0
        self.offer: Offer | None = None  # set once the whole piece is here, and so may be paid for
        self.written = False
        self._target, self._start, self.size, self._digest = target, start, size, digest
        self._note = path.with_suffix(".offer")
        self._is_large = size > FRAME  # a piece of one frame is never resumed, and has no note
        self._open_files = ExitStack()
        self._file = self._note_file = -1  # descriptors, while frames are expected
        # Each frame begins with its "promise", the hash that it must have once it is decrypted.
        self._promises: list[bytes] = []

    @property
    def serial(self) -> int | None:
        """The serial of the token that an incomplete piece on disk was offered for, if any."""
        return int.from_bytes(note[32:TERMS]) if (note := self._read_note()) else None

    async def expect(self, offer: Offer) -> list[bytes]:
        if not offer.checked or offer.size != self.size:
            raise Invalid("it is not a piece of the size asked for")
        self.close()
        terms, note, leaves = offer.content + offer.serial.to_bytes(8), self._read_note(), []
        self._promises = []
        if note[:TERMS] == terms:
            # Release 2 wrote no count, as its file held only the frames that had arrived.
            count = int.from_bytes(note[TERMS:]) if note[TERMS:] else None
            leaves = await in_thread(lambda: self._take_up(offer, count))
        if self._is_large:
            self._note_file = self._open_files.enter_context(open_to_overwrite(self._note))
            write_all(self._note_file, terms + len(leaves).to_bytes(4), 0)
            if not self.path.exists() and (spares := spare_files(self.path.parent)):
                spares[0].rename(self.path)
        self._file = self._open_files.enter_context(open_to_overwrite(self.path))
        self.received = min(self.size, len(leaves) * FRAME)
        return leaves

    def take(self, sealed: bytes | memoryview) -> None:
        write_through(self._file, sealed, len(self._promises) * SEALED)
        starts = range(0, len(sealed), SEALED)
        self._promises += [bytes(sealed[at : at + frames.PROMISE]) for at in starts]
        self.received += len(sealed) - frames.PROMISE * len(starts)
        if self._is_large:
            write_all(self._note_file, len(self._promises).to_bytes(4), TERMS)

    async def keep(self, offer: Offer) -> bytes:
        if files.piece_digest(self._promises) != self._digest:
            raise Invalid("it is not the piece asked for")
        self.offer = offer
        await in_thread(self._sync)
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
        self._open_files.close()
        self._file = self._note_file = -1
        self.received = 0

    def remove(self) -> None:
        for file in (self._note, self.path):
            file.unlink(missing_ok=True)

    def leave_as_spare(self) -> None:
        if self._is_large:
            with suppress(FileNotFoundError):
                self.path.replace(self.path.with_suffix(SPARE))
        self.remove()

    def _read_note(self) -> bytes:
        return self._note.read_bytes()[: TERMS + 4] if self._note.exists() else b""

    def _take_up(self, offer: Offer, count: int | None) -> list[bytes]:
        """The leaf hashes of the complete frames that an earlier try left on disk.

        If every frame is there and they do not match the offer, the piece starts again.
        """
        lengths, leaves = frames.lengths(self.size, checked=True), []
        for length, frame in zip(lengths, islice(self._frames(), count), strict=False):
            if len(frame) >= length:
                leaves.append(frames.leaf(frame[:length]))
                self._promises.append(bytes(frame[: frames.PROMISE]))
        if len(leaves) == len(lengths) and frames.root(leaves) != offer.content:
            self._promises, leaves = [], []
        return leaves

    def _sync(self) -> None:
        os.ftruncate(self._file, self.size + frames.PROMISE * len(self._promises))
        os.fsync(self._file)
        if self._is_large:  # a power cut must not give the file back the name of an earlier piece
            sync_folder(self.path.parent)

    def _open(self, offer: Offer, secret: bytes) -> bytes | Proof:
        """Decrypt the piece into its file. Gives a proof of fraud if the server sent wrong bytes.

        If our own copy is damaged, `written` stays false and there is no proof.
        """
        promises, room = [], memoryview(bytearray(min(self.size, BATCH * FRAME)))
        last = frames.frame_count(self.size) - 1
        for index, frame in enumerate(self._frames()):
            at = index % BATCH * FRAME
            plain = room[at : (stop := at + len(frame) - frames.PROMISE)]
            if len(plain) != stop - at or stop <= at:
                return b""
            frames.crypt_into(secret, index, frame[frames.PROMISE :], plain)
            if (promise := sha256(plain)) != frame[: frames.PROMISE]:
                leaves = [frames.leaf(each) for each in self._frames()]
                if frames.root(leaves) != offer.content:
                    return b""
                wrong = WrongContent(secret, index, bytes(frame), frames.path(leaves, index))
                return Proof(offer, wrong)
            promises.append(promise)
            if stop == len(room) or index == last:
                offset = self._start + index * FRAME - at
                write_through(self._target, room[:stop], offset, uncache_from=self._start)
        os.fsync(self._target)
        self.written |= files.piece_digest(promises) == self._digest
        return b""

    def _frames(self) -> Iterator[memoryview]:
        """The frames on disk. They share a buffer, so each is good only until the next is taken."""
        if not self.path.exists():
            return
        batch = memoryview(bytearray(min(BATCH, frames.frame_count(self.size)) * SEALED))
        with self.path.open("rb") as file:
            while size := file.readinto(batch):
                for at in range(0, size, SEALED):
                    yield batch[at : min(at + SEALED, size)]
