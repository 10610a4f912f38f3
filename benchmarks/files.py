"""File throughput beside that of bare aiomqtt frames, through one Mosquitto in one run.

Each has its sender and its receiver in a process of their own. The two other witnesses of the
file's trades share a third.
"""

import argparse
import asyncio
import multiprocessing
import os
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

import aiomqtt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from kit.brokers import mosquitto
from scripnet.designer.issuing import issue
from scripnet.node import Node
from scripnet.protocol.limits import FRAME

MIB = 1 << 20
WINDOW = 64  # a broker drops what it cannot queue, so bare frames need flow control too


def client(port):
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    return aiomqtt.Client("127.0.0.1", port, socket_options=nodelay)


async def send_frames(port, ready):
    frame = os.urandom(FRAME)
    async with client(port) as mqtt:
        await mqtt.subscribe("more")
        ready.set()
        async for message in mqtt.messages:
            for _ in range(int(message.payload)):
                await mqtt.publish("frames", frame)


async def receive_frames(port, size):
    count, step = size // FRAME // WINDOW * WINDOW, WINDOW // 4
    async with client(port) as mqtt:
        await mqtt.subscribe("frames")
        began = time.perf_counter()
        await mqtt.publish("more", WINDOW)
        for number in range(1, count + 1):
            await anext(mqtt.messages)
            if number % step == 0 and number + WINDOW <= count:
                await mqtt.publish("more", step)
        return count * FRAME / MIB / (time.perf_counter() - began)


async def host(homes, url, folder, ready):
    for home in homes:
        node = await Node(home, url).__aenter__()
    if folder:
        await node.share(folder)
    ready.set()
    await asyncio.Event().wait()


async def fetch(home, url, into):
    async with Node(home, url) as node:
        (file,) = await node.search("big")
        began = time.perf_counter()
        path = await node.fetch(file, into)
        rate = file.size / MIB / (time.perf_counter() - began)
    path.unlink()
    return rate


def run(work, *arguments):
    asyncio.run(work(*arguments))


def start(work, *arguments):
    ready = multiprocessing.Event()
    multiprocessing.Process(target=run, args=(work, *arguments, ready), daemon=True).start()
    if not ready.wait(120):
        raise SystemExit(f"{work.__name__} did not start")


def main(size, repeats):
    with tempfile.TemporaryDirectory() as name, mosquitto() as broker:
        folder = Path(name)
        (folder / "shared").mkdir()
        with (folder / "shared/big").open("wb") as file:
            for _ in range(size // MIB):
                file.write(os.urandom(MIB))
            os.fsync(file.fileno())
        tokens = repeats * -(-size // (64 * MIB))
        issue(folder / "net", list("abcd"), [tokens, 0, 0, 0], tokens)
        buyer, seller, *others = (folder / "net/peers" / name for name in "abcd")
        start(send_frames, broker.port)
        start(host, others, broker.url, None)
        start(host, [seller], broker.url, folder / "shared")
        bare, files = [], []
        for _ in range(repeats):
            bare.append(asyncio.run(receive_frames(broker.port, size)))
            files.append(asyncio.run(fetch(buyer, broker.url, folder / "in")))
        for child in multiprocessing.active_children():
            child.kill()
    for label, rates in [("bare aiomqtt frames", bare), ("scripnet fetch", files)]:
        median, spread = statistics.median(rates), f"{min(rates):.0f} to {max(rates):.0f}"
        print(f"{label:20} {median:5.0f} MiB/s ({spread})")
    print(f"{'ratio':20} {statistics.median(files) / statistics.median(bare):5.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=1024)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    main(options.mib * MIB, options.repeats)
