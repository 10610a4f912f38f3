"""What one member can cost a server, or a client, without ever paying or delivering."""

import asyncio
from random import Random

import pytest

from kit.losses import losing
from kit.networks import a_token, ask, ask_for_offer, homes, key, parts, running, until
from scripnet.node import Refused
from scripnet.node.client import providers
from scripnet.node.messaging import calls, streams
from scripnet.node.server import sales
from scripnet.protocol import limits
from scripnet.protocol.encoding import sha256
from scripnet.protocol.messages import (
    Ask,
    Hello,
    Here,
    Offered,
    Refusal,
    Request,
    Slice,
    Stored,
    Survey,
    Want,
    Withdraw,
)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(sales, "GRACE", 0.3)


def tokens(node):
    return list(parts(node).wallet.tokens.values())


def open_sales(node):
    return list(parts(node).server._open)


async def send_request(node, server, token, service="shout", argument=b"x", ref=None):
    """A request that nobody follows up."""
    ticket = (await ask(node, server, Hello())).ticket
    inline = argument if len(argument) <= limits.FRAME else b""
    request = Request(ticket, token, service, len(argument), sha256(argument), inline)
    parts(node).post.send(key(server), ref or parts(node).post.random.randbytes(12), request)
    await ask(node, server, Hello())


@pytest.mark.parametrize("spent", [False, True])
@pytest.mark.parametrize("argument", [b"x", bytes(200_000)], ids=["offer", "upload"])
async def test_nobody_is_refused_for_offers_that_are_never_paid(tmp_path, broker, spent, argument):
    async with running(homes(tmp_path, [3, 0, 4, 0], 2), broker) as (mal, bob, cy, dee):
        shown = tokens(mal)
        for _ in range(3 * spent):
            await mal.request("shout", peer=dee.id)
        for token in shown:
            await send_request(mal, bob, token, argument=argument)
        assert len(open_sales(bob)) == 3
        for _ in range(3):
            assert await cy.request("shout", b"a", peer=bob.id) == b"A"
        with pytest.raises(Refused, match="not serving"):  # now for its holding
            await cy.request("shout", peer=bob.id)
        assert (bob.holding, len(open_sales(bob))) == (3, 3)


async def test_a_member_that_leaves_offers_holds_no_place_until_it_has_paid_again(tmp_path, broker):
    async with running(homes(tmp_path, [3, 0, 2, 0], 1), broker) as (mal, bob, cy, _):
        mal.strategy = lambda demand: True

        @bob.service("slow")
        async def slow(request):
            await asyncio.Event().wait()

        for _ in range(3):  # each replaces the last
            await send_request(mal, bob, a_token(mal), "slow")
        await send_request(mal, bob, tokens(mal)[1], "slow")
        assert await ask_for_offer(mal, bob, tokens(mal)[2]) == Refusal("declined")
        await cy.request("shout", peer=bob.id)
        await bob.request("shout", peer=cy.id)

        for sale in open_sales(bob):
            parts(mal).post.send(key(bob), sale.ref, Withdraw())
        for _ in range(3):
            await mal.request("shout", peer=bob.id)
            await bob.request("shout", peer=mal.id)
        for token in tokens(mal)[:2]:
            await send_request(mal, bob, token, "slow")
        with pytest.raises(Refused, match="not serving"):
            await cy.request("shout", peer=bob.id)


async def test_a_request_waits_for_an_offer_and_is_refused_if_that_is_paid(
    tmp_path, broker, monkeypatch
):
    monkeypatch.setattr(sales, "GRACE", 3600)
    monkeypatch.setattr(sales, "LONGEST", 3600)
    async with running(homes(tmp_path, [1, 0, 1, 0], 0), broker) as (ada, bob, cy, _):
        with losing(ada, Ask) as lost:
            first = asyncio.create_task(ada.request("shout", b"a", peer=bob.id))
            await until(lambda: lost)
            second = asyncio.create_task(cy.request("shout", peer=bob.id))
            await until(lambda: len(open_sales(bob)) == 2)
        assert await first == b"A"
        with pytest.raises(Refused, match="not serving"):
            await second
        assert bob.holding == 1


async def test_a_slow_client_is_served_again_and_again(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(sales, "GRACE", 0.01)
    async with running(homes(tmp_path, [5, 0, 0, 0], 9), broker) as (ada, bob, *_):
        for _ in range(5):
            with losing(ada, Ask):
                job = asyncio.create_task(ada.request("shout", b"a", peer=bob.id))
                await until(lambda: any(sale.lapsed for sale in open_sales(bob)))
            assert await job == b"A"


async def test_unpaid_work_has_a_budget_that_is_the_members_own(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(sales, "WASTE_PER_SALE", (2, 2))
    monkeypatch.setattr(sales, "WASTE_DRAIN", 1e-6)
    monkeypatch.setattr(sales, "WASTE", 9)
    async with running(homes(tmp_path, [1, 0, 1, 0], 9), broker) as (mal, bob, cy, _):
        answers = [await ask_for_offer(mal, bob, a_token(mal)) for _ in range(20)]
        assert all(isinstance(answer, Offered) for answer in answers[:5])
        assert answers[5:] == [Refusal("busy")] * 15
        assert await cy.request("shout", b"a", peer=bob.id) == b"A"


@pytest.mark.slow
async def test_an_honest_client_that_often_gives_up_is_never_turned_away(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 9), broker) as (ada, bob, *_):
        for _ in range(50):
            for _ in range(10):
                assert isinstance(await ask_for_offer(ada, bob, a_token(ada)), Offered)
            await ada.request("shout", peer=bob.id)
            await bob.request("shout", peer=ada.id)


async def test_replaced_work_counts_until_it_has_stopped(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 1, 0], 9), broker) as (mal, bob, cy, _):
        begun, gate = [], asyncio.Event()

        @bob.service("stubborn")
        async def stubborn(request):
            begun.append(request)
            try:
                await gate.wait()
            except asyncio.CancelledError:
                await gate.wait()
            return b""

        for _ in range(3 * sales.OFFERS_PER_CLIENT):
            await send_request(mal, bob, a_token(mal), "stubborn")
        assert len(begun) == sales.OFFERS_PER_CLIENT
        assert await cy.request("shout", b"a", peer=bob.id) == b"A"
        gate.set()


