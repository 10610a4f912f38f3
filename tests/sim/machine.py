"""What the simulated nodes run on: a virtual clock, a disk that fails, and a broker that lies."""

import asyncio
import contextvars
import heapq
import itertools
import sqlite3
from concurrent.futures import Future
from functools import partial
from types import SimpleNamespace


class VirtualLoop(asyncio.BaseEventLoop):
    """Jumps to the next timer instead of waiting for it."""

    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._timers = []  # of tuples, which a heap compares much faster than handles
        self._order = itertools.count()

    def time(self):
        return self._now

    def run_in_executor(self, executor, work, *args):
        """On the loop's next turn, since a real thread would not replay."""
        future = self.create_future()

        def run():
            if not future.cancelled():
                try:
                    future.set_result(work(*args))
                except Exception as error:
                    future.set_exception(error)

        self.call_soon(run)
        return future

    def call_at(self, when, callback, *args, context=None):
        timer = asyncio.TimerHandle(when, callback, args, self, context)
        heapq.heappush(self._timers, (when, next(self._order), timer))
        return timer

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self._now + delay, callback, *args, context=context)

    def call_soon(self, callback, *args, context=None):
        self._ready.append(handle := asyncio.Handle(callback, args, self, context))
        return handle

    call_soon_threadsafe = call_soon

    def _run_once(self):
        ready, timers = self._ready, self._timers
        if not ready and not self._stopping:
            assert timers, "every task waits, and no timer is set"
            self._now = max(self._now, timers[0][0])
        while timers and timers[0][0] <= self._now:
            ready.append(heapq.heappop(timers)[2])
        for _ in range(len(ready)):
            if not (handle := ready.popleft())._cancelled:
                handle._run()

    def _write_to_self(self):
        pass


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


class SlowScribe:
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


class Relay:
    """A broker that drops, repeats, delays and partitions."""

    def __init__(self, random):
        self.random = random
        self.links = []
        self.retained = {}
        self.loss = self.repeats = self.delay = 0.0
        self.cut_off = set()  # names; they can reach only each other

    def route(self, source, topic, payload, retain):
        if retain:
            self.retained[topic] = payload
        filters = _filters(topic)
        for link in self.links:
            if link.topics.isdisjoint(filters):
                continue
            if (source in self.cut_off) == (link.name in self.cut_off):
                self.deliver(link, topic, payload)

    def deliver(self, link, topic, payload):
        draw = self.random.random
        if draw() < self.loss:
            return
        for _ in range(1 + (draw() < self.repeats)):
            # A sound broker keeps the order of presences, and searches rest on that.
            jitter = 0 if topic in self.retained else draw() * 0.01
            delay = 0.001 + jitter + self.delay * draw() ** 8
            asyncio.get_running_loop().call_later(
                delay, link.receive, topic, payload, context=link.context
            )

    def restart(self):
        self.retained.clear()
        for link in self.links:
            link.connected = False
            asyncio.get_running_loop().call_later(
                self.random.uniform(0.1, 2), link.connect, context=link.context
            )


class Link:
    def __init__(self, relay, name):
        self.relay, self.name = relay, name
        self.connected = self.dead = False
        self.topics = set()
        self.context = contextvars.copy_context()  # its node's, whoever sends to it

    async def open(self, will=None):
        self.will = will
        self.relay.links.append(self)
        self.connect()

    async def close(self):
        self.die()

    def connect(self):
        if not self.dead and not self.connected:
            self.connected = True
            self._send_retained(self.wants)
            self.on_connect()

    def die(self):
        if self in self.relay.links:
            self.relay.links.remove(self)
            if self.will:
                self.relay.route(self.name, *self.will, True)
        self.connected, self.dead = False, True

    def wants(self, topic):
        return not self.topics.isdisjoint(_filters(topic))

    def unsubscribe(self, topic):
        self.topics.discard(topic)

    async def subscribed(self):
        pass

    def subscribe(self, topic):
        if topic not in self.topics:
            self.topics.add(topic)
            if self.connected:
                self._send_retained(lambda kept: topic in _filters(kept))

    def publish(self, topic, payload, retain=False):
        if self.connected:
            self.relay.route(self.name, topic, payload, retain)

    def flush(self):
        pass

    def receive(self, topic, payload):
        if self.connected:
            self.on_message(topic, payload)

    def _send_retained(self, wanted):
        for topic, payload in self.relay.retained.items():
            if wanted(topic):
                self.relay.deliver(self, topic, payload)


def _filters(topic):
    stem = topic.rpartition("/")[0]
    return topic, stem + "/+", stem.rpartition("/")[0] + "/+/+"
