"""Finds the pieces of a file that are on disk already, so that they are not bought again."""

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from scripnet.node.files.fetching import unfinished_downloads
from scripnet.node.files.fetching.searching import Manifest
from scripnet.node.files.positional_io import read_at, read_frames, write_all
from scripnet.protocol import files
from scripnet.protocol.encoding import sha256

BLOCK = 1 << 20  # bytes copied at once

_Stretch = tuple[Path, int, int]  # a file, a start and a length


class LocalPieces:
    """Where one fetch may find pieces. A place is a guess until its bytes have been hashed."""

    def __init__(self, home: Path, piece_size: int) -> None:
        self._piece_size = piece_size
        self._places: dict[bytes, list[_Stretch]] = {}
        self._earlier = {at: it for at, it in unfinished_downloads.descriptions(home).items() if it}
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
            os.fsync(target)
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
