"""A node keeps its requests and sales in its home, at no cost to its trade."""

import asyncio
import threading
from collections import Counter

import pytest

from kit.networks import homes, running, until
from scripnet.node import Node, NoTokens, Refused
from scripnet.node.storage import history
from scripnet.node.storage.history import Entry, HistoryFiles, HistoryWriter


def entry(time, side="buyer", outcome="served", file="", **more):
    return Entry(time, side, outcome, "bob", "b0", "shout", file, 4, 0.1, **more)


def kept(home):
    entries, damaged = HistoryFiles(home).read()
    assert not damaged
    return [(it.side, it.outcome, it.peer, it.service) for it in entries]


async def test_both_sides_can_be_read_while_their_nodes_run(tmp_path, broker):
    paths = homes(tmp_path, [1, 0, 0], 5)
    async with running(paths, broker) as (ada, _, cy):
        cy.strategy = lambda demand: False
        with pytest.raises(Refused):
            await ada.request("shout", peer="cy")
        await ada.request("shout", b"hi", peer="bob")
        with pytest.raises(NoTokens):
            await ada.request("shout")
        await until(lambda: [len(kept(path)) for path in paths] == [3, 1, 1])
    assert kept(paths[0]) == [
        ("buyer", "refused", "cy", "shout"),
        ("buyer", "served", "bob", "shout"),
        ("buyer", "no_token", "", "shout"),
    ]
    assert kept(paths[1]) == [("seller", "served", "ada", "shout")]
    assert kept(paths[2]) == [("seller", "refused", "ada", "shout")]
    assert not [it for it in threading.enumerate() if it.name == "scripnet-history"]


async def test_a_request_that_a_stop_ends_is_kept(tmp_path, broker):
    paths = homes(tmp_path, [0, 1], 5)
    async with running(paths, broker) as (ada, _):
        asking = asyncio.create_task(ada.request("shout", peer="bob", wait=True))
        await until(lambda: ada.stats().waiting_no_token)
    await asyncio.gather(asking, return_exceptions=True)
    assert kept(paths[0]) == [("buyer", "no_token", "bob", "shout")]


@pytest.mark.parametrize("fault", ["stuck", "broken"])
async def test_trade_goes_on_whatever_the_disk_does(tmp_path, broker, monkeypatch, caplog, fault):
    paths, freed = homes(tmp_path, [5, 0], 9), threading.Event()
    if fault == "stuck":
        monkeypatch.setattr(history, "BACKLOG", 2)
        monkeypatch.setattr(HistoryFiles, "append", lambda *_: freed.wait())
    else:
        (paths[0] / "history.jsonl").mkdir()
    async with running(paths, broker) as (ada, _):
        try:
            assert [await ada.request("shout", b"a") for _ in range(5)] == [b"A"] * 5
        finally:
            freed.set()
    assert caplog.text.count(f"{paths[0]} is losing rows") == 1


@pytest.mark.parametrize("hook", ["durable", "keeps_history"])
async def test_a_throwaway_home_gets_none(tmp_path, broker, hook):
    node = Node(home := homes(tmp_path, [0, 1], 5)[0], broker)
    setattr(node._hooks, hook, False)
    async with node:
        with pytest.raises(NoTokens):
            await node.request("shout")
    assert not list(home.glob("history*"))


def test_the_oldest_go_first_and_refusals_push_out_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "LIMITS", dict.fromkeys(history.LIMITS, 2000))
    files = HistoryFiles(tmp_path)
    files.append([entry(time) for time in range(500)])
    files.append([entry(time, "seller", "refused") for time in range(500, 1000)])
    assert [it.stat().st_size <= 2000 for it in tmp_path.iterdir()] == [True] * 4
    own = [it.time for it in files.read()[0] if it.side == "buyer"]
    assert len(own) > 25
    assert own == list(range(500 - len(own), 500))


def test_damage_costs_only_its_own_lines(tmp_path):
    files, path = HistoryFiles(tmp_path), tmp_path / "history.jsonl"
    files.append([entry(1), entry(2)])
    path.write_bytes(b"\xff\x00\n" + path.read_bytes()[:-9])
    assert files.read() == ([entry(1)], 1)
    files.append([entry(3, file="caf\udce9")])
    assert files.read() == ([entry(1), entry(3, file="caf\\udce9")], 2)


def test_the_unserved_pieces_of_a_large_file_take_little_room(tmp_path):
    writer = HistoryWriter(tmp_path)
    for piece in range(20_000):
        writer.add(entry(1, outcome="no_token", want="f", piece=piece))
    writer.close()
    entries, _ = HistoryFiles(tmp_path).read()
    assert len(entries) < 200
    wants = Counter(row["want"] for it in entries for row in it.rows("ada"))
    assert wants == Counter(f"f/{piece}" for piece in range(20_000))
