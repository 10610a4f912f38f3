"""Large trades work; past a limit the refusal is typed and costs nothing."""

import asyncio
from random import Random

import pytest

from kit.losses import losing
from kit.networks import a_token, ask, ask_for_offer, homes, key, parts, running, until
from scripnet.node import BadInput, Refused, ServiceFailed
from scripnet.node.client import client
from scripnet.node.server import sales
from scripnet.protocol import limits
from scripnet.protocol.encoding import sha256
from scripnet.protocol.messages import Ask, Hello, Offered, Refusal, Request

LARGE = Random(1).randbytes(3_000_001)


@pytest.mark.parametrize("size", [limits.FRAME, limits.FRAME + 1, len(LARGE)])
async def test_large_argument_and_result_cost_one_token(tmp_path, broker, size):
    async with running(homes(tmp_path, [1, 0], 3), broker) as (ada, bob):
        assert await ada.request("shout", LARGE[:size], peer=bob.id) == LARGE[:size].upper()
        assert (ada.holding, bob.holding) == (0, 1)


async def test_oversized_argument_is_refused_at_both_ends(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0], 3), broker) as (ada, bob):
        with pytest.raises(BadInput, match="at most 16,777,216 bytes"):
            await ada.request("shout", bytes(limits.ARGUMENT + 1), peer=bob.id)
        ticket = (await ask(ada, bob, Hello())).ticket
        request = Request(ticket, a_token(ada), "shout", limits.ARGUMENT + 1, bytes(32), b"")
        assert await ask(ada, bob, request) == Refusal("size")
        assert (ada.holding, bob.holding) == (1, 0)


async def test_oversized_result_is_not_sold(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(limits, "RESULT", 1000)
    async with running(homes(tmp_path, [1, 0], 0), broker) as (ada, bob):
        with pytest.raises(ServiceFailed, match="nothing was paid"):
            await ada.request("shout", bytes(1001), peer=bob.id)
        assert await ada.request("shout", bytes(1000), peer=bob.id) == bytes(1000)


async def test_one_client_cannot_take_all_the_open_offers(tmp_path, broker, monkeypatch):
    most = sales.OFFERS_PER_CLIENT
    monkeypatch.setattr(sales, "OFFERS", most + 1)
    async with running(homes(tmp_path, [most + 1, 0, 2], 100), broker) as (ada, bob, cy):
        for node, allowed in [(ada, most), (cy, 1)]:
            *tokens, last = parts(node).wallet.tokens.values()
            for token in tokens:
                assert isinstance(await ask_for_offer(node, bob, token), Offered)
            assert await ask_for_offer(node, bob, last) == Refusal("busy")
            assert node.holding == allowed + 1


async def test_too_many_uncollected_results_stop_buying_until_one_is_taken(
    tmp_path, broker, monkeypatch
):
    monkeypatch.setattr(client, "UNCOLLECTED", 1)
    async with running(homes(tmp_path, [2, 0], 3), broker) as (ada, bob):
        with losing(ada, Ask) as lost:
            job = asyncio.create_task(ada.request("shout", b"a", peer=bob.id))
            await until(lambda: lost)
            job.cancel()
            await asyncio.wait([job])
        with pytest.raises(Refused, match="wait to be collected") as refusal:
            await ada.request("shout", peer=bob.id)
        assert (refusal.value.reason, ada.holding) == ("busy", 1)
        assert await ada.collect(ada.uncollected()[0].id) == b"A"
        assert await ada.request("shout", b"b", peer=bob.id) == b"B"


@pytest.mark.parametrize("since", ["nothing", "many requests", "a restart"])
async def test_replayed_request_is_not_served_again(tmp_path, broker, monkeypatch, since):
    monkeypatch.setattr(sales, "REQUESTS_PER_TICKET", 4)
    first, second = homes(tmp_path, [1, 0], 3)
    served, ref = [], b"same request"

    async def note(request):
        served.append(request)
        return b""

    async def send(request):
        with losing(bob, Offered | Refusal):
            parts(ada).post.send(key(bob), ref, request)
            await ask(ada, bob, Hello())
        await ask_for_offer(ada, bob, a_token(ada))  # closes the offer that the token backs

    async with running([first], broker) as (ada,):
        async with running([second], broker) as (bob,):
            bob.service("note")(note)
            ticket = (await ask(ada, bob, Hello())).ticket
            request = Request(ticket, a_token(ada), "note", 4, sha256(b"once"), b"once")
            await send(request)
            for _ in range(12 if since == "many requests" else 0):
                await ask_for_offer(ada, bob, a_token(ada))
            if since != "a restart":
                await send(request)
        if since == "a restart":
            async with running([second], broker) as (bob,):
                bob.service("note")(note)
                await send(request)
    assert served == [b"once"]


async def test_client_prefers_a_token_whose_committee_is_online(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("scripnet.designer.issuance.DEFAULT_POOL", 2)
    *witnesses, buyer, seller = homes(tmp_path, [0, 0, 64, 0], 100, committee=1)
    async with running([buyer, seller], broker) as (cy, dee):
        post, first = parts(cy).post, a_token(cy)
        (absent,) = post.network.committee(first.serial)
        witnesses.sort(key=lambda home: home.name == post.keyring.name(absent))
        async with running(witnesses[:1], broker):
            async with running(witnesses[1:], broker):
                await until(parts(cy).keeper.check_all)
            await until(lambda: absent not in post.online)
            assert await cy.request("shout", b"a", peer=dee.id) == b"A"
        assert a_token(cy) == first
        assert post.network.committee(a_token(dee).serial) != (absent,)
