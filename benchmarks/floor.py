"""The bare CPU cost of what a trade is made of, each in a tight loop with no scripnet code."""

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

SIGNED, ROW, MESSAGE = 250, 600, 700  # typical sizes, in bytes
REPEATS, BURST = 3000, 50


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


async def message(broker):
    """Sent and received by aiomqtt, with the broker's share."""
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    relay = psutil.Process(broker.process.pid)
    async with aiomqtt.Client("127.0.0.1", broker.port, socket_options=nodelay) as client:
        await client.subscribe("floor")
        began = time.process_time() + sum(relay.cpu_times()[:2])
        for _ in range(REPEATS // BURST):
            for _ in range(BURST):
                await client.publish("floor", bytes(MESSAGE))
            for _ in range(BURST):
                await anext(client.messages)
        return (time.process_time() + sum(relay.cpu_times()[:2]) - began) / REPEATS


def unit_costs(broker):
    """Seconds of CPU for one of each."""
    public, secret = sodium.crypto_sign_keypair()
    signed = sodium.crypto_sign(bytes(SIGNED), secret)
    return {
        "verifications": cpu_of(lambda: sodium.crypto_sign_open(signed, public)),
        "signatures": cpu_of(lambda: sodium.crypto_sign(bytes(SIGNED), secret)),
        "commits": commit(),
        "messages": asyncio.run(message(broker)),
    }
