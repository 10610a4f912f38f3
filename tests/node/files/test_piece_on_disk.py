"""A piece that overwrites a finished one's file never takes that one's frames for its own."""

import os
from random import Random
from types import SimpleNamespace

import pytest

from scripnet.node.files.disk import open_to_overwrite
from scripnet.node.files.fetch.pieces import PieceOnDisk, spare_files
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.limits import FRAME

SECRET = bytes(32)
LONG = 11 * FRAME  # more frames than are opened together


class Sold:
    """A piece as its seller gives it out, and the place where its buyer keeps it."""

    def __init__(self, folder, target, index, size):
        self.plain = Random(index).randbytes(size)
        parts = [frames.frame_of(self.plain, n) for n in range(frames.frame_count(size))]
        self.frames = [
            frames.checked_frame(SECRET, n, part, sha256(part)) for n, part in enumerate(parts)
        ]
        self.leaves = list(map(frames.leaf, self.frames))
        content = frames.root(self.leaves)
        self.offer = SimpleNamespace(checked=True, size=size, content=content, serial=index)
        digest = files.piece_digest(map(sha256, parts))
        self.on_disk = lambda: PieceOnDisk(folder / str(index), target, index * LONG, size, digest)

    async def receive(self, stop=None):
        piece = self.on_disk()
        kept = await piece.expect(self.offer)
        assert kept == self.leaves[: len(kept)]
        if lacking := self.frames[len(kept) : stop]:
            piece.take(b"".join(lacking))
        return piece, len(kept)

    async def finish(self):
        piece, kept = await self.receive()
        await piece.keep(self.offer)
        await piece.open(self.offer, SECRET, b"")
        piece.close()
        assert piece.written
        return piece, kept


@pytest.fixture
async def after_a_long_piece(tmp_path):
    """Makes the next piece, in a folder where the first has left its file as a spare."""
    with open_to_overwrite(tmp_path / "file") as target:
        first, _ = await Sold(tmp_path, target, 0, LONG).finish()
        first.leave_as_spare()
        yield lambda size: Sold(tmp_path, target, 1, size)


@pytest.mark.parametrize("size", [LONG, 3 * FRAME + 5])
@pytest.mark.parametrize("arrived", [0, 2, 4])
async def test_a_piece_resumes_where_it_stopped(tmp_path, after_a_long_piece, size, arrived):
    (spare,) = spare_files(tmp_path)
    inode, sold = spare.stat().st_ino, after_a_long_piece(size)
    killed, _ = await sold.receive(stop=arrived)  # left open, as by a process that was killed
    piece, kept = await sold.finish()
    killed.close()
    assert (kept, piece.path.stat().st_ino, spare_files(tmp_path)) == (arrived, inode, [])
    assert (tmp_path / "file").read_bytes()[LONG:] == sold.plain
    assert await sold.on_disk().resume(sold.offer)


@pytest.mark.parametrize(
    ("count", "rest"), [(b"", 100), (b"\0\0\0\3", LONG)], ids=["release 2", "release 3"]
)
async def test_a_piece_that_a_release_began_is_resumed(tmp_path, after_a_long_piece, count, rest):
    sold = after_a_long_piece(LONG)
    (tmp_path / "1").write_bytes(b"".join(sold.frames[:3]) + bytes(rest))
    (tmp_path / "1.offer").write_bytes(sold.offer.content + (1).to_bytes(8) + count)
    assert sold.on_disk().serial == 1
    assert (await sold.finish())[1] == 3
    assert (tmp_path / "file").read_bytes()[LONG:] == sold.plain


async def test_a_piece_and_its_new_name_are_synced_before_it_is_paid_for(
    tmp_path, after_a_long_piece, monkeypatch
):
    sold, synced = after_a_long_piece(LONG), set()
    piece, _ = await sold.receive()
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino))
    await piece.keep(sold.offer)
    piece.close()
    assert synced == {piece.path.stat().st_ino, tmp_path.stat().st_ino}
