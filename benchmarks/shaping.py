"""Whether a lab's lines are what was asked for: round trips and rates through a real broker."""

import asyncio
import os
import statistics
import time
from contextlib import AsyncExitStack
from pathlib import Path

from scripnet.lab import run
from scripnet.lab.hosts.broker import embedded_broker
from scripnet.lab.hosts.shaping import ShapedLink
from scripnet.lab.scenario.lines import QUANTITIES
from scripnet.node.transport.link import MqttLink

SECONDS = 3  # of the line, for each rate
PINGS = 21
FILE = 8_000_000  # bytes


async def opened(stack, broker, line, topic):
    link = ShapedLink(MqttLink(broker), line) if line else MqttLink(broker)
    arrivals = asyncio.Queue()
    link.on_message = lambda topic, payload: arrivals.put_nowait(time.perf_counter())
    link.subscribe(topic)
    await link.open()
    stack.push_async_callback(link.close)
    return link, arrivals


async def round_trip(broker, seconds):
    async with AsyncExitStack() as stack:
        link, arrivals = await opened(stack, broker, {"latency": seconds}, "ping")
        trips = []
        for _ in range(PINGS):
            sent = time.perf_counter()
            link.publish("ping", b"x")
            trips.append(await arrivals.get() - sent)
        return statistics.median(trips)


async def rate(broker, name, bits):
    """One end is behind the line, and the other is not."""
    size = int(min(bits / 8 / 20, 90_000))
    packets = min(int(SECONDS * bits / 8 / size), 160)  # so that they all fit the line's queue
    async with AsyncExitStack() as stack:
        lines = ({name: bits}, {}) if name == "uplink" else ({}, {name: bits})
        sender, _ = await opened(stack, broker, lines[0], "unused")
        _, arrivals = await opened(stack, broker, lines[1], "bulk")
        for _ in range(packets):
            sender.publish("bulk", bytes(size))
        times = [await arrivals.get() for _ in range(packets)]
        return 8 * size * (packets - 1) / (times[-1] - times[0])


async def one_file(node):
    if node.name == "peer1":
        Path("film").write_bytes(os.urandom(FILE))
        await node.share("film")
    elif node.name == "peer2":
        while not await node.search("film"):
            pass
        await node.fetch("film")


def show(name, asked, measured):
    spell = QUANTITIES[name].spell
    print(f"{name:9}{spell(asked):>9} asked, {measured / asked:6.1%} of that measured")


def main():
    with embedded_broker() as broker:
        for seconds in (0.02, 0.08, 0.3):
            show("latency", seconds, asyncio.run(round_trip(broker, seconds)))
        for name in ("uplink", "downlink"):
            for bits in (256e3, 2e6, 20e6, 100e6):
                show(name, bits, asyncio.run(rate(broker, name, bits)))
    lab = run(
        app=one_file, peers=2, supply=1, threshold=2, start="even", seconds=25, uplink="4Mbit"
    )
    print("A whole fetch in a lab, with its offer and payment:")
    show("uplink", 4e6, 8 * lab.bytes / lab.trade_duration["median"])


if __name__ == "__main__":
    main()
