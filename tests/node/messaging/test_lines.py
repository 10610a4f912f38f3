"""Bulk data on slow, stalling and lossy lines. Bytes are counted, never seconds."""

import asyncio
from contextlib import asynccontextmanager
from random import Random

import pytest

from kit.lines import slow_line
from kit.losses import losing
from kit.networks import ask, homes, key, parts, running, until
from scripnet.node.files.fetch import providers
from scripnet.node.messaging import calls, pacing, streams
from scripnet.protocol.limits import FRAME, SLICE
from scripnet.protocol.messages import Frame, Hello, Pull, Slice, Want

FILM = Random(1).randbytes(600_000)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    """Every timer runs out many times over, as on a line far slower than a test can wait for."""
    monkeypatch.setattr(pacing.Window, "timeout", 0.05)
    monkeypatch.setattr(providers, "REST", 0.1)
    monkeypatch.setattr(calls, "LAST_RETRY", 1)


async def offer(sharer, folder, *buyers, films=(FILM,)):
    folder.mkdir(exist_ok=True)
    for number, film in enumerate(films):
        (folder / f"film{number}").write_bytes(film)
    await sharer.share(folder)
    await until(lambda: all(sharer.id in buyer.providers("scripnet.files") for buyer in buyers))


@asynccontextmanager
async def network(folder, broker, slow, **shape):
    """ada and cy buy, and bob shares. Those named in `slow` are behind the line."""
    paths = homes(folder / "net", [8, 1, 8, 0], 20)
    async with slow_line(broker, **shape) as line:
        behind = [path for path in paths if path.name in slow]
        async with (
            running([path for path in paths if path not in behind], broker) as fast,
            running(behind, line.url) as rest,
        ):
            yield line, *sorted([*fast, *rest], key=lambda node: node.name)


@pytest.mark.parametrize(("way", "slow"), [("up", ["bob"]), ("down", ["ada", "cy"])])
@pytest.mark.slow
async def test_nothing_is_sent_twice_on_a_slow_line(tmp_path, broker, way, slow):
    films, shape = [FILM, FILM[::-1]], {way: 4e6, "round_trip": 0.1}
    async with network(tmp_path, broker, slow, **shape) as (line, ada, bob, cy, _):
        await offer(bob, tmp_path / "shared", ada, cy, films=films)
        before = line.carried[way]
        saved = await asyncio.gather(ada.fetch("film0", tmp_path), cy.fetch("film1", tmp_path))
        assert [path.read_bytes() for path in saved] == films
        assert 1 < (line.carried[way] - before) / (2 * len(FILM)) < 1.1


async def test_a_letter_passes_the_bulk_and_buyers_take_turns(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 1], 3), broker) as (ada, bob, cy):
        for node in (ada, cy):
            await ask(node, bob, Hello())
        lender, echo = parts(bob).server._streams, parts(bob).post.uplink
        heard, marks = echo.heard, []
        echo.heard = marks.append  # so the line seems to carry nothing
        for node, frames in ((ada, 40), (cy, 2)):  # the greedy one asks first
            lender.lend(key(node), bytes(12), 100, lambda index: bytes(FRAME))
            wanted = tuple((i, at, at + SLICE) for i in range(frames) for at in (0, SLICE))
            parts(node).post.send(key(bob), bytes(12), Want(bytes(12), wanted))
            await ask(node, bob, Hello())
            await until(lambda: not echo._window.is_open)
        assert echo._window.flying <= pacing.FIRST + SLICE
        order, send = [], parts(bob).post.send
        parts(bob).post.send = lambda to, *letter: (order.append(to), send(to, *letter))
        echo.heard = heard
        await until(lambda: not echo._lanes)
        assert order[:9].count(key(cy)) == 4 and len(order) > 70


