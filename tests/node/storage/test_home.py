import asyncio
import os
import random
import re
import resource
import shutil
import sqlite3
import sys
from contextlib import closing

import pytest

from kit.networks import homes, parts, running, until
from kit.processes import processes
from scripnet.designer.admission import admit
from scripnet.designer.members import NewMember
from scripnet.lab.measures.audit import Audit, audit
from scripnet.node import Node, Pending
from scripnet.node.errors import HomeError, WalletLost
from scripnet.node.membership.join import keygen
from scripnet.node.membership.status import read_status
from scripnet.node.storage.database import CommitThread
from scripnet.node.storage.home import Home
from scripnet.node.storage.wallet import TABLES
from scripnet.protocol.encoding import encode

PAGE = 4096


@pytest.fixture
async def used(tmp_path, broker):
    """Homes whose wallets hold tokens, spent hops and votes."""
    paths = homes(tmp_path / "net", [4, 2, 2, 2], 6)
    async with running(paths, broker) as (ada, bob, *_):
        for client, server in [(ada, bob), (ada, bob), (bob, ada)]:
            await client.request("shout", b"x", peer=server.id)
    return paths


def contents(home):
    # SQLite makes an index and an empty log even to read; neither holds anything of the wallet's.
    files = {
        file.name: file.read_bytes() for file in home.iterdir() if file.name != "wallet.db-shm"
    }
    return {name: data for name, data in files.items() if data or name == "wallet.db"}


def rows(home):
    with Home(home).open() as wallet:
        return [sorted(wallet.database.db.execute(f"SELECT * FROM {name}")) for name in TABLES]


async def refused(home, broker, name, words="", kind=HomeError):
    before = contents(home)
    with pytest.raises(kind, match=f"{re.escape(str(home / name))}.*{words}"):
        async with Node(home, broker=broker):
            pass
    assert contents(home) == before


def flipped(data, at, bits=0x01):
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


async def test_a_new_wallet_replaces_a_torn_draft_and_is_synced_whole(tmp_path, monkeypatch):
    home = Home(homes(tmp_path / "net", [4, 2, 2, 2], 6)[0])
    for name in ("wallet.new", "wallet.new-wal", "wallet.new-shm", "wallet.new-journal"):
        (home.path / name).write_bytes(b"torn" * PAGE)
    synced, sync = [], os.fsync

    def noting(file):
        synced.append((os.pread(file, 1 << 20, 0), home.wallet_file.exists()))
        sync(file)

    monkeypatch.setattr(os, "fsync", noting)
    with home.open() as wallet:
        assert synced == [(home.wallet_file.read_bytes(), False)]
        assert len(wallet.tokens) == 4
        assert wallet.database.db.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        assert wallet.database.db.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL
    assert not list(home.path.glob("wallet.new*"))
    with home.open() as wallet:
        assert len(wallet.tokens) == 4


@pytest.mark.parametrize("supported", [True, False])
def test_where_the_drive_can_be_asked_to_flush_it_is(tmp_path, monkeypatch, supported):
    fcntl, full, plain = pytest.importorskip("fcntl"), set(), set()

    def control(descriptor, request):
        assert request == fcntl.F_FULLFSYNC
        if not supported:
            raise OSError("not on this file system")
        full.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)  # as on macOS
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda file: plain.add(os.fstat(file).st_ino))
    keygen(tmp_path / "ada")
    homes(tmp_path / "net", [1, 1], 2, sync=True)
    admit(tmp_path / "net", [NewMember("cy")])
    kept = {(tmp_path / name).stat().st_ino for name in ("ada", "ada/key", "net")}
    assert kept <= (full if supported else plain)


async def test_a_truncated_wallet_is_refused_and_left_alone(used, broker):
    file = used[0] / "wallet.db"
    sound = file.read_bytes()
    for size in (
        0,
        1,
        99,
        100,
        PAGE + 1,
        *range(PAGE, len(sound), PAGE),
        len(sound) - 512,
        len(sound) - 1,
    ):
        file.write_bytes(sound[:size])
        await refused(used[0], broker, "wallet.db", "damaged.*scripnet restore", WalletLost)


