"""What an embedder may hand to a node, and from where it may call one."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from kit.networks import shout
from scripnet.lab import local_network
from scripnet.node import (
    BadInput,
    BadResult,
    Node,
    Refused,
    ScripnetError,
    ServiceFailed,
    UnknownService,
    caller,
    events,
    tasks,
)


@pytest.fixture
async def nodes(broker):
    names = ["ada", "bob", "cy"]
    async with local_network(names, tokens=[8, 1, 0], threshold=20, broker=broker) as nodes:
        for node in nodes:
            node.service("shout")(shout)
        yield nodes


class Shouter:
    async def __call__(self, request):
        return request.upper()


async def test_every_kind_of_callable_serves_and_knows_its_caller(nodes):
    ada, bob, _ = nodes
    for handler in (bytes.upper, partial(shout), Shouter(), lambda request: shout(request)):
        assert bob.service("it")(handler) is handler
        assert await ada.request("it", b"a", peer="bob") == b"A"

    @bob.service("who")
    def who(request):
        assert threading.current_thread() is not threading.main_thread()
        return f"{caller().name} {caller().id}".encode()

    assert await ada.request("who", peer="bob") == f"ada {ada.id}".encode()
    with pytest.raises(ScripnetError, match="inside a service's handler"):
        caller()


async def test_what_cannot_be_async_is_refused_and_never_serves(nodes, tmp_path):
    ada, bob, _ = nodes
    for function in (shout, partial(shout), Shouter()):
        with pytest.raises(BadInput, match="cannot be async"):
            bob.strategy = function
        with pytest.raises(BadInput, match="cannot be async"):
            Node(ada._home.path, strategy=function)
        with pytest.raises(BadInput, match="cannot be async"):
            await ada.fetch("x", tmp_path, progress=function)
    bob.strategy = lambda demand: asyncio.sleep(0, False)
    with pytest.raises(ServiceFailed):
        await ada.request("shout", peer="bob")


async def test_a_handler_declines_in_bounded_plain_words_at_no_cost(nodes):
    ada, bob, _ = nodes

    @bob.service("picky")
    def picky(request):
        raise Refused(request.decode())

    with pytest.raises(Refused, match="bob declined: too big; nothing was paid"):
        await ada.request("picky", b"too big")
    with pytest.raises(Refused) as caught:
        await ada.request("picky", b"a\x1b\n" + b"b" * 900)
    assert caught.value.detail == "a  " + "b" * 497
    assert (ada.holding, ada.stats().refused, bob.stats().declined) == (8, 2, 2)


async def test_a_refusal_that_a_handler_met_is_not_passed_on(nodes):
    ada, bob, cy = nodes
    cy.strategy = lambda demand: False
    bob.service("relay")(partial(bob.request, "shout", peer="cy"))
    with pytest.raises(ServiceFailed):
        await ada.request("relay")


async def test_a_provider_that_fails_the_check_is_chosen_no_more(nodes, caplog):
    ada, bob, cy = nodes
    bob.service("sum")(lambda request: b"five")
    heard = ada.events()
    with pytest.raises(BadResult, match="token is spent") as caught:
        await ada.request("sum", check=lambda result: int(result) == 4)
    assert (caught.value.peer, caught.value.result) == (bob.id, b"five")
    assert [await anext(heard) for _ in range(2)][1] == events.Rejected(bob.id, "sum")
    assert "failed the check" in caplog.text
    with pytest.raises(UnknownService, match="failed a check"):
        await ada.request("sum", timeout=0.3)
    cy.service("sum")(lambda request: b"4")
    assert await ada.request("sum", check=lambda it: asyncio.sleep(0, it == b"4")) == b"4"
    assert ada.providers("sum") == [cy.id]
    with pytest.raises(BadResult):
        await ada.request("sum", peer="bob", check=lambda result: asyncio.sleep(0, False))


async def test_a_node_can_be_used_from_another_thread(nodes):
    ada, bob, _ = nodes

    async def elsewhere():
        heard = ada.events()
        bob.service("late")(shout)
        assert await ada.request("late", b"a") == b"A"
        event = await anext(heard)
        assert str(event) == "Paid bob a token for 'late'; holding 7." and event.time > 1e9
        return ada.holding, ada.providers("late"), ada.uncollected(), ada.stats().trades

    assert await asyncio.to_thread(asyncio.run, elsewhere()) == (7, [bob.id], [], 1)


async def test_a_thread_that_the_loop_waits_for_is_told_so(nodes, monkeypatch):
    monkeypatch.setattr(tasks, "BLOCKED", 0.01)
    with ThreadPoolExecutor() as pool, pytest.raises(ScripnetError, match="loop is blocked"):
        pool.submit(nodes[0].providers, "shout").result()
