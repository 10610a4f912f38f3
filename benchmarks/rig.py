"""Real nodes in worker processes, trading freely through Mosquitto, with their work counted."""

import asyncio
import itertools
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack, ExitStack, contextmanager
from pathlib import Path
from random import Random

import psutil
from nacl import bindings as sodium

from scripnet.designer.issuance import issue, peer_names
from scripnet.lab.hosts.echo import SERVICE
from scripnet.node import NoTokens, Refused, tasks
from scripnet.node.storage import database
from scripnet.node.storage.home import Home
from scripnet.node.transport.link import MqttLink

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from kit.brokers import mosquitto
from kit.echo import echo_node

SUPPLY, THRESHOLD = 40, 79  # few requests are turned away, and those count as no trade
HEADER = 5  # bytes that MQTT adds to a topic and a payload


def count_calls(counts):
    def count(owner, name, key):
        original = getattr(owner, name)

        def counted(first, second):
            counts[key] += 1
            return original(first, second)

        setattr(owner, name, counted)

    def published(link, topic, payload, retain=False):
        counts["messages"] += 1
        counts["bytes"] += len(topic) + len(payload) + HEADER
        publish(link, topic, payload, retain)

    count(sodium, "crypto_sign_open", "verifications")
    count(sodium, "crypto_sign", "signatures")
    count(database, "store", "commits")
    publish, MqttLink.publish = MqttLink.publish, published


async def trade(clients, ids, trades, in_flight, random):
    """The time that each trade took."""
    times, left = [], [trades]

    async def keep_asking():
        while left[0] > 0:
            client, server = random.choice(clients), random.choice(ids)
            if server != client.id:
                left[0] -= 1
                began = time.perf_counter()
                try:
                    assert await client.request(SERVICE, b"ping", peer=server) == b"ping"
                    times.append(time.perf_counter() - began)
                except (NoTokens, Refused):
                    left[0] += 1
                    if not any(each.holding for each in clients):
                        return  # the other workers may have stopped buying
                    await asyncio.sleep(0.01)

    await asyncio.gather(*(keep_asking() for _ in range(in_flight)))
    return times


async def host(homes, url, ids, pipe, seed):
    counts, random = Counter(), Random(seed)
    count_calls(counts)
    async with AsyncExitStack() as stack:
        nodes = [await stack.enter_async_context(echo_node(home, url)) for home in homes]
        clients = [node for node in nodes if node.id in ids]
        pipe.send(None)
        while order := await asyncio.to_thread(pipe.recv):
            if order == "counts":
                pipe.send(counts)
            else:
                pipe.send(await trade(clients, ids, *order[1:], random))


def work(*arguments):
    tasks.run(host(*arguments))


class Rig:
    def __init__(self, homes, broker, workers, pipes, trading):
        self.homes, self.broker = homes, broker
        self.workers = [psutil.Process(worker.pid) for worker in workers]
        self._pipes, self._trading = pipes, [pipes[index] for index in trading]

    def run(self, trades, in_flight):
        """Figures for `trades` trades, of which `in_flight` are under way at any time."""
        counts, cpu, began = self._counts(), self._cpu(), time.perf_counter()
        times = sorted(self._alone(trades) if in_flight == 1 else self._together(trades, in_flight))
        seconds = time.perf_counter() - began
        spent = [
            (after - before) / len(times) for before, after in zip(cpu, self._cpu(), strict=True)
        ]
        return {
            "rate": len(times) / seconds,
            "median": times[len(times) // 2],
            "p99": times[len(times) * 99 // 100],
            "cpu": sum(spent),
            "cpu by process": spent,  # the workers, then the broker
            **{key: value / len(times) for key, value in (self._counts() - counts).items()},
        }

    def _alone(self, trades):
        for pipe in itertools.islice(itertools.cycle(self._trading), trades // 10):
            pipe.send(("trade", 10, 1))
            yield from pipe.recv()

    def _together(self, trades, in_flight):
        share = trades // len(self._trading), in_flight // len(self._trading)
        for pipe in self._trading:
            pipe.send(("trade", *share))
        return [each for pipe in self._trading for each in pipe.recv()]

    def _counts(self):
        for pipe in self._pipes:
            pipe.send("counts")
        return sum((pipe.recv() for pipe in self._pipes), Counter())

    def _cpu(self):
        everyone = [*self.workers, psutil.Process(self.broker.process.pid)]
        return [sum(each.cpu_times()[:2]) for each in everyone]


@contextmanager
def rig(traders, bystanders=0, workers=2):
    """With `bystanders`, those alone witness, and have the last worker to themselves."""
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, mosquitto() as broker, ExitStack() as stack:
        names = peer_names(traders + bystanders)
        holdings = [SUPPLY] * traders + [0] * bystanders
        issue(Path(folder, "net"), names, holdings, THRESHOLD, witnesses=names[traders:] or None)
        homes = [Path(folder, "net", "peers", name) for name in names]
        ids = [Home(home).card.key.hex() for home in homes[:traders]]
        shares = [homes[first:traders:workers] for first in range(workers)]
        processes, pipes = [], []
        for seed, share in enumerate(filter(None, [*shares, homes[traders:]])):
            ours, theirs = spawn.Pipe()
            worker = spawn.Process(target=work, args=(share, broker.url, ids, theirs, seed))
            worker.start()
            theirs.close()
            stack.callback(worker.join)
            stack.callback(worker.kill)
            processes.append(worker)
            pipes.append(ours)
        for pipe in pipes:
            pipe.recv()
        ready = Rig(homes, broker, processes, pipes, range(workers))
        ready.run(1000, 16)  # first contacts and first hops cost otherwise
        yield ready
