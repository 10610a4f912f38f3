"""One member lies, stalls or floods, and the others still find and fetch their files."""

import asyncio
import os
from random import Random

import pytest

from kit.losses import losing
from kit.networks import ask, key, parts, until
from scripnet.lab import local_network
from scripnet.node import BadInput, NotFound, Unreachable
from scripnet.node.files.fetch import download, providers, search, sharers
from scripnet.node.files.share import sharer
from scripnet.protocol import files, frames
from scripnet.protocol.encoding import sha256
from scripnet.protocol.limits import FRAME
from scripnet.protocol.messages import (
    Describe,
    Described,
    Here,
    Listing,
    Matches,
    Payment,
    Pull,
    Refusal,
    Request,
    Search,
    Want,
    Working,
)

PIECE = 8 * FRAME
FILM = Random(0).randbytes(2 * PIECE)


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(sharers, "SETTLE", 0.05)
    monkeypatch.setattr(providers, "REST", 0.1)
    monkeypatch.setattr(providers, "REFRESH", 0.2)
    monkeypatch.setattr(providers, "FIRST_WAIT", 0.3)
    monkeypatch.setattr(providers, "FAILURE", 0.2)


@pytest.fixture
async def nodes(broker):
    options = {"tokens": [4, 0, 0, 1], "threshold": 9, "bytes_per_token": PIECE}
    async with local_network(["ada", "bob", "mal", "dee"], broker=broker, **options) as nodes:
        yield nodes


@pytest.fixture
def share(nodes, tmp_path):
    async def share(node, contents):
        for name, data in contents.items():
            (path := tmp_path / node.id / name).parent.mkdir(exist_ok=True, parents=True)
            path.write_bytes(data)
        await node.share(tmp_path / node.id)
        others = [other for other in nodes if other is not node]
        await until(lambda: all(node.id in other.providers(files.SERVICE) for other in others))

    return share


async def test_no_sharer_crowds_another_out(nodes, share, tmp_path):
    ada, bob, mal, _ = nodes
    await share(bob, {"z/song": b"real"})
    await share(mal, {f"{n}/song": b"%d" % n for n in range(50)})
    found = await ada.search("song", limit=2)
    assert {file.providers for file in found} == {(bob.id,), (mal.id,)}
    with pytest.raises(BadInput, match=found[1].id):
        await ada.fetch("song", tmp_path / "in")


async def test_an_exact_path_does_not_outbid_another_sharers_file(nodes, share, tmp_path):
    ada, bob, mal, _ = nodes
    await share(bob, {"music/song": b"real"})
    await share(mal, {"song": b"fake"})
    with pytest.raises(BadInput, match="different files"):
        await ada.fetch("song", tmp_path / "in")


async def test_a_file_named_like_an_id_neither_hides_nor_stands_for_it(nodes, share, tmp_path):
    ada, bob, mal, _ = nodes
    await share(bob, {"paper": b"real"})
    (paper,) = await ada.search("paper")
    await share(mal, {f"{n}/{paper.id}": b"junk" for n in range(300)})
    assert (await ada.fetch(paper.id, tmp_path / "a")).read_bytes() == b"real"
    assert (await ada.fetch(paper, tmp_path / "b")).read_bytes() == b"real"
    bob.unshare(tmp_path / bob.id)
    with pytest.raises(NotFound):
        await ada.fetch(paper.id, tmp_path / "c")


async def test_false_and_surplus_listings_count_for_nothing(nodes, share):
    ada, _, mal, _ = nodes
    await share(mal, {"x": b"x"})
    claims = [("other", 1), ("song 1", 2**62), ("song 2", 1), ("song 3", 1)]
    page = tuple(Listing(bytes(32), name, size) for name, size in claims)
    parts(mal).post.handle(Search, lambda *_: Matches(page, more=True))
    assert [file.name for file in await ada.search("song", limit=2)] == ["song 2"]


@pytest.mark.parametrize("fault", ["cut", "silent"])
@pytest.mark.slow
async def test_a_name_is_not_bought_on_a_partial_answer(nodes, share, tmp_path, monkeypatch, fault):
    ada, bob, mal, _ = nodes
    monkeypatch.setattr(search, "NAMESAKES", 3)
    monkeypatch.setattr(search, "WAIT", 1.0)
    await share(mal, {"song": b"fake"})
    await share(bob, {**{f"{n}/song": b"fake" for n in range(3)}, "z/song": b"real"})
    if fault == "silent":
        parts(bob).post.handle(Search, lambda *_: None)
    with pytest.raises(Unreachable, match="bob did not list all"):
        await ada.fetch("song", tmp_path / "in")
    assert ada.holding == 4


async def test_a_listing_cannot_understate_the_price(nodes, share, tmp_path):
    ada, _, mal, _ = nodes
    await share(mal, {"film": FILM})
    (real,) = await ada.search("film")
    lie = Matches((Listing(bytes.fromhex(real.id), "film", 1),), more=False)
    parts(mal).post.handle(Search, lambda *_: lie)
    with pytest.raises(BadInput, match="costs 2 tokens, not the 1 listed"):
        await ada.fetch((await ada.search("film"))[0], tmp_path / "in")
    assert ada.holding == 4


