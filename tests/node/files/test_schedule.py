"""A sharer that is full or absent holds up only its own files, and each side is told the cause."""

import errno
from random import Random

import pytest

from kit.networks import parts, until
from scripnet.lab import local_network
from scripnet.node import ScripnetError, Unreachable, stats
from scripnet.node.files.fetch import download, fetcher, providers, sharers, state, target
from scripnet.node.tasks import beside
from scripnet.protocol.messages import Describe, Request

PIECE = 1000


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(sharers, "SETTLE", 0.05)
    monkeypatch.setattr(providers, "REST", 0.1)
    monkeypatch.setattr(download, "IDLE", 0.05)
    monkeypatch.setattr(download, "PATIENCE", 0.3)
    monkeypatch.setattr(fetcher, "FIRST_WAIT", 0.3)
    monkeypatch.setattr(state, "WITHDRAWN", 0.2)


def network(broker, tokens):
    options = {"tokens": [tokens, 0, 0], "threshold": 30, "bytes_per_token": PIECE}
    return local_network(["ada", "bob", "cy"], broker=broker, **options)


async def share(node, folder, count, pieces=1):
    folder.mkdir()
    for name in (names := [f"{folder.name}{n}" for n in range(count)]):
        (folder / name).write_bytes(Random(name).randbytes(pieces * PIECE))
    await node.share(folder)
    return names


def sells(node, willing):
    node.strategy = lambda demand: willing


def saved(folder):
    return {path.name for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("tokens", "pieces"), [(20, 1), (1, 1), (3, 3)])
async def test_a_file_passes_those_of_a_full_sharer(broker, tmp_path, tokens, pieces):
    async with network(broker, tokens) as (ada, bob, cy):
        await share(bob, tmp_path / "pop", 6, pieces)
        await share(cy, tmp_path / "rare", 2, pieces)
        sells(bob, False)
        async with beside(ada.fetch(["pop/", "rare/"], into := tmp_path / "in")) as job:
            await until(lambda: "rare0" in saved(into))
            if tokens == pieces:  # they all went to one file
                await until(lambda: ada.stats().waiting_no_token == 7 * pieces)
                assert saved(into) == {"rare0"}
                return
            await until(lambda: (ada.stats().trades, ada.stats().waiting_refused) == (2, 6))
            sells(bob, True)
            await job
        assert (ada.stats().asked, ada.stats().trades, ada.holding) == (8, 8, 12)


async def test_two_full_sharers_are_both_asked_again(broker, tmp_path):
    async with network(broker, 20) as (ada, bob, cy):
        await share(bob, tmp_path / "pop", 5)
        names = await share(cy, tmp_path / "rare", 5)
        sells(bob, False)
        sells(cy, False)
        async with beside(ada.fetch(["pop/", "rare/"], into := tmp_path / "in")):
            await until(lambda: parts(bob).server.waiting_buyers and cy.stats().declined)
            await until(lambda: ada.stats().waiting_refused == 10)
            sells(cy, True)
            await until(lambda: saved(into) == set(names) and ada.stats().waiting_refused == 5)


@pytest.mark.slow
@pytest.mark.parametrize("unheard", [Describe, Request])
async def test_a_file_passes_those_of_a_sharer_not_yet_known_to_be_gone(broker, tmp_path, unheard):
    async with network(broker, 20) as (ada, bob, cy):
        await share(bob, tmp_path / "pop", 6)
        await share(cy, tmp_path / "rare", 1)
        wanted = [*await ada.search("pop"), *await ada.search("rare")]
        post, bobs = parts(bob).post, parts(bob).post._handlers
        answer, bobs[unheard] = bobs[unheard], lambda *_: None
        async with beside(ada.fetch(wanted, into := tmp_path / "in")) as job:
            await until(lambda: saved(into) == {"rare0"})
            post.handle(unheard, answer)
            await job
        assert (len(saved(into)), ada.holding) == (7, 13)


async def test_a_file_that_waits_its_turn_finds_another_sharer(broker, tmp_path):
    async with network(broker, 20) as (ada, bob, cy):
        await share(bob, tmp_path / "pop", 6)
        sells(bob, False)
        async with beside(ada.fetch("pop/", into := tmp_path / "in")):
            await until(lambda: ada.stats().waiting_refused == 6)
            (copy := tmp_path / "copy").write_bytes((tmp_path / "pop/pop5").read_bytes())
            await cy.share(copy)
            await until(lambda: saved(into) == {"pop5"})