async def test_a_frame_pulled_again_and_again_is_sent_once(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(pacing, "HOLD", 3600)
    async with running(homes(tmp_path, [1, 0], 3), broker) as (ada, bob):
        parts(bob).server._streams.lend(key(ada), bytes(12), 100, lambda index: b"frame")
        with losing(bob, Frame) as sent:
            for start in range(32):
                pull = Pull(bytes(12), tuple(range(start, start + 16)))
                parts(ada).post.send(key(bob), bytes(12), pull)
                await ask(ada, bob, Hello())
            await until(lambda: not parts(bob).post.uplink._lanes)
        assert [frame.index for frame in sent] == list(range(47))


@pytest.mark.parametrize("kind", [Slice, Frame])
async def test_what_is_lost_is_asked_for_again(tmp_path, broker, monkeypatch, kind):
    monkeypatch.setattr(pacing, "HOLD", 0)
    if kind is Frame:
        monkeypatch.setattr(streams.Streams, "_on_want", lambda *_: None)
    large = Random(1).randbytes(3_000_001)

    def first_copies():
        doomed = [0, 7, 8, 15, 16, 30, 30]
        return lambda it: it.data and it.index in doomed and not doomed.remove(it.index)

    async with running(homes(tmp_path, [1, 0], 3), broker) as (ada, bob):
        with losing(ada, kind, first_copies()) as up, losing(bob, kind, first_copies()) as down:
            assert await ada.request("shout", large, peer=bob.id) == large.upper()
        assert len(up) == len(down) == 7


@pytest.mark.parametrize("cut", ["stall", "sharer restarts", "buyer restarts"])
async def test_what_has_come_is_kept(tmp_path, broker, monkeypatch, cut):
    monkeypatch.setattr(streams, "STALL", 0.3)
    film, seen = FILM * 3, []
    async with network(tmp_path, broker, ["ada"], down=16e6) as (line, ada, bob, *_):
        await offer(bob, tmp_path / "shared", ada, films=[film])
        job = asyncio.create_task(ada.fetch("film0", tmp_path, progress=seen.append))
        await until(lambda: seen and seen[-1].done > len(film) / 2)
        if cut == "stall":
            line.flowing.clear()
            await until(lambda: seen[-1].waiting == "providers")
            line.flowing.set()
        elif cut == "sharer restarts":
            await bob.__aexit__()
            await bob.__aenter__()
            await bob.share(tmp_path / "shared")
        else:
            await ada.__aexit__()
            await asyncio.gather(job, return_exceptions=True)
            await ada.__aenter__()
            job = ada.fetch("film0", tmp_path)
        assert (await job).read_bytes() == film
        assert ada.holding == 7 and line.carried["down"] < 1.45 * len(film)


async def test_an_upload_limit_spaces_the_batches(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0], 3), broker) as (ada, bob):
        await ask(ada, bob, Hello())
        parts(bob).post.uplink.limit = 1  # a byte a second
        parts(bob).server._streams.lend(key(ada), bytes(12), 9, lambda index: bytes(FRAME))
        with losing(bob, Slice) as sent:
            for index in range(9):
                parts(ada).post.send(key(bob), bytes(12), Want(bytes(12), ((index, 0, SLICE),)))
                await ask(ada, bob, Hello())
        assert len(sent) == 1


async def test_a_wait_names_its_cause(tmp_path, broker):
    paths = homes(tmp_path / "net", [1, 3, 0, 0], 2)
    async with running(paths[:2], broker) as (ada, bob):
        await offer(bob, tmp_path / "shared", ada)
        seen = []
        job = asyncio.create_task(ada.fetch("film0", tmp_path, progress=seen.append))
        await until(lambda: seen and seen[-1].why == "these witnesses are away: cy, dee")
        async with running(paths[2:], broker) as (cy, _):
            await until(lambda: "bob is not serving" in seen[-1].why)
            assert "above its threshold" in seen[-1].why and seen[-1].paid == 0
            await bob.request("shout", peer=cy.id)
            await job
        assert (seen[-1].waiting, seen[-1].paid) == (None, 1)
