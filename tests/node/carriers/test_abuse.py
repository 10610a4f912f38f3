"""What a member that bends the rules of a carrier can cost the others."""

import asyncio
from contextlib import suppress

import pytest

from kit.networks import parts, shout, until
from scripnet.lab import local_network
from scripnet.node.carriers.delivery import Endpoint, Sealed
from scripnet.protocol.frames import BANNER, write_greeting
from scripnet.protocol.limits import FRAME

LIMIT = 500_000


@pytest.fixture
async def nodes(broker):
    async with local_network(["ada", "bob"], tokens=[3, 0], threshold=5, broker=broker) as nodes:
        yield nodes


@pytest.fixture
async def seller(nodes):
    bob = nodes[1]
    parts(bob).post.uplink.limit = LIMIT
    async with bob._listen(Endpoint.parse("127.0.0.1:0")):
        yield bob


def offer(node, client, number):
    label, uplink = client + bytes([number]) * 15, parts(node).post.uplink
    sealed = Sealed(client, 256, lambda _: bytes(FRAME), lambda: None, uplink, False, True)
    node._pickups.add(label.hex(), sealed)
    return label


async def greet(node, label):
    reader, writer = await asyncio.open_connection(*node.listening)
    writer.write(write_greeting(label, 0))
    await reader.readexactly(len(BANNER))
    return reader, writer


async def test_greeting_again_and_again_piles_up_neither_frames_nor_turns(seller):
    label = offer(seller, b"a", 0)
    for _ in range(300):
        (await greet(seller, label))[1].close()
    tasks, wait = len(seller._listener._tasks._running), parts(seller).post.uplink.reserve(0)
    assert tasks < 10 and wait < 0.2


async def test_many_connections_get_a_member_no_more_of_the_upload_limit(seller):
    got = {b"a": 0, b"b": 0}

    async def read(client, number):
        reader, writer = await greet(seller, offer(seller, client, number))
        with suppress(OSError):
            while data := await reader.read(FRAME):
                got[client] += len(data)
        writer.close()

    readers = asyncio.gather(*(read(b"a", number) for number in range(12)), read(b"b", 0))
    await until(lambda: sum(got.values()) > LIMIT)
    await seller._listener.close()
    await readers
    assert got[b"b"] > 0.3 * sum(got.values())


async def test_a_carrier_is_never_given_an_address_with_control_characters(nodes):
    ada, bob = nodes
    bob.service("shout")(shout)
    bob._pickups.address = "here\r\nDELETE /"
    assert await ada.request("shout", b"hi", peer="bob", via=lambda *_: 1 / 0) == b"HI"


async def test_an_async_paid_callback_is_called_after_a_restart(nodes):
    ada, bob = nodes
    told = asyncio.Queue()
    bob.service("shout", paid=told.put)(shout)
    await bob.__aexit__()
    await bob.__aenter__()
    await ada.request("shout", b"hi", peer="bob")
    await until(told.qsize, 3)
