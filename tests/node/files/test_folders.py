"""Fetching folders and lists, and what a fetch says and leaves when it cannot go on."""

import asyncio
import errno
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from kit.networks import parts, until
from scripnet.lab import local_network
from scripnet.node import BadInput, ScripnetError, Unreachable
from scripnet.node.files.fetch import download, folders, search, sharers, target
from scripnet.protocol import files
from scripnet.protocol.messages import Browse, Contents, Dated, Listing, Matches, Search

ALBUM = {"Album/1.ogg": b"one", "Album/cd 2/2.ogg": b"two", "Album/cd 2/again.ogg": b"one"}
LONG_AGO = 10**18


@pytest.fixture
async def nodes(broker, monkeypatch):
    monkeypatch.setattr(sharers, "SETTLE", 0.05)
    options = {"tokens": [6, 0, 0, 0], "threshold": 9}
    async with local_network(["ada", "bob", "cy", "dee"], broker=broker, **options) as nodes:
        yield nodes


@pytest.fixture
def share(nodes, tmp_path):
    async def share(node, contents, under=""):
        for name, data in contents.items():
            (path := tmp_path / node.name / name).parent.mkdir(exist_ok=True, parents=True)
            path.write_bytes(data)
            os.utime(path, ns=(LONG_AGO, LONG_AGO))
        await node.share(tmp_path / node.name / under)
        await until(lambda: node.id in nodes[0].providers(files.SERVICE))

    return share


def tree(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("under", ["", "Album"])
async def test_a_folder_arrives_with_shape_and_times_and_is_paid_once(
    nodes, share, tmp_path, under
):
    ada, bob, *_ = nodes
    await share(bob, {**ALBUM, "Albums/other": b"no"}, under)
    into = tmp_path / "in"
    for _ in range(2):
        assert await ada.fetch("album/", into) == into / "Album"
        assert (tree(into), ada.holding) == (ALBUM, 4)
        stats = [(into / name).stat() for name in ALBUM]
        assert {(stat.st_mtime_ns, stat.st_nlink) for stat in stats} == {(LONG_AGO, 1)}
        (into / "Album/1.ogg").unlink()  # its twin is still there


async def test_a_sharer_that_knows_no_browse_still_sells_a_folder(
    nodes, share, tmp_path, monkeypatch
):
    ada, bob, *_ = nodes
    monkeypatch.setattr(folders, "GRACE", 0.05)
    await share(bob, {**ALBUM, "My Album/other": b"no"})
    parts(bob).post.handle(Browse, lambda *_: None)
    await ada.fetch("Album/", tmp_path / "in")
    assert tree(tmp_path / "in") == ALBUM


async def test_a_list_is_fetched_at_once_and_gives_a_list(nodes, share, tmp_path, monkeypatch):
    ada, bob, *_ = nodes
    await share(bob, {"a": b"a", "b": b"b", "c/d": b"d"})
    (b,) = await ada.search("b")
    run, all_begun = download.Download.run, asyncio.Barrier(3)

    async def together(*arguments):
        await all_begun.wait()
        await run(*arguments)

    monkeypatch.setattr(download.Download, "run", together)
    saved = await ada.fetch(["a", b.id[:8], "c/"], tmp_path / "in", timeout=30)
    assert saved == [tmp_path / "in" / name for name in "abc"]


async def test_different_folders_of_one_name_cost_nothing(nodes, share, tmp_path):
    ada, bob, cy, _ = nodes
    await share(bob, {"x/Hits/1": b"1", "x/Hits/2": b"2", "y/Hits/3": b"3", "ok": b"ok"})
    with pytest.raises(BadInput, match="different folders"):
        await ada.fetch(["ok", "Hits/"], tmp_path / "in")
    await share(cy, {"x/Hits/1": b"1", "x/Hits/2": b"other"})
    with pytest.raises(BadInput, match="different files are called '2'"):
        await ada.fetch("x/Hits/", tmp_path / "in")
    assert ada.holding == 6


async def test_a_short_id_that_fits_two_files_buys_neither(nodes, share, tmp_path):
    ada, bob, *_ = nodes
    await share(bob, {"a": b"a"})
    twins = tuple(Listing(bytes(31) + bytes([n]), f"file {n}", 1) for n in range(2))
    parts(bob).post.handle(Search, lambda *_: Matches(twins, False))
    with pytest.raises(BadInput, match="different files fit"):
        await ada.fetch("00000000", tmp_path / "in")


async def test_a_listing_of_long_names_is_cut_off_by_bytes(nodes, share, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "NAMES", 1 << 20)
    ada, bob, *_ = nodes
    await share(bob, {"x": b"x"})
    page, asked = (Dated(Listing(bytes(32), "\U0001f600" + "x" * 1023, 1), 0),) * 100, set()

    def endless(sender, ref, browse):
        asked.add(browse.skip)
        return Contents(page, True)

    parts(bob).post.handle(Browse, endless)
    with pytest.raises(Unreachable, match="did not list all"):
        await ada.fetch("Album/", tmp_path / "in", timeout=5)
    assert asked - {folders.MOST} == {0, 100, 200}


async def test_a_folder_neither_climbs_out_nor_follows_a_link(nodes, share, tmp_path):
    ada, bob, *_ = nodes
    await share(bob, {"x": b"x"})
    (real,) = await ada.search()
    names = ("Album/../../up", "Album/link/through")
    lie = tuple(Dated(Listing(bytes.fromhex(real.id), name, 1), 0) for name in names)
    parts(bob).post.handle(Browse, lambda *_: Contents(lie, False))
    (album := tmp_path / "in/Album").mkdir(parents=True)
    (outside := tmp_path / "outside").mkdir()
    (album / "link").symlink_to(outside)
    await ada.fetch("Album/", tmp_path / "in")
    assert (tree(album), tree(outside)) == ({"file/file/up": b"x", "link (2)/through": b"x"}, {})


async def test_nothing_is_paid_without_room(nodes, share, tmp_path, monkeypatch):
    ada, bob, *_ = nodes
    await share(bob, ALBUM)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=99, free=8))
    with pytest.raises(ScripnetError, match="no room in"):
        await ada.fetch("Album/", tmp_path / "in")
    assert ada.holding == 6


