"""Pieces on disk: those kept encrypted until they are paid for, and those that can be reused."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path

from scripnet.node.durability import sync_file, sync_folder
from scripnet.node.files.disk import (
    open_to_overwrite,
    read_at,
    read_frames,
    write_all,
    write_through,
)
from scripnet.node.files.fetch import unfinished
from scripnet.node.files.fetch.search import Manifest
from scripnet.node.tasks import in_thread
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof, WrongContent
from scripnet.protocol.limits import FRAME
from scripnet.protocol.offers import Offer

BATCH = 8  # frames that are read, decrypted and written together
SEALED = frames.PROMISE + FRAME  # bytes in each encrypted frame but the last
# An incomplete piece has a note beside it. The note names the offer in this many bytes, and then
# counts the frames that have arrived, since the rest of the file may still hold an earlier piece.
TERMS = 40
SPARE = ".spare"

BLOCK = 1 << 20  # bytes copied at once

_Stretch = tuple[Path, int, int]  # a file, a start and a length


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
        sync_file(self._file)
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
        sync_file(self._target)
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


class LocalPieces:
    """Where one fetch may find pieces. A place is a guess until its bytes have been hashed."""

    def __init__(self, home: Path, piece_size: int) -> None:
        self._piece_size = piece_size
        self._places: dict[bytes, list[_Stretch]] = {}
        self._earlier = {at: it for at, it in unfinished.descriptions(home).items() if it}
        for download, it in self._earlier.items():
            self.add(download / "file", it.size, it.pieces)

    def add(self, file: Path, size: int, pieces: Iterable[bytes]) -> None:
        if size >= self._piece_size:  # a smaller file is one piece, and is known by its id
            for index, digest in enumerate(pieces):
                self._places.setdefault(digest, []).append((file, *self._span(size, index)))

    def digest(self, descriptor: int, index: int, size: int) -> bytes:
        return files.piece_digest(map(sha256, read_frames(descriptor, *self._span(size, index))))

    def fill(
        self,
        target: int,
        manifest: Manifest,
        missing: list[int],
        namesakes: Iterable[Path],
        stop: threading.Event,
    ) -> list[int]:
        """Copy what can be found into `target`, and give the pieces still missing. It blocks."""
        wanted: dict[bytes, list[int]] = {}
        for index in missing:
            wanted.setdefault(manifest.pieces[index], []).append(index)
        copied = set()
        for file, start, length in self._guesses(manifest, wanted, namesakes):
            if stop.is_set() or not wanted:
                break
            try:
                source = file.open("rb")
            except OSError:
                continue
            with source:
                found = _digest_of(source.fileno(), start, length)
                for index in wanted.pop(found, ()):
                    _copy(source.fileno(), start, length, target, index * self._piece_size)
                    if self.digest(target, index, manifest.size) == found:  # it may have changed
                        copied.add(index)
        if copied:
            sync_file(target)
        return [index for index in missing if index not in copied]

    def encrypted(self, manifest: Manifest) -> Iterator[tuple[int, Path]]:
        """Encrypted pieces of this file in other downloads, which may have been paid for.

        Each is given as its index in this file and its path.
        """
        indexes = {digest: n for n, digest in enumerate(manifest.pieces if self._earlier else ())}
        for download, it in self._earlier.items():
            for number, digest in enumerate(it.pieces):
                if digest in indexes and (spooled := download / str(number)).exists():
                    yield indexes[digest], spooled

    def begun_as(self, name: str) -> list[Path]:
        """The earlier downloads of a file of this name, in any folder."""
        return [at for at, it in self._earlier.items() if it.name.rpartition("/")[2] == name]

    def holds_more(self, download: Path, manifest: Manifest) -> bool:
        """Whether an earlier download has opened a piece that this file lacks. It blocks."""
        it, ours = self._earlier[download], set(manifest.pieces)
        with suppress(FileNotFoundError), (download / "file").open("rb") as file:
            return any(
                digest not in ours
                and _digest_of(file.fileno(), *self._span(it.size, index)) == digest
                for index, digest in enumerate(it.pieces)
            )
        return False

    def _guesses(
        self, manifest: Manifest, wanted: Iterable[bytes], namesakes: Iterable[Path]
    ) -> Iterator[_Stretch]:
        for digest in list(wanted):
            yield from list(self._places.get(digest, ()))
        for file in namesakes:
            if manifest.size >= self._piece_size:
                with suppress(OSError):
                    for index in range(file.stat().st_size // self._piece_size):
                        yield file, index * self._piece_size, self._piece_size
            if manifest.size % self._piece_size:
                yield file, *self._span(manifest.size, len(manifest.pieces) - 1)

    def _span(self, size: int, index: int) -> tuple[int, int]:
        start = index * self._piece_size
        return start, min(self._piece_size, size - start)


def _digest_of(descriptor: int, start: int, length: int) -> bytes:
    """Empty if the file is too short or cannot be read."""
    with suppress(OSError):
        if start + length <= os.fstat(descriptor).st_size:
            return files.piece_digest(map(sha256, read_frames(descriptor, start, length)))
    return b""


def _copy(source: int, start: int, length: int, target: int, offset: int) -> None:
    done = 0
    while done < length and (data := read_at(source, min(BLOCK, length - done), start + done)):
        write_all(target, data, offset + done)
        done += len(data)
