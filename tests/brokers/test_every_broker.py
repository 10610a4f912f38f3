"""What a community does, on each broker that docs/internals/operations.md calls tried."""

import asyncio
import sys
from contextlib import AsyncExitStack
from random import Random
from subprocess import PIPE

import pytest

from kit.networks import homes, running, shout, until
from scripnet.designer.issuance import issue
from scripnet.lab.watch.counters import watching
from scripnet.node import Node
from scripnet.node.discovery import buckets
from scripnet.node.files.fetch import sharers
from scripnet.node.membership.join import join, keygen
from scripnet.node.membership.publish import NotKept, answering, publish
from scripnet.node.storage.home import Home


@pytest.fixture
def paths(tmp_path):
    """Ada buys from Bob, and only Cy witnesses."""
    return homes(tmp_path / "net", [3, 0, 0], 5, witnesses=["cy"])


@pytest.mark.parametrize("seller", ["starts first", "starts last"])
@pytest.mark.parametrize("by", ["id", "name", "anyone"])
async def test_a_trade(url, paths, by, seller):
    ada, bob, cy = (Node(path, url) for path in paths)
    bob.service("shout")(shout)
    peer = {"id": bob.id, "name": "bob", "anyone": None}[by]
    async with cy, AsyncExitStack() as stack:
        if seller == "starts first":
            await stack.enter_async_context(bob)
        await stack.enter_async_context(ada)
        if seller == "starts last":
            assert ada.providers("shout") == []
            await stack.enter_async_context(bob)
            await until(lambda: ada.providers("shout") == [bob.id])
        assert await ada.request("shout", b"hi", peer=peer) == b"HI"
        await until(lambda: (ada.holding, bob.holding) == (2, 1))


async def test_a_file_is_found_and_bought(url, paths, tmp_path):
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared/song").write_bytes(song := Random(0).randbytes(300_000))
    async with running(paths[1:], url) as (bob, _):
        await bob.share(tmp_path / "shared")
        async with running(paths[:1], url) as (ada,):
            (found,) = await ada.search("song")
            assert (await ada.fetch(found.id, tmp_path / "in")).read_bytes() == song


@pytest.mark.slow
@pytest.mark.parametrize("spare", [1, -50], ids=["a subscription each", "one for all"])
async def test_a_file_is_found_by_its_bucket(url, paths, tmp_path, monkeypatch, spare):
    monkeypatch.setattr(sharers, "FEW", 0)
    (tmp_path / "shared").mkdir()
    for number in range(count := buckets.MOST // 2 - spare):
        (tmp_path / f"shared/song {number}").write_text(str(number))
    async with running(paths, url) as (ada, bob, _):
        await bob.share(tmp_path / "shared")
        await ada.fetch("song 0", tmp_path / "in")
        held = bob._peer.link._subscriptions._topics
        await until(lambda: any(topic.endswith("/files/+") for topic in held) == (spare < 0))
        assert (await ada.fetch(f"song {count - 1}", tmp_path / "in")).read_text() == str(count - 1)


async def test_joining_by_id(url, kind, tmp_path):
    net, ada = tmp_path / "net", tmp_path / "ada"
    network = issue(
        net, ["ada", "bob"], [2, 0], 4, cards={"ada": keygen(ada)[0]}, witnesses=["bob"]
    )
    async with AsyncExitStack() as stack:
        if kind == "forgetful":
            with pytest.raises(NotKept, match="--stay"):
                await publish(net, url)
            await stack.enter_async_context(answering(net, url))
        else:
            await publish(net, url)
        async with running([net / "peers/bob"], url):
            joined = await join(ada, network.id, url)
    assert (joined.holding, joined.confirmed) == (2, True)


async def test_a_late_watcher_gets_the_charter_and_the_counters(url, paths, monkeypatch):
    monkeypatch.setattr("scripnet.node.reporter.PERIOD", 0.02)
    monkeypatch.setattr("scripnet.node.reporter.REPEAT", 10**9)
    network = Home(paths[0]).network.id.hex()
    async with running(paths[1:], url) as (bob, _), Node(paths[0], url, report=True) as ada:
        await ada.request("shout", peer=bob.id)
        for _ in range(2):  # once the first has seen the counters, Ada has nothing new to say
            async with watching(network, url) as board:
                await until(lambda: board.read(0).totals.trades == 1)


async def test_a_joiner_may_come_before_the_designer(forgetful_url, tmp_path):
    net, ada = tmp_path / "net", tmp_path / "ada"
    network = issue(
        net, ["ada", "bob"], [2, 0], 4, cards={"ada": keygen(ada)[0]}, witnesses=["ada"]
    )
    waiting = asyncio.create_task(join(ada, network.id, forgetful_url))
    async with answering(net, forgetful_url):
        assert (await waiting).holding == 2


@pytest.mark.slow
async def test_publish_stays_until_it_is_stopped(forgetful_url, tmp_path):
    net, ada = tmp_path / "net", tmp_path / "ada"
    cards = {"ada": keygen(ada)[0]}
    network = issue(net, ["ada", "bob"], [2, 0], 4, cards=cards, witnesses=["ada"])
    words = ["-m", "scripnet.cli", "publish", net, "--stay", "--broker", forgetful_url]
    designer = await asyncio.create_subprocess_exec(
        sys.executable, *words, stdout=PIPE, stderr=PIPE
    )
    try:
        assert b"Answering" in await designer.stdout.readline()
        assert (await join(ada, network.id, forgetful_url)).holding == 2
    finally:
        designer.terminate()
        _, said = await designer.communicate()
    assert designer.returncode == 0 and b"keeps nothing" in said
