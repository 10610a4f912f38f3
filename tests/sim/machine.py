"""What the simulated nodes run on: the lab's clock, a disk that fails, and a broker that lies."""

import asyncio
import importlib.util
import itertools
import sqlite3
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from types import SimpleNamespace


def _of_this_checkout(name):
    """By its path, since `scripnet` may be an earlier release."""
    file = Path(__file__).parents[2] / "lab" / "virtual" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(f"virtual_{name}", file)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


VirtualLoop = _of_this_checkout("clock").VirtualLoop
memory = _of_this_checkout("broker")


class Disk:
    """A real SQLite database. `commit` is called to do each COMMIT, and may crash or fail it."""

    def __init__(self, image, commit):
        self.db = sqlite3.connect(":memory:", isolation_level=None)
        self.db.deserialize(image)
        self.close = self.db.close
        self._commit = commit

    @property
    def in_transaction(self):
        return self.db.in_transaction

    def rows(self):
        tables = self.db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        return sum(self.db.execute(f"SELECT count(*) FROM {n}").fetchone()[0] for (n,) in tables)

    def execute(self, sql, values=()):
        return self._commit(self) if sql == "COMMIT" else self.db.execute(sql, values)


class SlowCommitThread:
    """A slow disk. A commit is made or fails at once, but the node hears of it only later."""

    def __init__(self, disk, store, random):
        self._disk, self._store, self._random = disk, store, random

    def is_needed(self):
        return True

    def note(self, seconds):
        pass

    def close(self):
        pass

    def begin(self, changes):
        made = Future()
        try:
            made.set_result(self._store(self._disk, changes))
        except sqlite3.Error as error:
            made.set_exception(error)
        later = partial(asyncio.get_running_loop().call_later, self._random.uniform(0, 0.05))
        return SimpleNamespace(result=made.result, add_done_callback=lambda it: later(it, made))


class Relay(memory.MemoryBroker):
    """Drops, repeats, delays and partitions.

    It draws for links and retained messages oldest first, so that a seed keeps its story when the
    lab's broker changes its order.
    """

    def __init__(self, random):
        super().__init__()
        self.random = random
        self.links = {}  # the open ones, with their ages
        self.kept = {}  # the retained topics, with theirs
        self.loss = self.repeats = self.delay = 0.0
        self.cut_off = set()  # names; they can reach only each other
        self._ages = itertools.count()

    def admit(self, link):
        self.links[link] = next(self._ages)

    def listeners(self, topic):
        return sorted(super().listeners(topic), key=self.links.get)

    def retained(self, *patterns):
        return sorted(super().retained(*patterns), key=lambda it: self.kept[it[0]])

    def retain(self, topic, payload):
        """Even an empty message is kept, and repeated to those who subscribe later."""
        self.kept.setdefault(topic, next(self._ages))
        super().retain(topic, payload or b"")

    def forget(self, *topics):
        for topic in topics:
            del self.kept[topic]
            super().retain(topic, None)

    def deliver(self, source, link, topic, payload):
        if source and (source.name in self.cut_off) != (link.name in self.cut_off):
            return
        draw = self.random.random
        if draw() < self.loss:
            return
        for _ in range(1 + (draw() < self.repeats)):
            # A sound broker keeps the order of presences, and searches rest on that.
            jitter = 0 if topic in self.kept else draw() * 0.01
            delay = memory.DELAY + jitter + self.delay * draw() ** 8
            asyncio.get_running_loop().call_later(
                delay, link.receive, topic, payload, context=link.context
            )

    def restart(self):
        self.forget(*self.kept)
        for link in self.links:
            link.connected = False
            asyncio.get_running_loop().call_later(
                self.random.uniform(0.1, 2), link.connect, context=link.context
            )


class MortalLink(memory.MemoryLink):
    """It can die, and the broker then publishes its will."""

    def __init__(self, relay, name):
        super().__init__(relay)
        self.relay, self.name, self.dead = relay, name, False

    async def open(self, will=None):
        self.relay.admit(self)
        await super().open(will)

    async def close(self):
        self.die()

    async def subscribed(self):
        pass

    def connect(self):
        if not self.dead and not self.connected:
            super().connect()

    def die(self):
        self.disconnect()
        self.dead = True
        if self.relay.links.pop(self, None) is not None and self.will:
            self.relay.route(self, *self.will, True)
