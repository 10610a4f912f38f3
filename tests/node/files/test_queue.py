"""What a home remembers of `get`, and how its node buys it later."""

import asyncio

import pytest
from msgspec.structs import replace

from kit.networks import homes, running, until
from kit.renewals import followed, renew
from scripnet.node import Node, NotFound, ScripnetError
from scripnet.node.control import handover, jobs
from scripnet.node.files.fetch import folders, queue, sharers, unfinished, wants
from scripnet.node.files.share import sharer
from scripnet.node.membership.status import read_status
from scripnet.node.tasks import end


@pytest.fixture
def paths(tmp_path, monkeypatch):
    monkeypatch.setattr(sharers, "SETTLE", 0.05)
    monkeypatch.setattr(queue, "TICK", 0.02)
    monkeypatch.setattr(queue, "FIRST_PAUSE", 0.1)
    monkeypatch.setattr(wants, "SAVE", 0.01)
    (tmp_path / "Album").mkdir()
    for name in "abc":
        (tmp_path / "Album" / name).write_text(name)
    return homes(tmp_path / "net", [1, 0, 9, 0], 5, bytes_per_token=1 << 20)


@pytest.fixture
def get(tmp_path):
    async def get(node, *names, **options):
        job = jobs.FetchJob([*names], bytes(tmp_path / "got"), None, **options)
        await jobs.do(node, job, (heard := []).append)
        return heard[-1]

    return get


def waits(home):
    return {it.name: it.waiting for it in unfinished.listed(home)}


async def pay(payer, node, tokens):
    for _ in range(tokens):
        await payer.request("shout", b"a", peer=node.id)


async def test_an_interrupted_get_is_remembered_and_only_resume_buys_it(
    paths, get, tmp_path, broker
):
    async with running(paths[1:], broker) as (bob, cy, _):
        await bob.share(tmp_path / "Album")
        async with running(paths[:1], broker) as (ada,):
            with pytest.raises(NotFound):
                await get(ada, "a", "typo")
            assert waits(paths[0]) == {}
            getting = asyncio.create_task(get(ada, "Album/", reshare=True))
            await until(lambda: waits(paths[0]) == {"Album/b": "tokens", "Album/c": "tokens"})
            with pytest.raises(ScripnetError, match="being fetched"):
                await jobs.do(ada, jobs.DiscardJob(["Album/"]), print)
            await end([getting])
        assert waits(paths[0]) == {"Album/b": "resume", "Album/c": "resume"}
        (tmp_path / "got/Album/a").unlink()
        (tmp_path / "Album/new").write_text("not asked for")
        await bob.share(tmp_path / "Album")
        async with running(paths[:1], broker) as (ada,):
            await pay(cy, ada, 4)
            assert (ada.holding, ada.stats().asked) == (4, 0)
            assert (await get(ada, resume=True)).holding == 2
    assert sorted(it.name for it in (tmp_path / "got/Album").iterdir()) == ["b", "c"]
    assert [it.name for it in read_status(paths[0]).reshared] == ["Album/b", "Album/c"]
    assert waits(paths[0]) == {}


async def test_the_queue_buys_as_tokens_and_sellers_turn_up(paths, get, tmp_path, broker):
    async with running(paths, broker) as (ada, bob, cy, dee):
        await bob.share(tmp_path / "Album")
        news = await get(ada, "a", "b", "c", "late", "dear", "typo", queue=True)
        assert (news.names, len(news.missing)) == (6, 3)
        absent = dict.fromkeys(("late", "dear", "typo"), "providers")
        await until(lambda: waits(paths[0]) == {"b": "tokens", "c": "tokens", **absent})
        await jobs.do(ada, jobs.DiscardJob(["c"]), print)
        (tmp_path / "later").mkdir()
        (tmp_path / "later/late").write_text("late")
        (tmp_path / "later/dear").write_bytes(bytes(7 << 20))
        await dee.share(tmp_path / "later")
        await pay(cy, ada, 4)
        await until(lambda: waits(paths[0]) == {"dear": "resume", "typo": "providers"})
        assert sorted(it.name for it in (tmp_path / "got").iterdir()) == ["a", "b", "late"]
        assert (ada.holding, ada.stats().asked, ada.stats().trades) == (2, 3, 3)


async def test_a_name_keeps_the_content_that_was_priced(paths, get, tmp_path, broker):
    async with running(paths[1:], broker) as (bob, *_):
        await bob.share(tmp_path / "Album")
        job = jobs.FetchJob(["a"], bytes(tmp_path / "got"), None, queue=True)
        await handover.perform(paths[0], broker, job, (heard := []).append)
        assert not heard[-1].lasting and waits(paths[0]) == {"a": "node"}
        (tmp_path / "Album/a").write_text("something else")
        await bob.share(tmp_path / "Album")
        async with Node(paths[0], broker) as ada:
            await until(lambda: waits(paths[0]) == {"a": "providers"})
            assert "as it was" in unfinished.listed(paths[0])[0].why and ada.holding == 1
            (tmp_path / "Album/renamed").write_text("a")
            await bob.share(tmp_path / "Album")
            await until(lambda: not waits(paths[0]))
    assert (tmp_path / "got/a").read_text() == "a"


