"""A provider that keeps bytes coming, but slowly, and an honest one that only looks like it."""

import asyncio
from random import Random
from types import SimpleNamespace

import pytest

from kit.lines import slow_line
from kit.networks import homes, key, parts, running, until
from scripnet.node.client import providers
from scripnet.node.client.providers import Entrant, Moved, outpaced
from scripnet.node.files.fetch import download
from scripnet.node.files.fetch import providers as file_providers
from scripnet.node.tasks import beside
from scripnet.protocol.messages import Frame, Pull, Slice, Want

LARGE = Random(1).randbytes(3_000_000)


async def sell(buyer, *nodes, result=LARGE):
    """The buyer will choose among them in this order."""

    async def job(request):
        return result

    for node in nodes:
        node.service("job")(job)
    await until(lambda: len(buyer.providers("job")) == len(nodes))
    parts(buyer).providers._choose = lambda left: min(left, key=[*map(key, nodes)].index)


async def drip(node, kind):
    """Let out one slice, or ask for one, at a time."""
    post, held = parts(node).post, asyncio.Queue()
    send = post.send

    def hold(to, ref, body):
        if isinstance(body, Want) and kind is Want:
            for part in body.parts:
                held.put_nowait((to, ref, Want(body.request, (part,))))
        elif isinstance(body, kind):
            held.put_nowait((to, ref, body))
        elif not isinstance(body, Frame | Pull):
            send(to, ref, body)

    post.send = hold
    while True:
        send(*await held.get())
        await asyncio.sleep(0.25)


@pytest.mark.parametrize("kind", [Slice, Want], ids=["result", "argument"])
async def test_a_provider_that_drips_is_outrun(tmp_path, broker, monkeypatch, kind):
    monkeypatch.setattr(providers, "HEDGE", 0.8)
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, mal, _):
        await sell(ada, mal, bob)
        async with beside(drip(mal, kind)):
            assert await ada.request("job", LARGE * (kind is Want), timeout=15) == LARGE
        assert (bob.holding, mal.holding) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["down", "up"])
async def test_a_buyers_own_slow_line_is_not_split_among_providers(
    tmp_path, broker, monkeypatch, way
):
    monkeypatch.setattr(providers, "HEDGE", 1.6)
    first, *rest = homes(tmp_path, [1, 0, 0, 0], 3)
    argument, result = (b"", LARGE) if way == "down" else (LARGE, b"")
    async with (
        slow_line(broker, **{way: 4e6}) as line,
        running(rest, broker) as sellers,
        running([first], line.url) as (ada,),
    ):
        await sell(ada, *sellers, result=result)
        assert await ada.request("job", argument, timeout=60) == result
        assert sellers[0].holding == 1
        assert line.carried[way] < 1.4 * len(LARGE)


def race(leader, rival, seconds):
    """The seconds at which the rival trails. Each is given by its bytes, of 1,000, at a time."""
    now, trailed = 0, []
    entrants = [
        Entrant(b"", 0, lambda done=done: Moved(done(now), 1000)) for done in (leader, rival)
    ]
    for now in range(1, seconds):
        if outpaced(entrants, now, 2):
            trailed.append(now)
    return trailed


def test_only_a_later_provider_that_would_finish_later_is_set_aside():
    assert race(lambda t: 500 + 10 * t, lambda t: 10 * t, 5) == [3, 4]
    assert race(lambda t: 10 * t, lambda t: 500 + 10 * t, 5) == []
    assert race(lambda t: 900 + t // 2, lambda t: 100 * t, 5) == []
    assert race(lambda t: 500 + 10 * t, lambda t: 0, 5) == []  # it works, and takes no line


def test_a_leader_that_always_seems_nearly_done_is_held_to_its_first_forecast():
    trailed = race(lambda t: 999 - 900 // t, lambda t: t, 100)
    assert trailed and max(trailed) < 10


def test_a_piece_that_always_seems_nearly_done_is_left_for_an_untried_sharer():
    size, order = 64 << 20, SimpleNamespace(arrived=0)
    spool = SimpleNamespace(size=size, received=0)
    attempt = download.PieceAttempt(0, b"mal", spool, 0, 0, None, order=order)

    def is_left(now):
        order.arrived = spool.received = int(size * (1 - 0.97**now))
        left = attempt.time_left(now)
        return file_providers.Ranking().outdone(b"mal", now, left, [b"mal", b"bob"], {})

    assert 60 < next(filter(is_left, range(400))) < 100
