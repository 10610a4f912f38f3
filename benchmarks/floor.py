"""The bare CPU cost of what a trade is made of, each in a tight loop."""

import asyncio
import os
import socket
import sqlite3
import tempfile
import time
from contextlib import closing

import aiomqtt
import psutil
from nacl import bindings as sodium

from scripnet.node.transport.connection import publish_header

SIGNED, ROW, MESSAGE = 250, 600, 700  # typical sizes, in bytes
REPEATS = 5000


def cpu_of(work):
    began = time.process_time()
    for _ in range(REPEATS):
        work()
    return (time.process_time() - began) / REPEATS


def commit():
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(sqlite3.connect(f"{folder}/db", isolation_level=None)) as db,
    ):
        db.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "CREATE TABLE t (key INTEGER PRIMARY KEY, value BLOB)"
        )
        return cpu_of(lambda: db.execute("REPLACE INTO t VALUES (1, ?)", (os.urandom(ROW),)))


def message(broker, relayed):
    """Sent and received, with the broker's share."""
    relay = psutil.Process(broker.process.pid)
    began = time.process_time() + sum(relay.cpu_times()[:2])
    asyncio.run(relayed(broker.port))
    return (time.process_time() + sum(relay.cpu_times()[:2]) - began) / REPEATS


async def by_aiomqtt(port):
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=nodelay) as client:
        await client.subscribe("floor")
        for _ in range(REPEATS):
            await client.publish("floor", bytes(MESSAGE))
            await anext(client.messages)


async def by_socket(port):
    """Ready-made packets on an asyncio stream: no MQTT library could cost less."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")  # CONNECT
    writer.write(b"\x82\x0a\x00\x01\x00\x05floor\x00")  # SUBSCRIBE
    await reader.readexactly(4 + 5)
    packet = publish_header("floor", MESSAGE, retain=False) + bytes(MESSAGE)
    for _ in range(REPEATS):
        writer.write(packet)
        await reader.readexactly(len(packet))
    writer.close()


def unit_costs(broker):
    """Seconds of CPU for one of each."""
    public, secret = sodium.crypto_sign_keypair()
    signed = sodium.crypto_sign(bytes(SIGNED), secret)
    return {
        "verifications": cpu_of(lambda: sodium.crypto_sign_open(signed, public)),
        "signatures": cpu_of(lambda: sodium.crypto_sign(bytes(SIGNED), secret)),
        "commits": commit(),
        "messages": message(broker, by_socket),
        "messages by aiomqtt": message(broker, by_aiomqtt),
    }
