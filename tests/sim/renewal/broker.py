"""A broker that can also stall, be out of reach, and lose what it has retained."""

import asyncio
from contextvars import ContextVar

from scripnet.node.errors import BrokerError
from sim.machine import MortalLink, Relay

URL = "mqtt://127.0.0.1:1"  # never dialled: `Connection` stands in for every link
MACHINE = ContextVar("the Machine whose program is running")
ROUND_TRIP = 0.02


class Broker(Relay):
    def __init__(self, random, on_publish):
        super().__init__(random)
        self.is_down = False
        self._on_publish = on_publish
        self._held = None  # what was published during a stall
        self._ending = None

    def route(self, source, topic, payload, retain):
        if self._held is not None:
            self._held.append((source, topic, payload, retain))
            return
        self._on_publish(source.name, topic, payload)
        super().route(source, topic, payload, retain)
        if retain and not payload:
            self.forget(topic)

    def stall(self, seconds):
        self.recover()
        self._held = []
        self._ending = asyncio.get_running_loop().call_later(seconds, self.recover)

    def go_down(self, seconds):
        self.recover()
        self.is_down = True
        for link in self.links:
            link.connected = False
        self._ending = asyncio.get_running_loop().call_later(seconds, self.recover)

    def recover(self):
        if self._ending:
            self._ending.cancel()
        held, self._held, self._ending = self._held or (), None, None
        for message in held:
            self.route(*message)
        if self.is_down:
            self.is_down = False
            for link in self.links:
                wait = self.random.uniform(0.1, 1)
                asyncio.get_running_loop().call_later(wait, link.connect, context=link.context)


class Connection(MortalLink):
    """Stands in for `MqttLink`, wherever the product makes one."""

    def __init__(self, broker):
        self.machine = MACHINE.get()
        super().__init__(broker, self.machine.name)

    async def open(self, will=None):
        if self.relay.is_down or self.machine.is_dead:
            await asyncio.sleep(1)
            raise BrokerError("cannot reach the broker")
        self.machine.links.append(self)
        await super().open(will)
        await self.subscribed()

    async def subscribed(self):
        await asyncio.sleep(ROUND_TRIP)

    async def close(self):
        self.will = None
        self.die()

    def connect(self):
        if not self.relay.is_down:
            super().connect()


class Machine:
    """One run of one program. Once it is killed, nothing more gets out of it."""

    def __init__(self, name):
        self.name, self.links, self.is_dead = name, [], False
        self.disk_is_full = False

    def kill(self):
        self.is_dead = True
        for link in self.links:
            link.die()
