"""Whatever happens to a file during a sale, only the promised bytes are ever encrypted."""

import asyncio
import os
from contextlib import suppress
from random import Random

import pytest

from kit.networks import ask, homes, key, parts, until
from scripnet.node import Node, NotFound
from scripnet.node.files.share import index, watcher
from scripnet.node.files.share.index import Piece
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.frames import BANNER, write_greeting
from scripnet.protocol.limits import FRAME
from scripnet.protocol.messages import Carry, Hello, Offered, Pickup, Refusal, Request

OLD = Random(1).randbytes(2 * FRAME + 100)
NEW = OLD[:FRAME] + Random(2).randbytes(FRAME + 100)


@pytest.fixture
async def trade(tmp_path, broker, monkeypatch):
    """A buyer, and a sharer that hears of no change to its file."""
    monkeypatch.setattr(watcher.Watcher, "start", lambda _: None)
    paths = homes(tmp_path / "net", [2, 0], 9)
    async with Node(paths[0], broker) as ada, Node(paths[1], broker, listen="127.0.0.1:0") as bob:
        yield ada, bob


async def share(ada, bob, path, data):
    """Gives the request for the file's only piece."""
    path.write_bytes(data)
    await bob.share(path)
    await until(lambda: ada.providers(files.SERVICE))
    (found,) = await ada.search(path.name)
    argument = files.piece_argument(bytes.fromhex(found.id), 0)
    ticket, token = (await ask(ada, bob, Hello())).ticket, parts(ada).wallet.tokens[0]
    return Request(ticket, token, files.SERVICE, len(argument), sha256(argument), argument)


def change(path, how, sharer):
    before = path.stat()
    if how == "replaced":
        path.unlink()
    if how == "unshared":
        sharer.unshare(path)
    if how == "cached":
        index.frame_hash(NEW[FRAME : 2 * FRAME])
    changed = {"truncated": OLD[: FRAME + 1], "last byte": OLD[:-1] + bytes([OLD[-1] ^ 1])}
    path.write_bytes(changed.get(how, NEW))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


async def through_the_broker(ada, bob, ref, pickup):
    taken, lengths = [], frames.lengths(len(OLD), checked=True)
    with suppress(Invalid):
        await parts(ada).carriers._streams.pull(key(bob), ref, lengths, taken.append)
    return b"".join(taken)


async def directly(ada, bob, ref, pickup):
    reader, writer = await asyncio.open_connection("127.0.0.1", pickup.port)
    writer.write(write_greeting(pickup.label, 0))
    taken = await reader.read()
    writer.close()
    return taken.removeprefix(BANNER)


@pytest.mark.parametrize("take", [through_the_broker, directly])
@pytest.mark.parametrize(
    ("how", "sound_frames"),
    [
        ("rewritten", 1),
        ("cached", 1),
        ("truncated", 1),
        ("unshared", 1),
        ("last byte", 2),
        ("replaced", 3),  # the sale still has the old file open
    ],
)
async def test_an_open_offer_gives_only_its_own_frames(trade, tmp_path, take, how, sound_frames):
    ada, bob = trade
    request = await share(ada, bob, path := tmp_path / "prices", OLD)
    post, ref, answers = parts(ada).post, bytes(12), {}
    post.listeners[ref] = lambda _, answer: answers.update({type(answer): answer})
    post.send(key(bob), ref, Carry(True, True))
    post.send(key(bob), ref, request)
    await until(lambda: Offered in answers)
    signed = await take(ada, bob, ref, answers[Pickup])
    assert len(signed) == len(OLD) + 3 * frames.PROMISE
    change(path, how, bob)
    again = await take(ada, bob, ref, answers[Pickup])
    assert again == signed[: sound_frames * (FRAME + frames.PROMISE)]
    with pytest.raises(NotFound):
        await bob.parcel(answers[Pickup].label.hex())


async def test_a_repeated_request_gets_no_offer_of_other_bytes(trade, tmp_path):
    ada, bob = trade
    request = await share(ada, bob, path := tmp_path / "prices", OLD)
    first, second = [await ask(ada, bob, request) for _ in range(2)]
    assert first == second
    change(path, "rewritten", bob)
    assert await ask(ada, bob, request) == Refusal("failed")


async def test_a_small_file_that_changes_just_after_its_check_is_not_offered(
    trade, tmp_path, monkeypatch
):
    ada, bob = trade
    request, root = await share(ada, bob, path := tmp_path / "prices", b"old"), Piece.root

    async def change_afterwards(piece, secret):
        checked = await root(piece, secret)
        path.write_bytes(b"new")
        return checked

    monkeypatch.setattr(Piece, "root", change_afterwards)
    assert await ask(ada, bob, request) == Refusal("failed")


async def test_a_result_that_its_handler_changes_later_is_sent_as_it_was(trade):
    ada, bob = trade
    result = bytearray(OLD)

    @bob.service("prices")
    async def prices(_):
        asyncio.get_running_loop().call_soon(result.reverse)
        return result

    await until(lambda: ada.providers("prices"))
    assert await ada.request("prices", b"") == OLD != result
