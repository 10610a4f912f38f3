import asyncio
import os
import threading
from random import Random

import pytest

from kit.losses import losing
from kit.networks import key, parts, until
from scripnet.lab import local_network
from scripnet.node import BadInput, NotFound, Unreachable, events
from scripnet.node.files.fetch import download, providers
from scripnet.node.files.fetch.download import Download
from scripnet.node.files.fetch.pieces import PieceOnDisk
from scripnet.node.files.fetch.search import Searcher
from scripnet.node.files.fetch.target import safe_name
from scripnet.node.files.share import index, sharer, watcher
from scripnet.protocol import frames
from scripnet.protocol.cache import Cache
from scripnet.protocol.encoding import encode, sha256
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.limits import FRAME, PACKET
from scripnet.protocol.messages import Check, Listing, Matches, Offered, Payment, Search

PIECE = 2 * FRAME + 1000


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr("scripnet.node.files.fetch.sharers.SETTLE", 0.05)
    monkeypatch.setattr(providers, "REST", 0.1)


@pytest.fixture
async def nodes(broker):
    names = ["ada", "bob", "cy", "dee"]
    options = {"tokens": [6, 0, 0, 2], "threshold": 9, "bytes_per_token": PIECE}
    async with local_network(names, broker=broker, **options) as nodes:
        yield nodes


def folder(path, **contents):
    path.mkdir(exist_ok=True)
    for name, data in contents.items():
        (path / name).parent.mkdir(exist_ok=True, parents=True)
        (path / name).write_bytes(data)
    return path


def noise(size, seed=0):
    return Random(seed).randbytes(size)


async def offered(client, *providers):
    wanted = {provider.id for provider in providers}
    await until(lambda: wanted <= set(client.providers("scripnet.files")))


@pytest.mark.parametrize(
    ("size", "price"), [(0, 0), (1, 1), (FRAME, 1), (PIECE, 1), (PIECE + 1, 2)]
)
async def test_a_file_costs_one_token_a_piece(nodes, tmp_path, size, price):
    ada, bob, *_ = nodes
    await bob.share(folder(tmp_path / "bob", song=noise(size)))
    await offered(ada, bob)
    (found,) = await ada.search("SONG")
    assert (found.name, found.size, found.price, found.providers) == (
        "song",
        size,
        price,
        (bob.id,),
    )
    seen = []
    path = await ada.fetch(found.id, tmp_path / "in", progress=seen.append)
    assert (path, path.read_bytes()) == (tmp_path / "in/song", noise(size))
    assert (seen[-1].done, seen[-1].total) == (size, size)
    assert await ada.fetch("song", tmp_path / "in") == path  # it is there already, so it is free
    assert (ada.holding, bob.holding, ada.uncollected()) == (6 - price, price, [])


async def test_pieces_come_from_several_providers(nodes, tmp_path):
    ada, bob, cy, _ = nodes
    await bob.share(folder(tmp_path / "bob", film=noise(6 * PIECE)))
    await cy.share(folder(tmp_path / "cy", other_name=noise(6 * PIECE)))
    await offered(ada, bob, cy)
    assert (await ada.fetch("film", tmp_path / "in")).read_bytes() == noise(6 * PIECE)
    assert (ada.holding, bob.holding + cy.holding) == (0, 6)
    assert min(bob.holding, cy.holding) >= 2


async def test_a_download_out_of_tokens_says_so_and_goes_on_as_the_node_earns(nodes, tmp_path):
    ada, bob, _, dee = nodes
    await bob.share(folder(tmp_path / "bob", film=noise(3 * PIECE)))
    await dee.share(folder(tmp_path / "dee", note=b"hello"))
    await offered(dee, bob)
    seen = []
    job = asyncio.create_task(dee.fetch("film", tmp_path / "in", progress=seen.append))
    await until(lambda: seen and seen[-1].waiting == "tokens")
    assert (seen[-1].done, job.done()) == (2 * PIECE, False)
    await offered(ada, dee)
    await ada.fetch("note", tmp_path / "ada")
    assert (await job).read_bytes() == noise(3 * PIECE)


@pytest.mark.parametrize("moment", ["paid", "written"])
async def test_a_download_cut_short_never_pays_twice(nodes, tmp_path, monkeypatch, moment):
    ada, bob, *_ = nodes
    await bob.share(folder(tmp_path / "bob", film=noise(3 * PIECE)))
    await offered(ada, bob)
    opened = download.PieceOnDisk.open

    async def die(spool, *args):
        if moment == "written":
            await opened(spool, *args)
            spool.path.unlink()
        job.cancel()
        await asyncio.Event().wait()

    with monkeypatch.context() as patch:
        patch.setattr(download.PieceOnDisk, "open", die)
        job = asyncio.create_task(ada.fetch("film", tmp_path / "in"))
        with pytest.raises(asyncio.CancelledError):
            await job
    assert ada.holding < 6
    assert (await ada.fetch("film", tmp_path / "elsewhere")).read_bytes() == noise(3 * PIECE)
    assert (ada.holding, bob.holding, len(parts(ada).wallet.purchases)) == (3, 3, 0)