@pytest.mark.parametrize("lie", [None, Described(2**62, (bytes(32),) * files.DESCRIBED)])
async def test_a_false_description_does_not_delay_the_true_one(nodes, share, monkeypatch, lie):
    ada, bob, mal, _ = nodes
    await share(bob, {"film": FILM})
    await share(mal, {"film": FILM})
    (film,) = await ada.search("film")
    monkeypatch.setattr(search, "WAIT", 3600)
    starts = set()
    parts(mal).post.handle(Describe, lambda _, __, asked: starts.add(asked.start) or lie)
    async with asyncio.timeout(30):
        found = await ada._files._searcher.describe(bytes.fromhex(film.id), [key(mal), key(bob)])
    assert (found.size, starts) == (len(FILM), {0})


async def test_one_members_searches_use_up_only_its_own_allowance(nodes, share, monkeypatch):
    ada, bob, mal, _ = nodes
    await share(bob, {"song": b"real"})
    monkeypatch.setattr(sharer, "STEPS", 1)
    answer = bob._files._sharing._catalogue.on_search
    answers = [answer(key(mal), bytes(12), Search(f"song {n}", 0, 9)) for n in range(100)]
    assert 1 <= sum(each is not None for each in answers) <= 2
    assert len((await ask(ada, bob, Search("song", 0, 9))).listings) == 1


def stall(node, fault):
    """Make a sharer hold up every buyer, and give the requests that it has had."""
    post, asked = parts(node).post, set()
    serve, pull = post._handlers[Request], post._handlers[Want]
    later = asyncio.get_running_loop().call_later

    def on_request(sender, ref, request):
        asked.add(ref)
        if fault == "drips":
            return serve(sender, ref, request)
        answers = {"working": Working(), "here": Here(b""), "refuses": Refusal("failed")}
        later(0.05, post.send, sender, ref, answers[fault])
        return None

    def drip(sender, ref, wanted):
        later(1, pull, sender, ref, Want(wanted.request, wanted.parts[:1]))

    post.handle(Request, on_request)
    post.handle(Want, drip)
    post.handle(Pull, lambda *_: None)
    return asked


@pytest.mark.parametrize("fault", ["working", "here", "drips", "refuses"])
async def test_a_staller_cannot_keep_a_buyers_only_token(nodes, share, tmp_path, fault):
    _, bob, mal, dee = nodes
    await share(mal, {"film": FILM[:PIECE]})
    asked = stall(mal, fault)
    job = asyncio.create_task(dee.fetch("film", tmp_path / "in", timeout=60))
    await until(lambda: asked)
    await share(bob, {"film": FILM[:PIECE]})
    assert (await job).read_bytes() == FILM[:PIECE]
    assert (dee.holding, bob.holding, mal.holding) == (0, 1, 0)


@pytest.mark.parametrize("rival", [None, "working", "refuses"])
@pytest.mark.slow
async def test_a_slow_honest_sharer_gets_to_finish(nodes, share, tmp_path, rival):
    _, bob, mal, dee = nodes
    await share(bob, {"song": b"real"})
    sell, starts = parts(bob)._services[files.SERVICE], []

    async def slowly(argument):
        starts.append(argument)
        await asyncio.sleep(4 * providers.FIRST_WAIT)
        return await sell(argument)

    parts(bob)._services[files.SERVICE] = slowly
    if rival:
        await share(mal, {"song": b"real"})
        stall(mal, rival)
    assert (await dee.fetch("song", tmp_path / "in", timeout=60)).read_bytes() == b"real"
    assert bob.holding == 1
    assert rival or len(starts) == 1


@pytest.mark.slow
@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("content", ["sound", "wrong"])
async def test_a_withheld_key_is_waited_for_and_ends_in_the_piece_or_a_proof(
    nodes, share, tmp_path, monkeypatch, restart, content
):
    ada, bob, mal, _ = nodes
    monkeypatch.setattr(download, "PATIENCE", 0.5)
    await share(mal, {"song": b"real"})
    seal, seen = frames.checked_frame, []

    def fetch():
        return asyncio.create_task(ada.fetch("song", tmp_path / "in", progress=seen.append))

    with losing(ada, Payment) as lost:
        with monkeypatch.context() as patch:
            if content == "wrong":
                patch.setattr(frames, "checked_frame", lambda s, i, _, h: seal(s, i, b"fake", h))
            job = fetch()
            await until(lambda: lost)
        if restart:
            job.cancel()
            await asyncio.wait([job])
        await share(bob, {"song": b"real"})
        seen.clear()
        if restart:
            job = fetch()
        await until(lambda: any("mal has not given the key" in it.why for it in seen))
        assert (ada.holding, len(list(ada._home.path.glob("downloads/*/0")))) == (3, 1)
    assert (await job).read_bytes() == b"real"
    proofs = len(parts(ada).wallet.frauds)
    assert (seen[-1].paid, ada.holding, proofs) == ((1, 3, 0) if content == "sound" else (2, 2, 1))


async def test_a_piece_stops_hashing_when_cancelled_and_frees_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("scripnet.node.files.share.index.SLICE", 2)
    (tmp_path / "film").write_bytes(FILM)
    descriptor = os.open(tmp_path / "film", os.O_RDONLY)
    piece = sharer.Piece(descriptor, 0, PIECE, sha256(b""))
    hashing = asyncio.create_task(piece.root(bytes(32)))
    for _ in range(2):  # it starts, and then so do its two threads
        await asyncio.sleep(0)
    hashing.cancel()
    await asyncio.wait([hashing])
    assert list(map(bool, piece._promises)) == [True] * 4 + [False] * 4
    piece.close()
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(descriptor)
    with (tmp_path / "film").open("rb"):  # likely to get the same descriptor
        assert piece.frame(bytes(32), 0) == b""
        piece.close()