async def test_a_price_that_is_not_accepted_leaves_nothing(paths, get, tmp_path, broker):
    async with running(paths, broker) as (ada, bob, *_):
        await bob.share(tmp_path / "Album")
        for queued in (False, True):
            news = await get(ada, "Album/", accepted=0, queue=queued)
            assert (news.too_dear, news.quote.price, news.archive) == (True, 3, 1)
        assert (ada.holding, ada.stats().asked, waits(paths[0])) == (1, 0, {})
        await ada.fetch("a", tmp_path / "got")  # a program's own fetch is not remembered
        with pytest.raises(ScripnetError):
            await ada.fetch("b", tmp_path / "got", timeout=0.2)
        assert not wants.read(paths[0])


async def test_a_damaged_record_is_shown_and_costs_only_itself(paths, tmp_path, broker):
    for name in "ab":
        wants.write(paths[0], want := wants.Want(name, wants.Terms(bytes(tmp_path)), queued=True))
    file = paths[0] / wants.FOLDER / want.key
    file.write_bytes(file.read_bytes().replace(b"\xa1b", b"\xa1c"))
    async with running(paths[1:], broker) as (bob, *_):
        await bob.share(tmp_path / "Album")
        async with Node(paths[0], broker) as ada:
            await until(lambda: waits(paths[0]) == {None: "discard"})
            await jobs.do(ada, jobs.DiscardJob([want.key[:12]]), print)
    assert (tmp_path / "a").read_text() == "a" and waits(paths[0]) == {}


@pytest.mark.slow
async def test_a_renewal_does_not_buy_again_what_was_moved_away(paths, get, tmp_path, broker):
    async with running(paths, broker) as (ada, bob, cy, dee):
        await bob.share(tmp_path / "Album")
        await get(ada, "a", "b", queue=True)
        await until(lambda: waits(paths[0]) == {"b": "tokens"})
        (tmp_path / "got/a").unlink()
        await followed(await renew(tmp_path / "net", broker), ada, bob, cy, dee)
        await pay(cy, ada, 2)
        await until(lambda: not waits(paths[0]))
        assert [it.name for it in (tmp_path / "got").iterdir()] == ["b"]
        assert (ada.holding, ada.stats().asked) == (1, 2)


async def test_a_folder_is_not_bought_above_the_price_that_was_shown(
    paths, get, tmp_path, broker, monkeypatch
):
    (tmp_path / "Bait").mkdir()
    (tmp_path / "Bait/big").write_bytes(b"".join(bytes([n]) * (1 << 20) for n in range(5)))
    async with running(paths[1:2], broker) as (bob,), running(paths[::3], broker):
        await bob.share(tmp_path / "Bait")
        job = jobs.FetchJob(["Bait/"], bytes(tmp_path / "got"), None, queue=True)
        with monkeypatch.context() as lying:
            listing = sharer._Row.listing
            lying.setattr(sharer._Row, "listing", lambda row: replace(listing(row), size=1))
            await handover.perform(paths[2], broker, job, (heard := []).append)
        assert heard[0].quote.price == 1
        async with Node(paths[2], broker) as cy:
            await until(lambda: cy.holding < 9 or waits(paths[2]) == {"Bait/big": "providers"})
            assert cy.holding == 9


@pytest.mark.slow
async def test_a_slow_lookup_holds_up_no_other_queued_name(
    paths, get, tmp_path, broker, monkeypatch
):
    async def never(*_):
        asked.set()
        await asyncio.Event().wait()

    async with running(paths, broker) as (ada, bob, *_):
        await get(ada, "Other/", "a", queue=True)
        asked = asyncio.Event()
        monkeypatch.setattr(queue, "PATIENCE", 0.1)
        monkeypatch.setattr(folders, "resolve", never)  # as a sharer can, for over an hour
        await asked.wait()
        await bob.share(tmp_path / "Album")
        await until((tmp_path / "got/a").exists)


async def test_a_get_that_ends_before_its_price_leaves_a_queued_name_as_it_was(
    paths, get, tmp_path, broker
):
    async with running(paths, broker) as (ada, bob, cy, _):
        await bob.share(tmp_path / "Album")
        await get(ada, "Album/", queue=True)
        await until(lambda: waits(paths[0]) == {"Album/b": "tokens", "Album/c": "tokens"})
        (tmp_path / "got/Album/a").unlink()
        with pytest.raises(ScripnetError):
            await jobs.do(ada, jobs.FetchJob(["Album/"], bytes(tmp_path / "got"), 1e-6), print)
        await pay(cy, ada, 4)
        await until(lambda: not waits(paths[0]))
        assert sorted(it.name for it in (tmp_path / "got/Album").iterdir()) == ["b", "c"]


@pytest.mark.slow
async def test_a_namesake_that_is_too_dear_does_not_take_over_the_name(
    paths, get, tmp_path, broker
):
    (tmp_path / "a").write_bytes(bytes(7 << 20))
    async with running(paths, broker) as (ada, bob, _, dee):
        await get(ada, "a", queue=True)
        await dee.share(tmp_path / "a")
        await until(lambda: waits(paths[0]) == {"a": "resume"})
        dee.unshare(tmp_path / "a")
        await bob.share(tmp_path / "Album")
        await until(lambda: not waits(paths[0]))
    assert (tmp_path / "got/a").read_text() == "a"