async def test_wrong_bytes_give_a_small_proof_and_the_fetch_goes_on(nodes, tmp_path, monkeypatch):
    ada, bob, cy, dee = nodes
    await bob.share(folder(tmp_path / "bob", film=noise(PIECE)))
    honest = parts(bob).server._as_outgoing

    def poisoned(piece):
        async def root(secret):
            await sharer.Piece.root(piece, secret)
            piece.frame = lambda secret, index: frames.checked_frame(
                secret, index, bytes(len(piece._read(index))), piece._promises[index]
            )
            return frames.root([frames.leaf(piece.frame(secret, index)) for index in range(3)])

        piece.root = root
        return honest(piece)

    monkeypatch.setattr(parts(bob).server, "_as_outgoing", poisoned)
    await offered(ada, bob)
    heard = dee.events()
    job = asyncio.create_task(ada.fetch("film", tmp_path / "in"))
    assert await anext(heard) == events.Fraud(bob.id)
    await cy.share(folder(tmp_path / "cy", film=noise(PIECE)))
    assert (await job).read_bytes() == noise(PIECE)
    assert len(encode(parts(dee).wallet.frauds.get(key(bob)))) < PACKET
    assert (ada.holding, bob.holding, cy.holding) == (4, 1, 1)


async def test_a_file_changed_while_shared_costs_nothing_and_is_listed_anew(
    nodes, tmp_path, monkeypatch
):
    monkeypatch.setattr(watcher.Watcher, "start", lambda _: None)  # the sale must notice
    ada, bob, *_ = nodes
    shared = folder(tmp_path / "bob", notes=b"first")
    await bob.share(shared)
    await offered(ada, bob)
    (old,) = await ada.search("notes")
    (shared / "notes").write_bytes(b"other")
    heard = ada.events()
    job = asyncio.create_task(ada.fetch(old, tmp_path / "in"))
    assert await anext(heard) == events.Refused(bob.id, "scripnet.files", "failed", by_me=False)
    job.cancel()
    await until(lambda: bytes.fromhex(old.id) not in bob._files._sharing._by_id)
    assert (await ada.fetch("notes", tmp_path / "in")).read_bytes() == b"other"
    assert (ada.holding, len(parts(ada).wallet.frauds)) == (5, 0)


async def test_two_files_with_one_name_are_told_apart_and_nothing_is_overwritten(nodes, tmp_path):
    ada, bob, cy, _ = nodes
    await bob.share(folder(tmp_path / "bob", **{"a.txt": b"bob's"}))
    await cy.share(folder(tmp_path / "cy", **{"a.txt": b"cy's"}))
    await offered(ada, bob, cy)
    target = folder(tmp_path / "in", **{"a.txt": b"mine"})
    (target / "a (2).txt").symlink_to(tmp_path / "outside")
    found = await ada.search("a.txt")
    with pytest.raises(BadInput, match=found[0].id):
        await ada.fetch("a.txt", target)
    saved = [await ada.fetch(file, target) for file in found]
    assert [path.name for path in saved] == ["a (3).txt", "a (4).txt"]
    assert {path.read_bytes() for path in saved} == {b"bob's", b"cy's"}
    assert (target / "a.txt").read_bytes() == b"mine"
    assert not (tmp_path / "outside").exists()
    with pytest.raises(NotFound):
        await ada.fetch("b.txt", target)


async def test_a_providers_name_cannot_leave_the_target_folder(nodes, tmp_path):
    ada, bob, *_ = nodes
    await bob.share(folder(tmp_path / "bob", x=b"payload"))
    await offered(ada, bob)
    (real,) = await ada.search()
    lie = Matches((Listing(bytes.fromhex(real.id), "../../.profile", 7),), False)
    parts(bob).post.handle(Search, lambda *_: lie)
    assert await ada.fetch(real.id, tmp_path / "a/b") == tmp_path / "a/b/profile"


