import asyncio
import socket
from contextlib import AsyncExitStack
from urllib.parse import urlsplit

import aiomqtt
import pytest

from scripnet.lab.broker import embedded_broker
from scripnet.protocol.errors import BadInput, ScripnetError


def client(url, **settings):
    return aiomqtt.Client("127.0.0.1", urlsplit(url).port, **settings)


async def heard(listener):
    return (await asyncio.wait_for(anext(listener.messages), 20)).payload


async def test_a_will_is_sent_and_retained(broker):
    async with client(broker) as early:
        await early.subscribe("wills/+")
        async with client(broker, will=aiomqtt.Will("wills/a", b"gone", retain=True)) as dying:
            dying._client.socket().shutdown(socket.SHUT_RDWR)
            assert await heard(early) == b"gone"
    async with client(broker) as late:
        await late.subscribe("wills/+")
        assert await heard(late) == b"gone"


async def test_two_hundred_clients_hear_a_retained_message(broker):
    async with AsyncExitStack() as stack:
        crowd = [await stack.enter_async_context(client(broker)) for _ in range(200)]
        await crowd[0].publish("crowd/a", b"hello", qos=1, retain=True)
        for member in crowd:
            await member.subscribe("crowd/+")
            assert await heard(member) == b"hello"


async def test_a_client_hears_only_what_it_subscribed_to(broker):
    async with client(broker) as first:
        await first.subscribe("theirs")
        await first.publish("theirs", b"theirs", qos=1, retain=True)
        await first.publish("ours", b"ours", qos=1, retain=True)
        async with client(broker) as second:
            await second.subscribe("ours")
            assert await heard(second) == b"ours"


def test_a_port_that_cannot_be_used_is_named(broker):
    port = urlsplit(broker).port
    with pytest.raises(ScripnetError, match=f"{port}.*in use"), embedded_broker(port):
        pass
    with pytest.raises(BadInput, match="65535"), embedded_broker(70000):
        pass
