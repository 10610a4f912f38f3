"""`scripnet history`, from real trades to a design."""

import asyncio
import csv
import json
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest

from kit.networks import homes, running, until
from scripnet.node import NoTokens
from scripnet.node.storage.history import Entry, HistoryFiles, HistoryWriter


async def trade(paths, broker):
    """Six demands: three pieces, of which one takes two fetches, and three calls."""
    Path("song.ogg").write_bytes(bytes(range(250)) * 1000)
    async with running(paths, broker) as (ada, bob, cy):
        await bob.share("song.ogg")
        fetch = asyncio.create_task(ada.fetch("song.ogg", "got"))
        await until(lambda: (ada.stats().trades, ada.stats().waiting_no_token) == (2, 1))
        fetch.cancel()
        await asyncio.wait([fetch])
        await bob.request("shout", peer="ada")
        await ada.fetch("song.ogg", "got")
        ada.strategy = lambda demand: False
        await bob.request("shout")
        with pytest.raises(NoTokens):
            await ada.request("shout")
        assert cy.holding == 1


@pytest.mark.slow
def test_members_histories_are_a_trace_of_their_network(run, tmp_path, broker):
    asyncio.run(trade(homes(tmp_path / "net", [2, 0, 0], 9, bytes_per_token=100_000), broker))
    rows = json.loads(run("history net/peers/ada --json")[1])["requests"]
    own = Counter((it["outcome"], it["file"]) for it in rows if it["side"] == "buyer")
    assert own == {("served", "song.ogg"): 3, ("no_token", "song.ogg"): 1, ("no_token", ""): 1}
    assert "bought 3" in run("history net/peers/ada")[1]
    assert "sold 3" in run("history net/peers/bob")[1]

    def matches():
        code, out, err = run("simulate --trace logs --supply 1 --threshold 2 --json")
        assert code == 0, err
        return json.loads(out)["matches"]

    for name in ("ada", "bob", "cy"):
        assert run(f"history net/peers/{name} --csv logs/{name}.csv")[0] == 0
    assert run("history net/peers/cy --csv -")[1] == Path("logs/cy.csv").read_text()
    assert matches() == 6
    code, _, err = run("design --trace logs -r 5 --half-life 30d")
    assert code == 0, err
    Path("logs/ada.csv").unlink()
    assert matches() == 5  # nobody else saw the call that had no token


def test_requests_of_a_moment_ago_are_listed(run, tmp_path):
    writer = HistoryWriter(home := homes(tmp_path / "net", [1, 1], 2)[0])
    with closing(writer):
        writer.add(entry := Entry(1e9, "buyer", "served", "bob", "b0", "shout", "", 1, 0.1))
        asyncio.run(until(lambda: HistoryFiles(home).read()[0]))
        writer.add(entry)  # the writer is now in its pause
        assert "bought 2" in run("history net/peers/ada")[1]


def test_it_can_be_switched_off_and_cleared(run, tmp_path):
    files = HistoryFiles(homes(tmp_path / "net", [1, 1], 2)[0])

    def after(option):
        assert run(f"history net/peers/ada {option}")[0] == 0
        files.append([Entry(1e9, "buyer", "served", "bob", "b0", "shout", "", 1, 0.1)])
        return len(json.loads(run("history net/peers/ada --json")[1])["requests"])

    assert [*map(after, ["", "--off", "--on", "--clear", "--clear --off"])] == [1, 1, 2, 1, 0]
    assert "is off" in run("history net/peers/ada")[1]


def test_what_peers_named_stays_text_and_no_other_file_is_replaced(run, tmp_path):
    files = HistoryFiles(home := homes(tmp_path / "net", [1, 1], 2)[0])
    files.append([Entry(1e9, "buyer", "served", "=bob", "b0", "@x", "-1\x1b[2J\r\n=2", 1, 0.1)])
    assert "-1\\x1b[2J\\r\\n=2" in run("history net/peers/ada")[1]
    run("history net/peers/ada --csv a.csv")
    [row] = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert [row[it] for it in ("server", "service", "file")] == [
        "'=bob",
        "'@x",
        "'-1\\x1b[2J\\r\\n=2",
    ]
    assert "history of =bob." in run("simulate --trace a.csv --supply 1 --threshold 2")[2]
    before = (home / "pass").read_bytes()
    assert run("history net/peers/ada --csv net/peers/ada/pass --clear")[0] == 2
    assert ((home / "pass").read_bytes(), len(files.read()[0])) == (before, 1)


@pytest.mark.slow
async def test_buyer_and_seller_name_a_file_alike(tmp_path, broker):
    paths = homes(tmp_path / "net", [3, 3, 3], 9)
    (tmp_path / "Album/disc").mkdir(parents=True)
    (tmp_path / "Album/disc/a.ogg").write_bytes(b"a")
    (tmp_path / "b.ogg").write_bytes(b"b")
    async with running(paths, broker) as (ada, bob, cy):
        await ada.share(tmp_path / "Album")
        await ada.share(tmp_path / "b.ogg")
        await bob.fetch(["a.ogg", "b.ogg"], tmp_path / "got", reshare=True)
        ada.unshare(tmp_path / "b.ogg")
        await cy.fetch("b.ogg", tmp_path / "again")
    entries = [it for path in paths for it in HistoryFiles(path).read()[0]]
    bought, sold = ([it.file for it in entries if it.side == side] for side in ("buyer", "seller"))
    assert sorted(sold) == sorted(bought) and len(sold) == 3
