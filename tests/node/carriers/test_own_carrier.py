import asyncio
import re
from random import Random

import pytest

from kit.networks import shout, until
from scripnet.lab import local_network
from scripnet.node import BadInput, NotFound, Provider, ServiceFailed, Unreachable
from scripnet.node.carriers import carriers
from scripnet.node.client import providers
from scripnet.protocol.limits import FRAME


@pytest.fixture
async def nodes(broker):
    async with local_network(
        ["ada", "bob", "cy"], tokens=[9, 0, 0], threshold=20, broker=broker
    ) as nodes:
        for node in nodes:
            node.service("shout")(shout)
            node.address = f"at {node.name}"
        yield nodes


@pytest.mark.parametrize("size", [0, 20, FRAME, 3 * FRAME + 1])
async def test_a_result_of_any_size_goes_sealed_by_the_carrier(nodes, size):
    ada, bob, _ = nodes
    argument, trips = Random(0).randbytes(size), []

    async def carry(peer, label):
        trips.append((peer, label, await bob.parcel(label), ada.holding))
        return trips[-1][2]

    result = await ada.request("shout", argument, peer="bob", via=carry)
    assert (result, result.peer, result.peer_name) == (argument.upper(), bob.id, "bob")
    ((peer, label, sealed, holding),) = trips
    assert peer == Provider(bob.id, "bob", "at bob") and re.fullmatch("[0-9a-f]{32}", label)
    assert len(sealed) == size and (sealed != result or not size)
    assert (holding, ada.holding, bob.holding, ada.stats().trades) == (9, 8, 1, 1)
    for closed in (label, "", None):
        with pytest.raises(NotFound):
            await bob.parcel(closed)


async def test_a_seller_with_no_address_is_bought_from_through_the_broker(nodes):
    ada, bob, _ = nodes
    bob.address = None
    assert await ada.request("shout", b"hi", peer="bob", via=lambda *_: 1 / 0) == b"HI"


def spoil(fault, sealed):
    if isinstance(fault, BaseException):
        raise fault
    return {"flipped": bytes([sealed[0] ^ 1]) + sealed[1:], "long": sealed + b"!"}.get(fault, fault)


FAULTS = [OSError(), TimeoutError(), asyncio.CancelledError(), "flipped", "long", b"", "text", None]


@pytest.mark.parametrize("fault", FAULTS, ids=repr)
async def test_a_faulty_carrier_costs_nothing_and_the_next_provider_is_tried(nodes, fault):
    ada, bob, cy = nodes
    asked = []

    async def carry(peer, label):
        asked.append(peer.name)
        sealed = await {"bob": bob, "cy": cy}[peer.name].parcel(label)
        return sealed if len(asked) == 3 else spoil(fault, sealed)

    with pytest.raises(ServiceFailed, match=r"the carrier from bob .*nothing was paid"):
        await ada.request("shout", b"hi", peer="bob", via=carry)
    assert (ada.holding, ada.stats().failed) == (9, 1)
    await until(lambda: len(ada.providers("shout")) == 2)
    result = await ada.request("shout", b"hi", via=carry)
    assert (result, result.peer_name) == (b"HI", asked[2]) and asked[1] != asked[2]
    assert (ada.holding, bob.holding + cy.holding) == (8, 1)


async def test_a_carrier_that_stalls_is_overtaken_or_timed_out(nodes, monkeypatch):
    ada, bob, cy = nodes
    monkeypatch.setattr(providers, "HEDGE", 0.2)
    asked = []

    async def carry(peer, label):
        asked.append(peer.name)
        if len(asked) != 2:
            await asyncio.Event().wait()
        return await {"bob": bob, "cy": cy}[peer.name].parcel(label)

    await until(lambda: len(ada.providers("shout")) == 2)
    assert (await ada.request("shout", b"hi", via=carry)).peer_name == asked[1] != asked[0]
    with pytest.raises(Unreachable):
        await ada.request("shout", b"hi", peer="bob", via=carry, timeout=0.3)
    monkeypatch.setattr(carriers, "PATIENCE", 0.1)
    with pytest.raises(ServiceFailed):
        await ada.request("shout", b"hi", peer="bob", via=carry, timeout=None)
    assert (ada.holding, ada.stats().failed) == (8, 2)


async def test_a_bad_address_carrier_or_callback_is_named(nodes):
    ada, *_ = nodes
    for address in ("", "a" * 513, "two\nlines", b"bytes", "\ud800"):
        with pytest.raises(BadInput, match="an address is"):
            ada.address = address
    with pytest.raises(BadInput, match="a carrier is"):
        await ada.request("shout", via="http")
    with pytest.raises(BadInput, match="`paid` is"):
        ada.service("shout", paid=True)
