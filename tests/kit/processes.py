"""Nodes in processes of their own, forked from one that has imported scripnet already.

Each node appends what it does to a journal beside the network, a line an event, and logs to a file.
"""

import asyncio
import itertools
import json
import logging
import os
import random
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from scripnet.node import BrokerError, Node, NoTokens, Pending, Refused, UnknownService, Unreachable

MARK = b"mark"


class Processes:
    def __init__(self, folder, url, forker):
        self.folder, self.url, self._forker = folder, url, forker
        self.pids = {}
        self._starts = itertools.count()
        self._events, self._read = {}, 0
        (folder / "journal").touch()

    def start(self, home, buying=False):
        self.pids[home] = self._tell(
            str(self.folder), str(home), self.url, buying, next(self._starts)
        )

    def kill(self, home):
        status = self._tell(self.pids.pop(home))
        assert status == -signal.SIGKILL, f"{home.name} had died by itself:\n{self.log()}"

    def stop_buying(self):
        (self.folder / "enough").touch()

    def events(self, kind):
        with (self.folder / "journal").open("rb") as journal:
            journal.seek(self._read)
            for line in journal:
                if not line.endswith(b"\n"):
                    break
                self._read += len(line)
                name, _, detail = line.decode().strip().partition(" ")
                self._events.setdefault(name, []).append(detail)
        return list(self._events.get(kind, ()))

    def log(self):
        return (self.folder / "log").read_text()

    def _tell(self, *order):
        print(json.dumps(order), file=self._forker.stdin, flush=True)
        return int(self._forker.stdout.readline())


@contextmanager
def processes(folder, url):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        (folder / "log").open("a") as log,
        subprocess.Popen([sys.executable, "-P", __file__], stderr=log, **pipes) as forker,
    ):
        yield Processes(folder, url, forker)


async def live(folder, home, url, buying, seed):
    journal = os.open(Path(folder, "journal"), os.O_WRONLY | os.O_APPEND)
    node = Node(home, broker=url)

    def note(kind, detail):
        os.write(journal, f"{kind} {detail}\n".encode())

    @node.service("shout")
    async def shout(request):
        note("served", request.decode())
        return request.upper()

    while True:
        with suppress(BrokerError):
            async with node:
                count_messages(node._peer.link, note)
                note("ready", node.name)
                if buying:
                    await buy(node, Path(folder, "enough"), seed, note)
                note("idle", os.getpid())
                while True:
                    await collect(node, note)
                    await asyncio.sleep(0.05)
        await asyncio.sleep(0.02)


def count_messages(link, note):
    """On hearing MARK, note how many messages have come on each kind of topic."""
    receive, counts = link.on_message, {}

    def on_message(topic, payload):
        if payload == MARK:
            note("received", json.dumps(counts))
        else:
            kind = topic.split("/")[2]
            counts[kind] = counts.get(kind, 0) + 1
            receive(topic, payload)

    link.on_message = on_message


async def buy(node, enough, seed, note):
    rng = random.Random(seed)
    for number in itertools.count():
        if enough.exists():
            return
        await collect(node, note)
        with suppress(NoTokens, Pending, Refused, UnknownService, Unreachable):
            note(
                "bought",
                (await node.request("shout", b"n%d.%d" % (seed, number), timeout=0.5)).decode(),
            )
        await asyncio.sleep(rng.uniform(0, 0.01))


async def collect(node, note):
    for purchase in node.uncollected():
        if purchase.ready:
            note("collected", (await node.collect(purchase.id)).decode())


def fork_on_request():
    """Ends its children when its input closes, so none outlives the test."""
    children = set()

    def kill(pid):
        children.remove(pid)
        os.kill(pid, signal.SIGKILL)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    logging.basicConfig(format="%(levelname)s %(message)s")
    try:
        for order in map(json.loads, sys.stdin):
            if len(order) == 1:
                print(kill(*order), flush=True)
            elif pid := os.fork():
                children.add(pid)
                print(pid, flush=True)
            else:
                try:
                    asyncio.run(live(*order))
                except BaseException:
                    logging.exception("the node died")
                finally:
                    os._exit(1)
    finally:
        for pid in list(children):
            kill(pid)


if __name__ == "__main__":
    fork_on_request()
