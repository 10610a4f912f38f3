"""A member, with a real home and a real node. It follows renewals by the product's own code."""

import asyncio
import contextvars
import shutil
from contextlib import suppress

from scripnet.node import Node
from scripnet.node.errors import BrokerError
from scripnet.node.membership.join import keygen
from scripnet.node.membership.restore import restore
from scripnet.protocol import documents
from scripnet.protocol.cards import card_text
from scripnet.protocol.errors import ScripnetError
from sim.renewal.broker import MACHINE, URL, Machine

RESTORING = 150.0  # seconds that `restore` is given


class Person:
    lies = ()

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.home = self.key = self.card = None
        self.node = self.peer = self.machine = None  # `node` only once it has started
        self.networks = []  # the ids of those that this key's node has been in
        self._life = self._context = None
        self._jobs = []
        self.is_lost = False  # its home is gone, and it waits for a new key
        self.is_away = False  # it stays off until all renewals are over
        self.must_restore = False  # its wallet is gone, and it still has its key and its pass

    def make_key(self):
        """A new home, which is not used until `join`."""
        home = self.world.folder / f"{self.name}-{len(self.world.owners)}"
        keys = keygen(home)[0]
        self.world.owners[keys.key] = self
        self.card = card_text(keys)
        self._new = home, keys.key
        return keys

    def join(self):
        """Put the designer's pass file in the new home."""
        self.switch_off()
        (self.home, self.key), self.card, self.networks = self._new, None, []
        self.is_lost = False
        handed = self.world.net / documents.PASSES / f"{self.name}.pass"
        shutil.copyfile(handed, self.home / documents.PASS_FILE)

    @property
    def is_on(self):
        return self.machine is not None

    def is_in(self, network):
        return self.node is not None and self.networks[-1] == network.id

    def switch_on(self):
        if not self.is_on:
            self.machine, self._context = Machine(self.name), contextvars.copy_context()
            self._context.run(MACHINE.set, self.machine)
            self._life = self.begin(self._live(self._life))

    def switch_off(self):
        """As by a power cut: the node says no goodbye and writes no more."""
        if self.is_on:
            self.machine.kill()
            if self.peer:
                self.fill_disk(True)
            for job in self._jobs:
                job.cancel()
            self.node = self.peer = self.machine = None
            self._jobs = []

    def lose_wallet(self):
        """It runs `restore` when it is next switched on."""
        self.switch_off()
        self.must_restore, self.networks = True, []

    def fill_disk(self, full):
        self.machine.disk_is_full = full
        self.peer.wallet.database.db.execute(f"PRAGMA query_only = {int(full)}")

    def free_disk(self):
        if self.peer and self.machine.disk_is_full:
            self.fill_disk(False)

    def begin(self, work):
        """Work that ends with a power cut."""
        self._jobs.append(job := self.world.spawn(work, self._context.copy()))
        return job

    async def buy(self, server, timeout):
        """Whether it got a result."""
        argument = self.world.random.randbytes(4).hex().encode()
        with suppress(ScripnetError):
            node = self.node
            result = node and await node.request("shout", argument, peer=server, timeout=timeout)
            assert result in (None, argument.upper())
            return result is not None
        return False

    async def finish_buying(self):
        await asyncio.gather(*(it for it in self._jobs if it is not self._life))

    def on_peer(self, peer):
        """At each start, and after each move to a successor."""
        self.peer = peer
        if (network := peer.post.network).id not in self.networks:
            if self.networks:
                self.world.oracle.judge_arrival(self, network, len(peer.wallet.tokens))
            self.networks.append(network.id)

    async def _live(self, last_life):
        if last_life:
            await asyncio.wait([last_life])
        if self.must_restore:
            for file in self.home.glob("wallet.db*"):
                file.unlink()
            await restore(self.home, URL, RESTORING)
            self.must_restore = False
        while True:
            with suppress(BrokerError):  # a service manager starts it again
                async with _Node(self) as self.node:
                    await asyncio.Future()
            self.peer = None


class _Node(Node):
    def __init__(self, person):
        super().__init__(person.home, URL)
        self._person, self._machine = person, person.machine
        self.service("shout")(_shout)

    def _make_peer(self, wallet):
        peer = super()._make_peer(wallet)
        if not self._machine.is_dead:
            self._person.on_peer(peer)
        return peer


async def _shout(argument):
    return argument.upper()