async def test_a_silent_sharer_is_named_and_waited_for(nodes, share, tmp_path, monkeypatch):
    ada, bob, *_ = nodes
    monkeypatch.setattr(search, "WAIT", 0.1)
    monkeypatch.setattr(search, "PATIENCE", 600)
    await share(bob, {"song": b"la"})
    answer, seen = parts(bob).post._handlers[Search], []
    parts(bob).post.handle(Search, lambda *_: None)
    job = asyncio.create_task(ada.fetch("song", tmp_path / "in", progress=seen.append))
    await until(lambda: seen)
    assert "no answer yet from bob" in seen[0].why
    parts(bob).post.handle(Search, answer)
    assert (await job).read_bytes() == b"la"


async def test_an_unfinished_fetch_gives_its_cause_and_no_word_of_payment(nodes, share, tmp_path):
    _, bob, cy, _ = nodes
    await share(bob, {"song": b"la"})
    seen = []
    job = asyncio.create_task(cy.fetch("song", tmp_path / "in", progress=seen.append))
    await until(lambda: seen and seen[-1].waiting == "tokens")
    await cy.__aexit__()
    with pytest.raises(Unreachable, match="no token") as error:
        await job
    assert "paid" not in str(error.value)


KILLED = """
import os, shutil, sys
from pathlib import Path
from scripnet.node.files.fetch import target, sharers

shutil.copyfileobj = lambda old, new: (new.write(old.read(1)), new.flush(), os.kill(os.getpid(), 9))
source, into, note = map(Path, sys.argv[1:])
target.copy(source, lambda: iter([into / "film"]), None, 0o022, note)
"""


async def test_a_killed_copy_never_has_the_real_name(nodes, share, tmp_path, monkeypatch):
    ada, bob, *_ = nodes
    await share(bob, {"film": b"whole"})
    (into := tmp_path / "in").mkdir()
    (left := ada._home.path / "downloads" / ("0" * 64)).mkdir(parents=True)
    command = [sys.executable, "-c", KILLED, tmp_path / "bob/film", into, left / target.NOTE]
    await asyncio.to_thread(subprocess.run, command, check=False)
    ((name, data),) = tree(into).items()
    assert (name[0], data) == (".", b"w")

    def no_links(*_):
        raise OSError(errno.EPERM, "no hard links")

    monkeypatch.setattr(os, "link", no_links)
    await ada.fetch("film", into)
    assert tree(into) == {"film": b"whole"}
