"""Selling again what was fetched."""

import pytest

from kit.networks import homes, running, until
from scripnet.node import NotFound
from scripnet.node.files.fetch import sharers
from scripnet.node.files.share import resale
from scripnet.node.membership.status import read_status

FILES = {"Album/1.ogg": b"one", "Album/cd 2/2.ogg": b"two", "Other/song": b"la"}


@pytest.fixture
def paths(tmp_path, monkeypatch):
    monkeypatch.setattr(sharers, "SETTLE", 0.05)
    monkeypatch.setattr(resale, "RESCAN", 0.05)
    for name, data in FILES.items():
        (file := tmp_path / "library" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data)
    (tmp_path / "got").mkdir()
    (tmp_path / "got/diary").write_text("private")
    return homes(tmp_path / "net", [3, 0, 3, 0], 9)


def on_sale(node):
    return sorted(it.name for it in node._files.resale.listed.values())


async def test_only_what_was_fetched_is_sold_and_a_later_node_sells_it_too(paths, tmp_path, broker):
    got = tmp_path / "got"
    async with running(paths[1:], broker) as (bob, cy, _):
        await bob.share(tmp_path / "library")
        async with running(paths[:1], broker) as (ada,):
            await ada.fetch("song", got)
            assert on_sale(ada) == []
            await ada.fetch(["Album/", "song"], got, reshare=True)
            assert (ada.holding, len(on_sale(ada))) == (0, 3)
        bob.unshare(tmp_path / "library")
        (got / "Album/notes").write_text("private")
        with (paths[0] / resale.FILE).open("ab") as log:
            log.write(b'\n{"place": "\xff')
        async with running(paths[:1], broker) as (ada,):
            await until(lambda: len(on_sale(ada)) == 3)
            names = [file.name for file in await cy.search()]
            assert sorted(names) == ["Album/1.ogg", "Album/cd 2/2.ogg", "song"]
            album = await cy.fetch("Album/", tmp_path / "again")
            assert (album / "cd 2/2.ogg").read_bytes() == b"two"
            await until(lambda: ada.holding == 2)


async def test_a_file_that_is_moved_changed_or_unshared_is_sold_no_more(paths, tmp_path, broker):
    got = tmp_path / "got"
    async with running(paths, broker) as (ada, bob, cy, _):
        await bob.share(tmp_path / "library")
        await ada.fetch(["Album/", "song"], got, reshare=True)
        bob.unshare(tmp_path / "library")
        (got / "song").rename(got / "moved")
        (got / "Album/1.ogg").write_bytes(b"my own notes")
        await until(lambda: on_sale(ada) == ["Album/cd 2/2.ogg"])
        assert [it.name for it in read_status(paths[0]).reshared] == on_sale(ada)
        (got / "moved").rename(got / "song")
        await until(lambda: "song" in on_sale(ada))
        ada.unshare(got / "Album")
        assert [it.name for it in read_status(paths[0]).reshared] == on_sale(ada) == ["song"]
        assert [file.name for file in await cy.search()] == ["song"]
    with pytest.raises(NotFound, match="nothing at"):
        resale.forget(paths[0], [got / "song", got / "so"])
    assert len(resale.forget(paths[0], None)) == 1 and not read_status(paths[0]).reshared


async def test_the_log_does_not_grow_with_files_that_are_gone(paths, tmp_path, broker, monkeypatch):
    monkeypatch.setattr(resale, "GONE", 5)
    async with running(paths[:1], broker) as (ada,):
        for n in range(300):
            place = ada._files.resale.add(tmp_path / f"gone{n}", "gone", bytes(32))
            await ada._files.resale.settled({place})
    assert len((paths[0] / resale.FILE).read_bytes().splitlines()) < 130


async def test_a_deleted_file_is_not_sold_again_after_a_plain_fetch(paths, tmp_path, broker):
    async with running(paths, broker) as (ada, bob, *_):
        await bob.share(tmp_path / "library")
        song = await ada.fetch("song", tmp_path / "got", reshare=True)
        await ada.fetch("song", tmp_path / "got")
        assert on_sale(ada) == ["song"]
        song.unlink()
        await until(lambda: not on_sale(ada))
        await ada.fetch("song", tmp_path / "got")
        assert [it.name for it in read_status(paths[0]).reshared] == on_sale(ada) == []
