import pytest

from kit.losses import losing
from kit.networks import parts, shout, until
from scripnet.lab import local_network
from scripnet.node import Paid, Pending, ServiceFailed
from scripnet.node.errors import HomeError
from scripnet.node.server import handlers
from scripnet.protocol.messages import Ask, Secret


@pytest.fixture
async def nodes(broker):
    names = ["ada", "bob", "cy", "dee"]
    async with local_network(names, tokens=[3, 0, 0, 0], threshold=5, broker=broker) as nodes:
        yield nodes[:2]


@pytest.mark.parametrize("is_async", [False, True])
async def test_the_callback_hears_once_with_the_token_on_disk(nodes, is_async):
    ada, bob = nodes
    told = []

    def plain(payment):
        with bob._home.peek() as wallet:
            told.append((payment, len(wallet.tokens)))

    async def later(payment):
        plain(payment)

    bob.service("shout", paid=later if is_async else plain)(shout)
    with losing(bob, Secret), pytest.raises(Pending) as pending:
        await ada.request("shout", b"hi", peer="bob", timeout=0.7)
    assert await ada.collect(pending.value.purchase) == b"HI"
    assert told == [(Paid(ada.id, "ada", "shout", b"hi", b"HI"), 1)]


async def test_a_payment_after_its_offer_has_closed_is_told_too(nodes):
    ada, bob = nodes
    told = []
    bob.service("shout", paid=told.append)(shout)
    with losing(ada, Ask), pytest.raises(Pending):
        await ada.request("shout", b"late", peer="bob", timeout=0.7)
    parts(bob).server.close()
    assert not told
    await until(lambda: told)
    assert told[0].argument == b"late"


async def test_an_unpaid_offer_is_not_told_and_a_failing_callback_harms_no_trade(nodes, caplog):
    ada, bob = nodes
    told, bob.address = [], "here"
    bob.service("shout", paid=lambda payment: told.append(payment.argument) or 1 / 0)(shout)
    with pytest.raises(ServiceFailed):
        await ada.request("shout", b"left", peer="bob", via=lambda *_: 1 / 0)
    assert await ada.request("shout", b"paid", peer="bob") == b"PAID"
    assert told == [b"paid"] and "callback of 'shout' failed" in caplog.text


def test_one_members_unpaid_offers_do_not_push_out_anothers(monkeypatch):
    monkeypatch.setattr(handlers, "REMEMBERED", 4)
    callbacks, told = handlers.PaidCallbacks(), []
    callbacks.by_service["s"] = told.append
    for number in range(20):
        callbacks.expect(bytes([number]), Paid("hog" if number else "ada", "", "s", b"", b""))
    callbacks.tell(b"\0", HomeError("the disk is full"))
    assert not told
    for number in range(20):
        callbacks.tell(bytes([number]), None)
    assert [payment.peer for payment in told] == ["ada", "hog", "hog", "hog"]
