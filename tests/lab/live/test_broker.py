import asyncio
import socket
from contextlib import AsyncExitStack
from urllib.parse import urlsplit

import aiomqtt
import pytest

from scripnet.lab.live.broker import embedded_broker
from scripnet.lab.live.relay import BACKLOG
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


def packet(kind, body):
    assert len(body) < 128
    return bytes([kind, len(body)]) + body


def text(data):
    return len(data).to_bytes(2) + data


def connect(name, will):
    flags = b"\x04\x06\x00\x14"  # version 3.1.1; a clean session with a will; keepalive
    return packet(0x10, text(b"MQTT") + flags + text(name) + text(will) + text(b"gone"))


def dial(url):
    return socket.create_connection(("127.0.0.1", urlsplit(url).port), timeout=20)


@pytest.mark.parametrize("sent", [0, 1, 2])
@pytest.mark.parametrize("wanted", [0, 1, 2])
async def test_every_qos_reaches_every_other_live_and_retained(broker, sent, wanted):
    topic, large = f"qos/{sent}/{wanted}", bytes(range(256)) * 2000
    async with client(broker) as sender, client(broker) as early, client(broker) as late:
        await early.subscribe(topic, wanted)
        await sender.publish(topic, large, qos=sent, retain=True)
        for listener in (early, late):
            message = await asyncio.wait_for(anext(listener.messages), 20)
            assert (message.payload, message.retain) == (large, listener is late)
            if listener is early:
                await late.subscribe(topic + "/#", wanted)


async def test_what_is_unsubscribed_or_no_longer_retained_is_not_heard(broker):
    async with client(broker) as one:
        await one.subscribe([("ended/a", 0), ("ended/a", 1), ("ended/b", 0), ("ended/last", 0)])
        await one.unsubscribe(["ended/a", "ended/b"])
        await one.publish("ended/a", b"a")
        await one.publish("ended/b", b"b", retain=True)
        await one.publish("ended/b", b"", retain=True)
        await one.subscribe("ended/+")
        for word in (b"once", b"only"):  # although two filters match
            await one.publish("ended/last", word)
        assert [await heard(one), await heard(one)] == [b"once", b"only"]


async def test_a_client_that_waits_for_no_answer_is_heard_in_order_and_leaves_no_will(broker):
    words = [b"%d" % number for number in range(50)]
    said = b"".join(packet(0x30, text(b"hasty") + word) for word in words)
    async with client(broker) as listener:
        await listener.subscribe("hasty")
        with dial(broker) as hasty:
            hasty.sendall(connect(b"hasty", b"hasty") + said + packet(0xE0, b"") + said)
            while hasty.recv(100):
                pass
        await listener.publish("hasty", b"end", qos=1)
        assert [await heard(listener) for _ in range(51)] == [*words, b"end"]


@pytest.mark.parametrize(
    "bad",
    [
        packet(0x30, text(b"bad/+")),
        packet(0x30, text(b"")),
        packet(0x30, text(b"bad/\xff")),
        packet(0x30, b"\x00\x09bad"),
        b"\x30\xff\xff\xff\xff\x01",
    ],
    ids=["wildcard", "no topic", "not UTF-8", "topic past the end", "endless length"],
)
async def test_a_malformed_packet_ends_only_its_own_connection(broker, bad):
    async with client(broker) as listener:
        await listener.subscribe("bad/#")
        with dial(broker) as broken:
            broken.sendall(connect(b"bad" + bad.hex().encode(), b"bad/will") + bad)
            assert await heard(listener) == b"gone"


async def test_nothing_is_relayed_before_connect(broker):
    async with client(broker) as listener:
        await listener.subscribe("stranger")
        with dial(broker) as stranger:
            stranger.sendall(packet(0x30, text(b"stranger") + b"early"))
            assert stranger.recv(100) == b""
        await listener.publish("stranger", b"end")
        assert await heard(listener) == b"end"


async def test_a_client_that_stops_reading_is_not_buffered_for_without_end(broker):
    async with client(broker) as slow, client(broker) as sender:
        await slow.subscribe("heap/+")
        await sender.subscribe("heap/end")
        socket_number, loop = slow._client.socket().fileno(), asyncio.get_running_loop()
        loop.remove_reader(socket_number)
        for _ in range(sent := 3 * BACKLOG >> 20):
            await sender.publish("heap/big", bytes(1 << 20))
        await sender.publish("heap/end")
        await heard(sender)
        loop.add_reader(socket_number, slow._client.loop_read)
        await slow.subscribe("heap/none")  # its answer comes after all that was kept
        assert BACKLOG >> 20 <= len(slow.messages) < sent