async def test_a_byte_changed_inside_a_value_is_noticed(used, broker):
    file = used[0] / "wallet.db"
    sound = file.read_bytes()
    with Home(used[0]).peek() as wallet:
        values = [*wallet.tokens.values(), *(entry for _, entry in wallet.votes.items())]
    assert len(values) > 4
    for value in map(encode, values):
        file.write_bytes(sound.replace(value, flipped(value, len(value) // 2)))
        await refused(used[0], broker, "wallet.db", "damaged", WalletLost)


@pytest.mark.slow
async def test_a_flipped_byte_is_refused_or_changes_no_row(used):
    home, file, rng = used[0], used[0] / "wallet.db", random.Random(3)
    expected, sound = rows(home), file.read_bytes()
    places = [*range(108), *(page + i for page in range(PAGE, len(sound), PAGE) for i in range(10))]
    places += rng.sample([at for at, byte in enumerate(sound) if byte], 300)
    refusals = 0
    for at in places:
        for leftover in home.glob("wallet.db-*"):
            leftover.unlink()
        file.write_bytes(flipped(sound, at, 1 << rng.randrange(8)))
        before = contents(home)
        try:
            assert rows(home) == expected, at
        except HomeError as error:
            refusals += 1
            assert str(file) in str(error)
            assert contents(home) == before, at
    assert refusals > 300


async def test_a_wallet_from_a_newer_format_is_refused(used, broker):
    with closing(sqlite3.connect(used[0] / "wallet.db")) as db:
        db.execute("PRAGMA user_version = 2")
    await refused(used[0], broker, "wallet.db", "format 2.*upgrade")
    with pytest.raises(HomeError, match="format 2"):
        Home(used[0]).replace_lost_wallet()


async def test_a_foreign_or_missing_wallet_is_refused(used, broker):
    home, file = used[0], used[0] / "wallet.db"
    shutil.copy(used[1] / "wallet.db", file)
    await refused(home, broker, "wallet.db", "another member")
    file.unlink()
    await refused(home, broker, "wallet.db", "missing.*scripnet restore", WalletLost)
    with closing(sqlite3.connect(file)) as db:
        db.execute("CREATE TABLE recipes (name)")
    await refused(home, broker, "wallet.db", "not a wallet", WalletLost)
    file.write_text("my wallet\n" * 100)
    await refused(home, broker, "wallet.db", "damaged", WalletLost)


async def test_a_crashed_wallet_that_is_refused_keeps_its_log(tmp_path, broker):
    paths = homes(tmp_path / "net", [2, 1, 1, 1], 3)
    async with running(paths, broker) as (ada, bob, *_):
        await ada.request("shout", peer=bob.id)
        crashed = shutil.copytree(paths[0], tmp_path / "crashed")
    assert (crashed / "wallet.db-wal").stat().st_size
    sound = (crashed / "wallet.db").read_bytes()
    for size in (PAGE, 1, 0):
        (crashed / "wallet.db").write_bytes(sound[:size])
        await refused(crashed, broker, "wallet.db", "damaged", WalletLost)


@pytest.mark.parametrize("name", ["key", "pass"])
async def test_a_damaged_key_or_pass_is_refused_by_name(tmp_path, broker, name):
    home, other = homes(tmp_path, [1, 1], 2)
    sound = (home / name).read_bytes()
    swapped = (home / ("key" if name == "pass" else "pass")).read_bytes()
    for data, words in [
        (b"", "damaged"),
        (sound[: len(sound) // 2], "damaged"),
        (b"\xff" * 64, "damaged"),
        (sound[:-20] + (b"B" if sound[-20:-19] == b"A" else b"A") + sound[-19:], ""),
        (sound.replace(b'"format":1', b'"format":2'), "newer"),
        (swapped, f"not a '{name}' file"),
        *([((other / name).read_bytes(), "another member")] if name == "key" else []),
    ]:
        (home / name).write_bytes(data)
        await refused(home, broker, name, words)


async def test_a_client_with_a_full_disk_pays_nothing(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(
        CommitThread, "is_needed", lambda _: False
    )  # its connection has no such limit
    async with running(homes(tmp_path, [2, 1, 1, 1], 3), broker) as (ada, bob, *_):
        db = parts(ada).wallet.database.db
        db.execute("PRAGMA max_page_count = 1")  # SQLite raises this to the present size
        with pytest.raises(HomeError, match=r"wallet\.db.*disk is full; nothing was paid"):
            await ada.request("shout", b"x" * 50_000, peer=bob.id)
        assert (ada.holding, bob.holding, ada.uncollected()) == (2, 1, [])
        db.execute("PRAGMA max_page_count = 100000")
        for _ in range(2):
            assert await ada.request("shout", b"x" * 50_000, peer=bob.id) == b"X" * 50_000
    assert audit(tmp_path) == Audit(5, 5, 0, 0, 0)


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process with prlimit")
@pytest.mark.parametrize("full", [[1], [2, 3]], ids=["server", "witnesses"])
async def test_a_trade_held_up_by_a_full_disk_ends_once_there_is_room(tmp_path, broker, full):
    paths = homes(tmp_path / "net", [3, 1, 1, 1], 4)

    def limit(size):
        for index in full:
            limits = (size, resource.RLIM_INFINITY)
            resource.prlimit(nodes.pids[paths[index]], resource.RLIMIT_FSIZE, limits)

    with processes(tmp_path, broker) as nodes:
        for path in paths[1:]:
            nodes.start(path)
        await until(lambda: len(nodes.events("ready")) == 3)
        async with running(paths[:1], broker) as (ada,):
            await ada.request("shout", b"before", peer="bob")
            limit(PAGE)
            request = asyncio.create_task(ada.request("shout", b"during", peer="bob"))
            await until(lambda: nodes.log().count("cannot write") >= len(full))
            assert len(read_status(paths[1]).held) == 2
        with pytest.raises(Pending) as pending:
            await request
        limit(resource.RLIM_INFINITY)
        async with running(paths[:1], broker) as (ada,):
            assert await ada.collect(pending.value.purchase) == b"DURING"
            assert await ada.request("shout", b"after", peer="bob") == b"AFTER"
            await until(lambda: len(read_status(paths[1]).held) == 4)
    assert "ERROR" not in nodes.log()
    assert audit(tmp_path / "net") == Audit(6, 6, 0, 0, 0)


@pytest.mark.slow
async def test_wallets_do_not_grow_with_trades(tmp_path, mosquitto_url):
    paths, sizes = homes(tmp_path, [2, 2, 1, 1], 4), []
    for rounds in (10, 150):
        async with running(paths, mosquitto_url) as (ada, bob, *_):
            for _ in range(rounds):
                await ada.request("shout", b"x" * 5000, peer=bob.id)
                await bob.request("shout", b"x" * 5000, peer=ada.id)
            assert all((path / "wallet.db-wal").stat().st_size < 2**20 for path in paths)
        sizes.append([(path / "wallet.db").stat().st_size for path in paths])
    assert sizes[0] == sizes[1]
