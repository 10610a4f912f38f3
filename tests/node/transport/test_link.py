import asyncio
import gc
import itertools
import os
import select
import socket
import threading
import time
from contextlib import contextmanager, suppress
from unittest import mock

import pytest

from kit.brokers import mosquitto
from kit.connections import either_connection, fast_only  # noqa: F401
from kit.networks import homes, parts, running, until
from scripnet.lab.measures.audit import Audit, audit
from scripnet.node import BrokerError, Node
from scripnet.node.transport.address import Broker
from scripnet.node.transport.fast_connection import BACKLOG, FastConnection
from scripnet.node.transport.link import MqttLink
from scripnet.protocol.messages import Ask, Payment, Request


@contextmanager
def no_collector():
    """The garbage collector would close a leaked socket, and hide the leak."""
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def helpers():
    return [thread for thread in threading.enumerate() if thread.name == "scripnet-mqtt"]


def resources():
    return len(os.listdir("/dev/fd")), asyncio.all_tasks(), helpers()  # noqa: PTH208


async def enter(node, inside):
    async with node:
        inside.set()
        await asyncio.Event().wait()


async def test_a_link_subscribes_again_to_early_and_late_topics():
    with mosquitto() as broker:
        link, heard, connections = MqttLink(broker.url), [], []
        link.on_message = lambda topic, payload: heard.append(topic)
        link.on_connect = lambda: connections.append(link.connected)
        link.subscribe("early")
        await link.open()
        link.subscribe("late")
        broker.kill()
        await until(lambda: not link.connected)
        link.subscribe("offline")
        broker.start()
        await until(lambda: link.connected)
        for topic in ("early", "late", "offline"):
            link.publish(topic, b"")
        await until(lambda: len(heard) == 3)
        await link.close()
    assert (heard, connections) == (["early", "late", "offline"], [True, True])


async def test_a_newcomer_finds_providers_after_the_broker_restarts_empty(tmp_path):
    first, *rest = homes(tmp_path, [2, 1, 1, 1], 3)
    with mosquitto() as broker:
        async with running(rest, broker.url):
            broker.kill()
            broker.start()
            async with running([first], broker.url) as (ada,):
                assert await ada.request("shout", b"a") == b"A"
                assert await ada.request("shout", b"b", peer="dee") == b"B"


@pytest.mark.parametrize("step", [Request, Ask, Payment])
async def test_a_trade_outlives_the_broker(tmp_path, step):
    with mosquitto() as broker:
        async with running(homes(tmp_path, [2, 1, 1, 1], 3), broker.url) as (ada, bob, *_):
            post, first = parts(ada).post, broker.process

            def send(to, ref, body, send=post.send):
                if isinstance(body, step) and broker.process is first:
                    broker.kill()
                    broker.start()
                send(to, ref, body)

            post.send = send
            assert await ada.request("shout", b"on", peer=bob.id) == b"ON"
            assert broker.process is not first
            await until(lambda: (ada.holding, bob.holding) == (1, 2))
    assert audit(tmp_path) == Audit(5, 5, 0, 0, 0)


async def test_cancelling_at_any_turn_of_the_start_leaks_nothing(tmp_path, mosquitto_url):
    node = Node(homes(tmp_path, [1, 1], 2)[0], broker=mosquitto_url)
    with no_collector():
        before = resources()
        for turns in itertools.count(1):
            inside = asyncio.Event()
            task = asyncio.create_task(enter(node, inside))
            for _ in range(turns):
                await asyncio.sleep(0 if turns < 20 else 0.001)
            task.cancel()
            await asyncio.wait([task])
            assert task.cancelled()
            del task
            await until(lambda: resources() == before, 10)
            if inside.is_set() and turns >= 20:
                break


