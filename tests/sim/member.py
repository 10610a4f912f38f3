"""One member's machine: it runs the real node, crashes, and may lose its disk."""

import asyncio
import functools
import sqlite3
from contextlib import suppress

from scripnet.protocol.encoding import sha256
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.limits import FRAME
from scripnet.protocol.messages import subject
from sim import adapter
from sim.forger import ACTING
from sim.machine import Disk, MortalLink


@functools.cache
def new_wallet(grant, behind=False):
    db = sqlite3.connect(":memory:", isolation_level=None)
    db.execute("PRAGMA page_size = 1024")
    adapter.wallets.create(db, grant, behind)
    return db.serialize()


async def shout(argument):
    await asyncio.sleep(sum(argument[:1]) / 1000)
    return argument[:8].upper()


class Member:
    def __init__(self, world, identity, grant):
        self.world, self.identity, self.grant = world, identity, grant
        self.name, self.key = grant.member.card.name, identity.key
        self.image = new_wallet(grant)
        self.peer = self.disk = self.files = self.forger = None
        self.shared = None  # a folder
        self.switched_off = False
        self.jobs = []

    def keyring(self):
        return Keyring(self.world.network, self.identity, self.grant.member)

    async def start(self):
        if self.peer or self.switched_off:
            return
        world, acting = self.world, ACTING.set(self.forger)
        self.disk = Disk(self.image, self.commit)
        wallet = adapter.wallets.Wallet(adapter.database(self.disk, self.name, world.slow_disks))
        keyring = self.forger.keyring if self.forger else self.keyring()
        link = MortalLink(world.relay, self.name)
        self.peer = peer = adapter.Peer(keyring, wallet, link, world.random, {"shout": shout})
        peer.server.strategy = lambda demand: world.strategy(demand)
        if self.forger:
            self.forger.take_over(peer)
        else:
            world.oracle.committed(self, wallet)
        if world.roads:
            world.roads.open(self)
        if world.folder:
            (home := world.folder / self.name).mkdir(exist_ok=True)
            self.files = adapter.Files(peer, home)
        await peer.start()
        if self.shared:
            peer.tasks.spawn(_share(self.files, self.shared))
        ACTING.reset(acting)

    def begin(self, work):
        """Work that ends with a crash, and whose honest failure is of no interest."""

        def finished(job):
            if not job.cancelled() and not isinstance(job.exception(), ScripnetError | None):
                job.result()

        job = asyncio.create_task(work, context=self.peer.link.context.copy())
        job.add_done_callback(finished, context=self.peer.link.context)
        self.jobs.append(job)
        return job

    def crash(self, downtime=None):
        """What is not in `image` is lost. The old peer winds down with no link and its own disk."""
        if self.peer:
            peer, self.peer, self.disk = self.peer, None, None
            peer.link.die()
            for job in self.jobs:
                job.cancel()
            self.jobs = []
            self.world.spawn(_stop(peer, self.files))
        if downtime is not None:
            self.world.timers.append(
                asyncio.get_running_loop().call_later(
                    downtime, lambda: self.world.spawn(self.start())
                )
            )

    def commit(self, disk):
        world, draw = self.world, self.world.random.random
        watched = disk is self.disk and not self.forger
        if watched and draw() < world.disk_faults:
            if draw() < 0.3:
                raise sqlite3.OperationalError("database or disk is full")
            self.crash(draw())
        disk.db.execute("COMMIT")
        if watched and disk is self.disk:
            self.image = disk.db.serialize()
            world.oracle.committed(self, self.peer.wallet)
            if draw() < world.disk_faults / 2:
                self.crash(draw())

    async def restore(self, timeout):
        """Lose the wallet, run `restore`, and start again however that ends."""
        self.world.oracle.lost(self)
        self.crash()
        self.image = new_wallet(self.grant, behind=True)
        await self.start()
        await asyncio.wait([self.begin(adapter.restore(self.peer, timeout))])
        self.crash()
        await self.start()

    async def buy(self, server, timeout):
        world, peer = self.world, self.peer
        argument = world.random.randbytes(8) + bytes(FRAME * (world.random.random() < 0.02))
        request = subject(peer.post.network.id, "shout", sha256(argument))
        world.oracle.expected[request] = argument[:8].upper()
        order = adapter.Order("shout", argument, server and server.key.hex())
        if world.roads:
            order.via = world.roads.choose()
        result = await peer.client.request(order, timeout)
        if peer is self.peer:
            world.oracle.delivered[request] = result

    async def collect(self):
        for waiting in self.peer.client.uncollected():
            if waiting.ready:
                key = bytes.fromhex(waiting.id)
                request = self.peer.wallet.purchases.get(key).offer.request
                with suppress(ScripnetError):
                    self.world.oracle.delivered[request] = await self.peer.client.collect(key, 1)


async def _share(files, folder):
    with suppress(ScripnetError):  # the node stopped first
        await files.share(folder, lambda _: None)


async def _stop(peer, files):
    if files:
        await files.close()
    await peer.stop()
