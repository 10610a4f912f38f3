"""A fetch that asks again for a declined piece is one demand at its seller."""

import asyncio

import pytest

from kit.networks import homes, running, until
from scripnet.node import Refused, stats
from scripnet.node.files.fetch import providers
from scripnet.protocol import files
from scripnet.protocol.messages import Request


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(providers, "REST", 0.05)


def folder(tmp_path, count):
    (shared := tmp_path / "album").mkdir()
    for number in range(count):
        (shared / f"song{number}").write_text(f"words {number}")
    return shared


def counts(node):
    return node.stats().served, node.stats().declined, node._history().was_asked


@pytest.mark.parametrize("count", [1, 6])
async def test_a_piece_is_declined_once_and_then_served_instead(tmp_path, broker, count):
    async with running(homes(tmp_path / "net", [8, 0], 9), broker) as (ada, bob):
        seen, willing = [], False
        bob.strategy = lambda demand: seen.append(demand) or willing
        await bob.share(folder(tmp_path, count))
        fetch = asyncio.create_task(ada.fetch("album/", tmp_path / "got"))
        await until(lambda: len(seen) >= 4 * count)
        new = sum(not demand.repeat for demand in seen)
        assert 1 <= new <= count and max(each.history.was_asked for each in seen) < new
        await until(lambda: counts(bob) == (0, new, new))
        willing = True
        await fetch
        await until(lambda: counts(bob) == (count, 0, count))
        assert ada.stats().asked == count


async def test_a_full_seller_serves_the_repeat_once_it_has_spent(tmp_path, broker):
    async with running(homes(tmp_path / "net", [1, 3], 2), broker) as (ada, bob):
        await bob.share(folder(tmp_path, 1))
        fetch = asyncio.create_task(ada.fetch("song0", tmp_path / "got"))
        await until(lambda: bob.stats().declined)
        await bob.request("shout", b"", peer=ada.id)
        await fetch
        await until(lambda: counts(bob) == (1, 0, 1))


async def test_a_repeat_is_known_after_the_sellers_restart(tmp_path, broker):
    async with running(homes(tmp_path / "net", [1, 0], 2), broker) as (ada, bob):
        seen, willing = [], False
        bob.strategy = lambda demand: seen.append(demand) or willing
        await bob.share(shared := folder(tmp_path, 1))
        fetch = asyncio.create_task(ada.fetch("song0", tmp_path / "got"))
        await until(lambda: bob.stats().declined)
        await bob.__aexit__()
        await bob.__aenter__()
        seen.clear()
        await bob.share(shared)
        await until(lambda: len(seen) > 1)
        assert counts(bob) == (0, 0, 1)
        willing = True
        await fetch
        await until(lambda: counts(bob) == (1, 0, 1))


async def test_equal_requests_are_separate_demands(tmp_path, broker):
    async with running(homes(tmp_path, [1, 3], 2), broker) as (ada, bob):
        for _ in range(3):
            with pytest.raises(Refused):
                await ada.request("shout", b"same", peer=bob.id)
        await until(lambda: counts(bob) == (0, 3, 3))


def piece(number):
    return Request(b"", None, files.SERVICE, 36, number.to_bytes(32), b"")


def test_a_flood_pushes_out_only_its_senders_pieces():
    known, most = stats.Repeats(), stats.PIECES_PER_CLIENT
    assert known.decline(b"ada", piece(0), 0)
    assert all(known.decline(b"mal", piece(number), 0) for number in range(3 * most))
    assert sum(known.is_repeat(b"mal", piece(number), 0) for number in range(3 * most)) == most
    assert not known.decline(b"ada", piece(0), 0)


def test_a_payment_takes_back_one_refusal_of_its_payers():
    known = stats.Repeats()
    for number in range(3):
        known.decline(b"ada", piece(number), 0)
        known.offer(b"ada", piece(number), b"offer %d" % number, 0)
    known.sell(b"mal", b"offer 1")
    known.sell(b"ada", b"another offer")
    assert known.sold == 0
    for _ in range(2):
        known.sell(b"ada", b"offer 1")
    assert known.sold == 1
    assert [known.is_repeat(b"ada", piece(number), 0) for number in range(3)] == [True, False, True]


def test_only_a_long_silence_makes_a_piece_new_demand():
    known = stats.Repeats()
    times = [hours * stats.FORGOTTEN for hours in (0, 0.9, 1.8, 3)]
    assert [known.decline(b"ada", piece(0), now) for now in times] == [True, False, False, True]
