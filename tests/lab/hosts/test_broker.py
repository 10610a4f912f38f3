import asyncio
import os
import shutil
import socket
import subprocess
import sys
from contextlib import AsyncExitStack, suppress
from urllib.parse import urlsplit

import aiomqtt
import psutil
import pytest

from scripnet.lab.hosts.broker import BACKLOG, embedded_broker
from scripnet.protocol.errors import BadInput, ScripnetError


def client(url, **settings):
    return aiomqtt.Client("127.0.0.1", urlsplit(url).port, **settings)


async def heard(listener):
    return (await asyncio.wait_for(anext(listener.messages), 20)).payload


async def retained(listener, topic, qos=0):
    """NATS passes a message on before it has stored it, so the first subscription may be early."""
    async with asyncio.timeout(20):
        while True:
            await listener.subscribe(topic, qos)
            with suppress(TimeoutError):
                return await asyncio.wait_for(anext(listener.messages), 2)


async def test_a_will_is_sent_and_retained(broker):
    async with client(broker) as early:
        await early.subscribe("wills/+")
        async with client(broker, will=aiomqtt.Will("wills/a", b"gone", retain=True)) as dying:
            dying._client.socket().shutdown(socket.SHUT_RDWR)
            assert await heard(early) == b"gone"
    async with client(broker) as late:
        assert (await retained(late, "wills/+")).payload == b"gone"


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
        live = await asyncio.wait_for(anext(early.messages), 20)
        kept = await retained(late, topic + "/#", wanted)
        assert [(it.payload, it.retain) for it in (live, kept)] == [(large, False), (large, True)]


async def test_what_is_unsubscribed_or_no_longer_retained_is_not_heard(broker):
    async with client(broker) as one:
        await one.subscribe([("ended/a", 0), ("ended/a", 1), ("ended/b", 0), ("ended/last", 0)])
        await one.unsubscribe(["ended/a", "ended/b"])
        await one.publish("ended/a", b"a")
        await one.publish("ended/b", b"b", retain=True)
        await one.publish("ended/b", b"", retain=True)
        await one.subscribe("ended/+")
        for word in (b"first", b"second"):
            await one.publish("ended/last", word)
        # NATS may still hand a new subscriber the empty message that has just cleared a topic.
        first = await heard(one) or await heard(one)
        # MQTT allows a copy for each filter that matches, and NATS sends one.
        rest = [await heard(one) for _ in range(3)]
        assert [first, *rest] == [b"first"] * 2 + [b"second"] * 2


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
    async with client(broker) as sender:
        await sender.subscribe("heap/will")
        with dial(broker) as slow, slow.makefile("rb") as answers:
            subscribe = packet(0x82, b"\x00\x01" + text(b"heap/big") + b"\x00")
            slow.sendall(connect(b"slow", b"heap/will") + subscribe)
            assert answers.read(9)[4] == 0x90  # CONNACK, then SUBACK
            for _ in range(3 * BACKLOG >> 20):
                await sender.publish("heap/big", bytes(1 << 20))
            assert len(answers.read()) < 2 * BACKLOG  # to the end: it was disconnected
            assert await heard(sender) == b"gone"


@pytest.mark.parametrize("victim", ["nobody", "parent", "keeper", "server"])
async def test_it_stays_on_loopback_and_in_memory_and_leaves_nothing(tmp_path, victim):
    if victim == "keeper" and sys.platform != "linux":
        pytest.skip("only Linux ends a process with its parent")
    command = [sys.executable, "-m", "scripnet.cli", "broker", "--port", "0"]
    env = os.environ | {"TMPDIR": str(tmp_path), "PATH": ""}
    with psutil.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as parent:
        try:
            async with client(parent.stdout.readline().split()[2]) as one:
                await one.publish("kept", b"a retained payload", qos=1, retain=True)
            (keeper,) = parent.children()
            (server,) = keeper.children()
            assert {each.laddr.ip for each in server.net_connections()} == {"127.0.0.1"}
            assert not [*tmp_path.rglob("$MQTT_sess"), *tmp_path.rglob("$MQTT_rmsgs")]
            if victim == "nobody":
                parent.terminate()
            else:
                {"parent": parent, "keeper": keeper, "server": server}[victim].kill()
            assert parent.wait(20) == {"nobody": 0, "parent": -9}.get(victim, 1)
        finally:
            with suppress(psutil.NoSuchProcess):
                parent.kill()
    async with asyncio.timeout(20):
        while running(keeper) or running(server):
            await asyncio.sleep(0.01)
    assert not list(tmp_path.iterdir())


def running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_without_the_wheel_the_error_says_what_to_do(monkeypatch):
    monkeypatch.setattr("scripnet.lab.hosts.broker.WHEEL", "not-installed")
    with pytest.raises(ScripnetError, match="--broker"), embedded_broker():
        pass


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_it_serves_on_after_its_temporary_folder_is_cleaned(tmp_path, monkeypatch, qos):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with embedded_broker() as url:
        shutil.rmtree(*tmp_path.iterdir())
        async with client(url) as one:
            await one.subscribe("after", qos)
            await one.publish("after", b"still here", qos=qos, retain=True)
            assert await heard(one) == b"still here"