@pytest.mark.parametrize("ending", ["cancel", "hang up", "refuse"])
@pytest.mark.parametrize("stage", ["connect", "subscribe"])
async def test_a_start_that_the_broker_never_completes_leaks_nothing(tmp_path, stage, ending):
    callers = asyncio.Queue()
    calls = itertools.count()

    def answer(reader, writer):
        if next(calls):  # the node tries again, in case its retained will was the cause
            writer.close()
        else:
            callers.put_nowait((reader, writer))

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        node = Node(homes(tmp_path, [1, 1], 2)[0], broker=url)
        with no_collector():
            before = resources()
            task = asyncio.create_task(enter(node, asyncio.Event()))
            reader, writer = await callers.get()
            await reader.read(4096)
            if stage == "subscribe":
                writer.write(b"\x20\x02\x00\x00")
                await reader.read(4096)
            if ending == "cancel":
                task.cancel()
            elif ending == "hang up":
                writer.write_eof()
            else:
                writer.write(b"\x20\x02\x00\x05")
            await asyncio.wait([task])
            assert task.cancelled() if ending == "cancel" else type(task.exception()) is BrokerError
            with suppress(ConnectionError):
                async with asyncio.timeout(10):
                    await reader.read()  # ends only if the node has hung up
            writer.close()
            await until(lambda: resources() == before, 10)


@fast_only
async def test_any_traffic_answers_a_ping(mosquitto_url):
    link, heard = MqttLink(mosquitto_url), asyncio.Event()
    link.on_message = lambda topic, payload: heard.set()
    link.subscribe("alive")
    await link.open()
    paho = link._connection._client
    paho._ping_t = time.monotonic()  # as if one were stuck behind large frames
    link.publish("alive", b"")
    await heard.wait()
    assert paho._ping_t == 0
    await link.close()


@fast_only
async def test_an_idle_connection_wakes_once_a_ping_and_gives_up_on_an_unanswered_one():
    now, wakes, pings = 0.0, [], []
    ours, brokers = socket.socketpair()

    async def sleep(seconds):
        nonlocal now
        client.loop_write()
        with suppress(BlockingIOError):
            assert brokers.recv(16, socket.MSG_DONTWAIT) == b"\xc0\x00"
            pings.append(now)
            if len(pings) < 5:
                brokers.send(b"\xd0\x00")
                connection._on_readable()
        wakes.append(now := now + seconds)
        assert len(wakes) < 100

    with ours, brokers, mock.patch("paho.mqtt.client.time_func", lambda: now):
        connection = FastConnection(Broker("127.0.0.1", 1), lambda *message: None, keepalive=20)
        client = connection._client
        client._sock, client._keepalive = ours, 20
        client._state = type(client._state).MQTT_CS_CONNECTED
        client.on_socket_register_write = None
        with mock.patch("asyncio.sleep", sleep):
            await connection._misc_loop()
        assert client.socket() is None
    assert [*pings, now] == pytest.approx([20, 40, 60, 80, 100, 120], abs=0.5)
    assert len(wakes) == 6


@fast_only
async def test_a_broker_may_hang_up_just_as_connecting_is_cancelled():
    accepted = asyncio.Queue()
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0)
    connection = FastConnection(Broker(*server.sockets[0].getsockname()), lambda *message: None)
    connecting = asyncio.create_task(connection.__aenter__())
    _, writer = await accepted.get()
    await until(lambda: connection._connected._callbacks)  # it waits for CONNACK
    writer.get_extra_info("socket").shutdown(socket.SHUT_RDWR)
    select.select([connection._client.socket()], [], [], 30)
    connecting.cancel()
    connection._on_readable()
    with pytest.raises(asyncio.CancelledError):
        await connecting
    writer.close()
    server.close()


@fast_only
async def test_what_is_being_written_counts_towards_the_backlog_until_it_has_left(mosquitto_url):
    link = MqttLink(mosquitto_url)
    await link.open()
    connection, frame = link._connection, bytes(100_000)
    paho = connection._client
    with mock.patch.object(paho, "_sock_send", side_effect=BlockingIOError):
        for _ in range(2):
            for _ in range(BACKLOG // len(frame)):
                link.publish("nobody", frame)
            link.flush()
        held = sum(map(len, connection._unsent)) + sum(p["to_process"] for p in paho._out_packet)
        assert BACKLOG - 2 * len(frame) < held <= BACKLOG
    await until(lambda: not paho.want_write())
    link.publish("nobody", frame)
    assert connection._unsent
    await link.close()