@pytest.mark.parametrize(
    ("claimed", "safe", "on_windows"),
    [
        ("/etc/passwd", "passwd", None),
        ("..", "file", None),
        ("C:\\x\\a:b.txt", "C:\\x\\a:b.txt", "C__x_a_b.txt"),
        ("nul.txt", "nul.txt", "_nul.txt"),
        (" why? ", " why? ", " why_"),
        ("a\x00\x1b[2J\u202e", "a__[2J_", None),
        ("-rf", "_-rf", None),
        ("--exec=sh x.sh", "_--exec=sh x.sh", None),
        ("-5.csv", "-5.csv", None),
        ("x" * 255, "x" * 255, None),
        ("é" * 200 + ".flac", "é" * 125 + ".flac", None),
        ("Überraschung 歌.mp3", "Überraschung 歌.mp3", None),
    ],
)
def test_names_are_made_safe(claimed, safe, on_windows):
    assert (safe_name(claimed), safe_name(claimed, windows=True)) == (safe, on_windows or safe)


async def test_odd_names_are_found_and_fetched(nodes, tmp_path):
    ada, bob, *_ = nodes
    names = {"Cafe\u0301/歌.mp3": b"1", "x" * 255: b"2", os.fsdecode(b"caf\xe9.txt"): b"3"}
    assert await bob.share(folder(tmp_path / "bob", **names)) == 3
    await offered(ada, bob)
    for name, data in [("café/歌.mp3", b"1"), ("x" * 255, b"2"), ("caf\ufffd.txt", b"3")]:
        assert (await ada.fetch(name, tmp_path / "in")).read_bytes() == data


async def test_links_leading_out_hidden_files_and_keys_are_not_served(nodes, tmp_path):
    ada, bob, *_ = nodes
    private = folder(tmp_path / "private", secret=b"s", twin=b"public")
    hidden = {".ssh/id": b"k", "home/key": b"k", "home/pass": b"p", "net/designer.key": b"d"}
    shared = folder(tmp_path / "bob", public=b"public", **hidden)
    for name, target in [
        ("out", private / "secret"),
        ("dir", private),
        ("k", "home/key"),
        ("in", "public"),
    ]:
        (shared / name).symlink_to(target)
    os.mkfifo(shared / "pipe")
    await bob.share(shared)
    await offered(ada, bob)
    found = await ada.search()
    assert [file.name for file in found] == ["in", "public"]
    (shared / "public").unlink()
    (shared / "public").symlink_to(private / "twin")
    with pytest.raises(Unreachable):
        await ada.fetch(found[0], tmp_path / "in", timeout=0.5)
    assert ada.holding == 6


@pytest.mark.slow
async def test_ten_thousand_files_are_searchable_and_hashed_once(nodes, tmp_path, monkeypatch):
    ada, bob, *_ = nodes
    shared = folder(
        tmp_path / "bob", **{f"{n // 100}/track {n}.ogg": b"%d" % n for n in range(10_000)}
    )
    retained, link = [], parts(bob).link
    publish = link.publish
    monkeypatch.setattr(
        link,
        "publish",
        lambda t, p, retain=False: (retain and retained.append(t), publish(t, p, retain)),
    )
    assert await bob.share(shared) == 10_000
    await offered(ada, bob)
    assert len({file.id for file in await ada.search("track", limit=20_000)}) == 10_000
    assert (await ada.fetch("track 7654.ogg", tmp_path / "in")).read_bytes() == b"7654"
    assert len(set(retained)) == 1

    await bob.__aexit__()
    (shared / "0/track 1.ogg").write_bytes(b"changed")
    hashed, original = [], index.Index._hash
    monkeypatch.setattr(
        index.Index,
        "_hash",
        lambda s, path, a: hashed.append(path) or original(s, path, a),
    )
    await bob.__aenter__()
    assert await bob.share(shared) == 10_000
    assert hashed == [b"0/track 1.ogg"]


async def test_stopping_the_node_ends_a_fetch_with_a_clear_error(nodes, tmp_path):
    _, bob, cy, _ = nodes
    await bob.share(folder(tmp_path / "bob", film=b"x"))
    await offered(cy, bob)
    seen = []
    job = asyncio.create_task(cy.fetch("film", tmp_path / "in", progress=seen.append))
    await until(lambda: seen)
    await cy.__aexit__()
    with pytest.raises(Unreachable, match="fetch it again"):
        await job


async def test_a_fetch_that_ends_just_after_paying_says_that_it_paid(nodes, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "TICK", 1000)  # so no regular check sees the payment
    monkeypatch.setattr(download, "IDLE", 1000)
    ada, bob, *_ = nodes
    await bob.share(folder(tmp_path / "bob", film=b"x"))
    await offered(ada, bob)
    seen = []
    with losing(ada, Payment) as lost:
        job = asyncio.create_task(ada.fetch("film", tmp_path / "in", progress=seen.append))
        await until(lambda: lost)
        assert seen[-1].paid == 0
        await ada.__aexit__()
    with pytest.raises(Unreachable, match="What was paid for is kept"):
        await job
    assert seen[-1].paid == 1


