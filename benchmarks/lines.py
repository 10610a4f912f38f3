"""Downloads over slow lines, through Mosquitto: how full the line is, and how much is sent.

With a slow uplink the sharer is behind the line; with a slow downlink the buyers share it. Each
buyer fetches a file of its own, and together they are `--seconds` of what the line can carry.
"""

import argparse
import asyncio
import itertools
import multiprocessing
import os
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from kit.brokers import mosquitto
from kit.lines import slow_line
from scripnet.designer.issuance import issue
from scripnet.node import Node
from scripnet.protocol.limits import BYTES_PER_TOKEN

RATES = [0.256, 1, 10, 100]  # Mbit/s
ROUND_TRIPS = [20, 300]  # ms
BUYERS = [1, 8]


async def echo(request):
    return request


async def find(node, name):
    while not (found := await node.search(name)):
        await asyncio.sleep(0.1)
    return found[0]


async def keep_trading(sharer, other, times):
    """Small trades by the sharer, which also votes on each."""
    while True:
        await asyncio.sleep(2)
        began = time.perf_counter()
        await sharer.request("echo", b"x", peer=other.id)
        times.append(time.perf_counter() - began)


async def measure(folder, url, way, rate, round_trip, buyers, seconds):
    size = int(rate * 1e6 / 8 * seconds / buyers)
    (folder / "shared").mkdir()
    for number in range(buyers):
        (folder / f"shared/{number}.bin").write_bytes(os.urandom(size))
    witnesses = ["sharer", "w1", "w2", "w3"]
    names = witnesses + [f"b{number}" for number in range(buyers)]
    issue(
        folder / "net",
        names,
        [int(seconds), 0, 0, 0] + [-(-size // BYTES_PER_TOKEN)] * buyers,
        1000,
        witnesses=witnesses,
    )
    async with AsyncExitStack() as stack:
        shape = {way: rate * 1e6, "round_trip": round_trip / 1000}
        line = await stack.enter_async_context(slow_line(url, **shape))
        slow = names[:1] if way == "up" else names[4:]
        nodes = [Node(folder / "net/peers" / n, line.url if n in slow else url) for n in names]
        await asyncio.gather(*map(stack.enter_async_context, nodes))
        sharer, other, _, _, *clients = nodes
        other.service("echo")(echo)
        await sharer.share(folder / "shared")
        found = await asyncio.gather(*(find(c, f"{n}.bin") for n, c in enumerate(clients)))
        while not all(node._peer.keeper.check_all() for node in nodes):
            await asyncio.sleep(0.1)
        times = []
        trading = asyncio.create_task(keep_trading(sharer, other, times))
        if (way, rate) != ("up", 1):
            trading.cancel()
        began, before = time.perf_counter(), line.carried[way]
        fetches = (c.fetch(f, folder / "in") for c, f in zip(clients, found, strict=True))
        await asyncio.wait_for(asyncio.gather(*fetches), 5 * seconds + 30)
        took, sent = time.perf_counter() - began, line.carried[way] - before
        trading.cancel()
    return seconds / took, sent / (size * buyers), max(times, default=None)


def run(case):
    with tempfile.TemporaryDirectory() as folder, mosquitto() as broker:
        full, sent, trade = asyncio.run(measure(Path(folder), broker.url, *case))
    row = "{:>4} {:7g} {:8} {:6}".format(*case) + f" {full:7.0%} {sent:10.3f}"
    print(row + (f" {trade:12.2f} s" if trade else ""), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--ways", nargs="+", default=["up", "down"])
    parser.add_argument("--rates", type=float, nargs="+", default=RATES)
    parser.add_argument("--round-trips", type=int, nargs="+", default=ROUND_TRIPS)
    parser.add_argument("--buyers", type=int, nargs="+", default=BUYERS)
    options = parser.parse_args()
    print("slow  Mbit/s  trip, ms buyers  useful  sent/size  slowest trade", flush=True)
    for rate in options.rates:
        cases = itertools.product(
            options.ways, [rate], options.round_trips, options.buyers, [options.seconds]
        )
        with multiprocessing.Pool(8 if rate <= 10 else 2) as pool:  # slow cases mostly wait
            pool.map(run, cases, 1)