async def test_a_sharer_that_returns_is_not_held_up_by_a_full_one(broker, tmp_path):
    async with network(broker, 20) as (ada, bob, cy):
        await share(bob, tmp_path / "pop", 5)
        await share(cy, tmp_path / "rare", 1)
        wanted = [*await ada.search("rare"), *await ada.search("pop")]
        sells(bob, False)
        cy.unshare(tmp_path / "rare")
        async with beside(ada.fetch(wanted, into := tmp_path / "in")):
            await until(lambda: bob.stats().declined >= 4)
            await cy.share(tmp_path / "rare")
            await until(lambda: saved(into) == {"rare0"})


async def test_a_common_piece_holds_no_file_up_and_is_bought_once(broker, tmp_path):
    async with network(broker, 20) as (ada, bob, cy):
        await share(bob, tmp_path / "pop", 1, 2)
        (tmp_path / "rare").write_bytes((tmp_path / "pop/pop0").read_bytes()[:PIECE] + b"!")
        await cy.share(tmp_path / "rare")
        sells(bob, False)
        async with beside(ada.fetch(["pop0", "rare"], into := tmp_path / "in")) as job:
            await until(lambda: saved(into) == {"rare"})
            sells(bob, True)
            await job
        assert ada.holding == 17


async def test_a_full_sharer_knows_how_many_wait(broker, tmp_path, monkeypatch):
    options = {"tokens": [3, 0, 3], "threshold": 30, "bytes_per_token": PIECE}
    async with local_network(3, broker=broker, **options) as (ada, bob, cy):
        await share(bob, tmp_path / "pop", 2)
        server = parts(bob).server
        sells(bob, False)
        async with beside(ada.fetch("pop/", tmp_path / "a")) as job:
            async with beside(cy.fetch("pop/", tmp_path / "c")):
                await until(lambda: bob.stats().declined == 4)
                assert server.waiting_buyers == 2
            sells(bob, True)
            await job
        await until(lambda: server.waiting_buyers == 1)
        monkeypatch.setattr(stats, "WAITING", 0.05)
        await until(lambda: server.waiting_buyers == 0)


@pytest.mark.parametrize("how", ["alone", "in a folder", "before the fetch"])
async def test_a_file_that_changed_is_said_to_have(broker, tmp_path, monkeypatch, how):
    monkeypatch.setattr(providers, "GIVE_UP", 0.3)
    async with network(broker, 20) as (ada, bob, _):
        await share(bob, tmp_path / "pop", 2)
        (listed,) = await ada.search("pop0")

        async def change():
            (tmp_path / "pop/pop0").write_bytes(b"new")
            await bob.share(tmp_path / "pop")

        if how == "before the fetch":
            await change()
        sells(bob, False)
        seen, wanted = [], "pop/" if how == "in a folder" else listed
        async with beside(ada.fetch(wanted, tmp_path / "in", progress=seen.append)) as job:
            if how != "before the fetch":
                await until(lambda: ada.stats().waiting_refused)
                await change()
                sells(bob, True)
            with pytest.raises(Unreachable, match="pop0' has changed at bob"):
                await job
        assert how != "alone" or "has changed at bob" in seen[-1].why


@pytest.mark.parametrize("full", ["piece", "note", "copy"])
async def test_a_full_disk_is_named_rightly(broker, tmp_path, monkeypatch, full):
    def no_room(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    async with network(broker, 20) as (ada, bob, _):
        await share(bob, tmp_path / "pop", 1)
        write = target.Path.write_bytes

        def write_no_note(path, data):
            return no_room() if path.name == target.NOTE else write(path, data)

        monkeypatch.setattr(target, "link", lambda *_: None)  # as onto another disk
        monkeypatch.setattr(
            *{
                "piece": (download.PieceOnDisk, "take", no_room),
                "note": (target.Path, "write_bytes", write_no_note),
                "copy": (target.shutil, "copyfileobj", no_room),
            }[full]
        )
        with pytest.raises(ScripnetError, match="disk is full") as error:
            await ada.fetch("pop0", into := tmp_path / "in")
        named = str(into) in str(error.value), str(ada._home.path) in str(error.value)
        assert named == (full == "copy", full != "copy")