async def test_a_sale_reuses_the_hashes_of_frames_only_while_their_bytes_are_the_same(
    nodes, tmp_path, monkeypatch
):
    monkeypatch.setattr(watcher.Watcher, "start", lambda _: None)
    ada, bob, *_ = nodes
    film, hashed = Random(77).randbytes(2 * FRAME), []
    monkeypatch.setattr(index, "sha256", lambda it: hashed.append(it) or sha256(it))
    monkeypatch.setattr(index, "_hashes", Cache(2))
    shared = folder(tmp_path / "bob", film=film)
    await bob.share(shared)
    await offered(ada, bob)
    (found,) = await ada.search("film")
    assert (await ada.fetch(found, tmp_path / "first")).read_bytes() == film
    frames_hashed = [data for data in hashed if data in film]
    assert frames_hashed == [film[:FRAME], film[FRAME:]]  # once, for the index

    with (shared / "film").open("r+b") as file:
        file.write(bytes([film[0] ^ 1]))
    heard = ada.events()
    job = asyncio.create_task(ada.fetch(found, tmp_path / "second"))
    assert await anext(heard) == events.Refused(bob.id, "scripnet.files", "failed", by_me=False)
    job.cancel()
    assert (ada.holding, len(parts(ada).wallet.frauds)) == (5, 0)


@pytest.mark.parametrize(("size", "is_checked"), [(FRAME, False), (FRAME + 1, True)])
async def test_a_sharer_asks_the_witnesses_only_about_a_payment_that_could_be_a_replay(
    nodes, tmp_path, size, is_checked
):
    ada, bob, *_ = nodes
    await bob.share(folder(tmp_path / "bob", song=bytes(size)))
    await offered(ada, bob)
    salts = set()
    for _ in range(2):  # the same token asks for the same piece, and no offer reaches the buyer
        with losing(bob, Offered) as lost:
            job = asyncio.create_task(ada.fetch("song", tmp_path / "in"))
            await until(lambda lost=lost: lost)
            job.cancel()
            await asyncio.wait([job])
        salts.add((lost[0].offer.serial, lost[0].offer.salt))
    assert len({serial for serial, _ in salts}) == 1
    assert len(salts) == (1 if is_checked else 2)
    with losing(bob, Check) as checks:
        await ada.fetch("song", tmp_path / "in")
        await until(lambda: checks or not is_checked)
        assert parts(bob).keeper.check_all() is not is_checked


@pytest.mark.slow
async def test_a_provider_that_goes_on_declining_causes_one_search(nodes, tmp_path, monkeypatch):
    ada, bob, *_ = nodes
    monkeypatch.setattr(providers, "REFRESH", 1000)
    await bob.share(folder(tmp_path / "bob", song=b"la"))
    await offered(ada, bob)
    (found,) = await ada.search("song")
    asked, searches, holders = [], [], Searcher.holders
    monkeypatch.setattr(Searcher, "holders", lambda *it: searches.append(it) or holders(*it))
    bob.strategy = lambda demand: asked.append(demand) or len(asked) > 8
    # The download lasts until it has once more considered a search, after the piece was delivered.
    considered, arriving, remove = threading.Event(), Download._all_is_arriving, PieceOnDisk.remove

    def remove_later(piece):
        considered.clear()
        considered.wait(30)
        remove(piece)

    monkeypatch.setattr(Download, "_all_is_arriving", lambda it: considered.set() or arriving(it))
    monkeypatch.setattr(PieceOnDisk, "remove", remove_later)
    assert (await ada.fetch(found, tmp_path / "in")).read_bytes() == b"la"
    assert len(searches) == 1


async def test_a_callback_that_raises_as_a_fetch_fails_does_not_hide_the_cause(
    nodes, tmp_path, monkeypatch, caplog
):
    ada, bob, *_ = nodes
    await bob.share(folder(tmp_path / "bob", film=b"x"))
    await offered(ada, bob)
    monkeypatch.setattr(download, "TICK", 1000)  # so only the last report has the payment
    monkeypatch.setattr(download, "IDLE", 1000)

    def full(*_):
        raise OSError(28, "No space")

    def show(progress):
        if progress.paid:
            raise ValueError("the bar is closed")

    monkeypatch.setattr(PieceOnDisk, "_open", full)
    with pytest.raises(ScripnetError, match=r"No space.*What was paid for is kept"):
        await ada.fetch("film", tmp_path / "in", progress=show)
    assert "the bar is closed" in caplog.text
