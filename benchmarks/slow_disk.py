"""How long a trading node holds its host's loop when every commit takes 10 ms longer.

The host is a program with one node, which buys, sells and witnesses. It also sleeps a millisecond
at a time, and notes how much longer that took. The other three members are in another process.
"""

import asyncio
import multiprocessing
import sqlite3
import sys
import tempfile
import time
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from random import Random

from scripnet.designer.issuance import issue, peer_names
from scripnet.lab.hosts.echo import SERVICE
from scripnet.node import NoTokens, Refused
from scripnet.node.storage.database import CommitThread

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from kit.brokers import mosquitto
from kit.echo import echo_node

SYNC, TICK, SECONDS = 0.010, 0.001, 10


class Slow(sqlite3.Connection):
    def execute(self, sql, *values):
        if sql == "COMMIT":
            time.sleep(SYNC)
        return super().execute(sql, *values)


async def buy(node, trades):
    random, others = Random(1), [name for name in peer_names(4) if name != node.name]
    while True:
        with suppress(NoTokens, Refused):
            trades.append(await node.request(SERVICE, b"ping", peer=random.choice(others)))
        await asyncio.sleep(0)


async def host(homes, url, seconds):
    """The trades that these homes made as clients, and how late each sleep was."""
    sqlite3.connect = partial(sqlite3.connect, factory=Slow)
    trades, late = [], []
    async with AsyncExitStack() as stack:
        for home in homes:
            node = await stack.enter_async_context(echo_node(home, url))
            stack.callback(asyncio.create_task(buy(node, trades)).cancel)
        await asyncio.sleep(3)
        trades.clear()
        end = time.perf_counter() + seconds
        while (began := time.perf_counter()) < end:
            await asyncio.sleep(TICK)
            late.append(time.perf_counter() - began - TICK)
    return len(trades), sorted(late)


def run(homes, url, seconds, thread=True):
    if not thread:
        CommitThread.is_needed = lambda _: False
    return asyncio.run(host(homes, url, seconds))


if __name__ == "__main__":
    for label, thread in (("As shipped", True), ("Every commit on the loop", False)):
        spawn = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, mosquitto() as broker, spawn.Pool(2) as pool:
            issue(Path(folder, "net"), peer_names(4), [200] * 4, 799)
            ours, *theirs = sorted(Path(folder, "net", "peers").iterdir())
            others = pool.apply_async(run, (theirs, broker.url, SECONDS + 1))
            trades, late = pool.apply(run, ([ours], broker.url, SECONDS, thread))
            others.get()
        median, p99, worst = (1000 * late[int((len(late) - 1) * at)] for at in (0.5, 0.99, 1))
        print(
            f"{label}: it bought {trades / SECONDS:.1f} times a second. Sleeps were late by "
            f"{median:.1f} ms at the median, {p99:.1f} at the 99th percentile, {worst:.1f} at most."
        )