async def test_a_members_arguments_and_results_are_bounded_in_bytes(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(sales, "MEMORY_PER_CLIENT", 2500)
    async with running(homes(tmp_path, [3, 0, 1, 0], 9), broker) as (mal, bob, cy, _):

        @bob.service("large")
        async def large(request):
            return bytes(1000)

        *first, last = tokens(mal)
        for token in first:
            assert isinstance(await ask_for_offer(mal, bob, token, "large"), Offered)
        assert await ask_for_offer(mal, bob, last, "large") == Refusal("busy")
        assert await ask_for_offer(mal, bob, last, argument=bytes(501)) == Refusal("busy")
        assert await cy.request("large", peer=bob.id) == bytes(1000)


async def test_frames_cannot_be_pulled_without_end(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0], 3), broker) as (mal, bob):

        @bob.service("large")
        async def large(request):
            return bytes(2 * limits.FRAME)

        await send_request(mal, bob, a_token(mal), "large", ref=bytes(12))
        await until(lambda: open_sales(bob)[0].offer)
        whole = Want(bytes(12), ((0, 0, limits.FRAME), (1, 0, limits.FRAME)))
        with losing(bob, Slice) as sent:
            for number in range(5 * streams.COPIES):
                parts(mal).post.send(key(bob), number.to_bytes(12), whole)
            await ask(mal, bob, Hello())
            await until(lambda: not parts(bob).post.uplink._lanes)
        assert len(sent) == 2 * streams.COPIES


async def test_a_flood_does_not_outdate_another_members_ticket(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(sales, "REQUESTS_PER_TICKET", 4)
    async with running(homes(tmp_path, [1, 0, 1], 3), broker) as (mal, bob, cy):
        ticket = (await ask(cy, bob, Hello())).ticket
        for number in range(20):
            parts(mal).post.send(key(bob), number.to_bytes(12), Withdraw())
        await ask(mal, bob, Hello())
        request = Request(ticket, a_token(cy), "shout", 0, sha256(b""), b"")
        assert isinstance(await ask(cy, bob, request), Offered)


async def test_a_flood_of_questions_waits_and_others_go_first(tmp_path, broker, monkeypatch):
    async with running(homes(tmp_path, [1, 0, 1, 0], 3), broker) as (mal, bob, cy, _):
        answered, real = [], parts(bob).post._turns._run

        def costly(member, question):
            with monkeypatch.context() as patch:
                if isinstance(question.body, Survey):
                    answered.append(member)
                    patch.setattr(calls, "LEAST_COST", 3600)
                real(member, question)

        parts(bob).post._turns._run = costly
        for number in range(2000):
            parts(mal).post.send(key(bob), number.to_bytes(12), Survey(0))
        queues = parts(bob).post._turns._queues
        await until(lambda: key(mal) in queues and queues[key(mal)].size == calls.QUEUED)
        assert await cy.request("shout", b"a", peer=bob.id) == b"A"
        assert answered == [key(mal)] and queues[key(mal)].size == calls.QUEUED


async def test_a_flood_of_answers_pushes_out_only_its_own(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0], 3), broker) as (ada, bob, mal):
        with parts(ada).post.call(Withdraw(), [key(bob), key(mal)]) as call:
            call.answered(key(bob), Stored())
            for _ in range(3 * calls.UNREAD):
                call.answered(key(mal), Here(b""))
            assert len(call._answers) == calls.UNREAD
            assert await call.answer() == (key(bob), Stored())


async def test_a_provider_that_works_for_ever_is_outrun_and_then_tried_last(
    tmp_path, broker, monkeypatch
):
    monkeypatch.setattr(providers, "HEDGE", 0.2)
    async with running(homes(tmp_path, [9, 0, 0, 0], 20), broker) as (ada, bob, mal, _):
        asked = []

        @mal.service("job")
        async def stuck(request):
            asked.append(request)
            await asyncio.Event().wait()

        job = asyncio.create_task(ada.request("job", b"a"))
        await until(lambda: asked)

        @bob.service("job")
        async def sound(request):
            return b"done"

        assert await job == b"done"
        await until(lambda: not open_sales(mal))
        monkeypatch.setattr(providers, "HEDGE", 3600)
        parts(ada).post.random = Random(1)
        for _ in range(8):
            assert await ada.request("job") == b"done"
        assert (asked, ada.holding, bob.holding) == ([b"a"], 0, 9)


async def test_slow_providers_race_and_only_one_is_paid(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(providers, "HEDGE", 0.05)
    async with running(homes(tmp_path, [2, 0, 0, 0], 3), broker) as (ada, bob, cy, _):
        asked, gate = [], asyncio.Event()

        async def slow(request):
            asked.append(request)
            await gate.wait()
            return b"done"

        for node in (bob, cy):
            node.service("job")(slow)
        job = asyncio.create_task(ada.request("job"))
        await until(lambda: len(asked) == 2)
        gate.set()
        assert await job == b"done"
        assert (ada.holding, bob.holding + cy.holding) == (1, 1)
