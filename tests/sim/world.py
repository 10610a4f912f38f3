"""One seeded life of a small network: faults and lies, then healing, then judgement."""

import asyncio
import functools
import logging
import sqlite3
from contextlib import contextmanager, suppress
from random import Random
from unittest import mock

from nacl import bindings as sodium

from scripnet.node import wallet as wallets
from scripnet.node.errors import ScripnetError
from scripnet.node.peer import Peer
from scripnet.node.shopping import Order
from scripnet.node.store import Store
from scripnet.protocol import keys
from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.documents import Grant
from scripnet.protocol.encoding import sha256
from scripnet.protocol.keys import Identity
from scripnet.protocol.messages import Request
from scripnet.protocol.sealing import Keyring
from scripnet.protocol.tokens import mint
from sim.liar import Liar
from sim.machine import Disk, Link, Relay, VirtualLoop
from sim.oracle import Oracle

# (members, witnesses in the pool, committee)
SHAPES = [(4, 4, 4), (5, 4, 4), (5, 4, 4), (5, 4, 4), (6, 5, 4), (6, 5, 5), (4, 3, 3), (7, 7, 7)]
STORM = 8.0  # seconds of faults
CALM = 60.0  # after which nothing may be pending


@functools.cache
def founded(members, pool, committee):
    designer, *identities = [Identity(bytes([i]) * 32) for i in range(members + 1)]
    cards = [Card(f"m{i}", who.key, who.seal) for i, who in enumerate(identities)]
    charter = Charter(
        designer.key, None, None, 0.5, 1.0, 30, tuple(cards[:pool]), committee, 1 << 20
    )
    network = Network(designer.sign(b"", charter))
    grants = []
    for serial, (card, identity) in enumerate(zip(cards, identities, strict=True)):
        identity.agree = functools.cache(identity.agree)
        tokens = (mint(network, designer, serial, card.key),)
        grants.append(Grant(network.charter, designer.sign(network.id, Pass(card)), tokens))
    return network, list(zip(identities, grants, strict=True))


@functools.cache
def new_wallet(grant, behind=False):
    db = sqlite3.connect(":memory:", isolation_level=None)
    db.execute("PRAGMA page_size = 1024")
    wallets.create(db, grant, behind)
    return db.serialize()


async def shout(argument):
    await asyncio.sleep(argument[0] / 1000)
    return argument.upper()


class Member:
    def __init__(self, world, identity, grant):
        self.world, self.identity, self.grant = world, identity, grant
        self.name, self.key = grant.member.card.name, identity.key
        self.image = new_wallet(grant)
        self.peer = self.disk = None
        self.jobs = []

    def keyring(self):
        return Keyring(self.world.network, self.identity, self.grant.member)

    async def start(self):
        if self.peer is None:
            self.disk = Disk(self.image, self.commit)
            wallet = wallets.Wallet(Store(self.disk, self.name))
            link = Link(self.world.relay, self.name)
            self.peer = Peer(self.keyring(), wallet, link, self.world.random, {"shout": shout})
            if self.key not in self.world.liars:
                self.world.oracle.committed(self, wallet)
            await self.peer.start()

    def crash(self, downtime=None):
        """What is not in `image` is lost. The old peer winds down with no link and its own disk."""
        if self.peer:
            peer, self.peer, self.disk = self.peer, None, None
            peer.link.die()
            for job in self.jobs:
                job.cancel()
            self.jobs = []
            self.world.spawn(peer.stop())
        if downtime is not None:
            self.world.timers.append(
                asyncio.get_running_loop().call_later(
                    downtime, lambda: self.world.spawn(self.start())
                )
            )

    def commit(self, disk):
        world, draw = self.world, self.world.random.random
        watched = disk is self.disk and self.key not in world.liars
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

    async def buy(self, server, timeout):
        argument = self.world.random.randbytes(8)
        subject = Request(b"", None, "shout", 8, sha256(argument), b"").subject(
            self.world.network.id
        )
        self.world.oracle.expected[subject] = argument.upper()
        peer = self.peer
        result = await peer.client.request(
            Order("shout", argument, server and server.key.hex()), timeout
        )
        if peer is self.peer:
            self.world.oracle.delivered.add(result)

    async def try_to_buy(self, server, timeout):
        with suppress(ScripnetError):
            await self.buy(server, timeout)

    async def collect(self):
        for waiting in self.peer.client.uncollected():
            with suppress(ScripnetError):
                result = await self.peer.client.collect(bytes.fromhex(waiting.id), 1)
                self.world.oracle.delivered.add(result)


class World:
    def __init__(self, seed):
        self.random = random = Random(seed)
        self.network, founders = founded(*random.choice(SHAPES))
        self.relay, self.oracle = Relay(random), Oracle(self)
        self.members = [Member(self, *founder) for founder in founders]
        self.minted = [token for member in self.members for token in member.grant.tokens]
        witnesses = [m for m in self.members if m.key in self.network.witnesses]
        liars = random.sample(witnesses, self.network.faulty) if random.random() < 0.75 else []
        liars += [m for m in self.members if m not in witnesses and random.random() < 0.3]
        self.liars = {member.key: member for member in liars}
        self.honest = [member for member in self.members if member not in liars]
        self.disk_faults = 0.0
        self.signed_twice = set()  # serials
        self.timers, self.tasks = [], []

    def spawn(self, work):
        self.tasks.append(task := asyncio.create_task(work))
        return task

    async def live(self):
        for member in self.members:
            await member.start()
        tricks = [self.spawn(Liar(self, liar.peer).cheat()) for liar in self.liars.values()]
        await self.storm()
        for trick in tricks:
            trick.cancel()
        await self.heal()
        if self.random.random() < 0.5:
            await self.lose_a_disk()
        await self.spend_everything()
        for member in self.members:
            member.crash()
        for task in self.tasks:
            with suppress(asyncio.CancelledError):
                await task

    async def storm(self):
        random, relay, loop = self.random, self.relay, asyncio.get_running_loop()
        relay.loss, relay.repeats = random.choice([0, 0.05, 0.2]), random.choice([0, 0.1])
        relay.delay = random.choice([0, 0.3, 3])
        self.disk_faults = random.choice([0, 0.03, 0.15])
        while loop.time() < STORM:
            await asyncio.sleep(random.expovariate(5))
            member, draw = random.choice(self.honest), random.random()
            if draw < 0.05:
                member.crash(random.uniform(0, 3))
            elif draw < 0.12:
                relay.cut_off = {m.name for m in random.sample(self.members, random.randrange(3))}
            elif draw < 0.13:
                relay.restart()
            elif draw < 0.16 and member.jobs:
                member.jobs.pop().cancel()
            elif member.peer:
                server = random.choice([None, *(m for m in self.members if m is not member)])
                member.jobs.append(
                    self.spawn(member.try_to_buy(server, random.choice([0.3, 1, 5])))
                )
            self.oracle.raise_faults()

    async def heal(self):
        relay = self.relay
        relay.loss = relay.repeats = relay.delay = self.disk_faults = 0
        relay.cut_off = set()
        for timer in self.timers:
            timer.cancel()
        await asyncio.sleep(0.001)
        # One server stays away until its clients have their results.
        away = [m for m in self.honest if m.key not in self.network.witnesses][:1]
        present = [member for member in self.honest if member not in away]
        for member in away:
            member.crash()
        for member in present:
            await member.start()
        await asyncio.sleep(CALM)
        for member in present:
            await member.collect()
        self.oracle.judge_clients(present)
        for member in away:
            await member.start()
            await asyncio.sleep(CALM)
            await member.collect()
        self.oracle.judge_clients(away)
        if any(len(member.peer.wallet.frauds) for member in self.honest):
            await asyncio.sleep(250)
        await asyncio.sleep(2)
        self.judge()

    async def lose_a_disk(self):
        """Within what restoring promises: a lost witness is one of the f, and a token whose
        payer signed twice may have had no other copy."""
        room = len(self.liars.keys() & self.network.witnesses) < self.network.faulty
        candidates = [
            member
            for member in self.honest
            if (room or member.key not in self.network.witnesses)
            and not self.signed_twice & member.peer.wallet.tokens.keys()
        ]
        if not candidates:
            return
        member = self.random.choice(candidates)
        member.crash()
        member.image = new_wallet(member.grant, behind=True)
        await member.start()
        await asyncio.sleep(CALM)
        self.oracle.judge_tokens()
        self.oracle.raise_faults()

    async def spend_everything(self):
        sink, *others = self.honest
        for member, server in [(sink, others[0]), *((other, sink) for other in others)]:
            for _ in range(member.peer.purse.holding):
                try:
                    await member.buy(server, CALM)
                except ScripnetError as error:
                    self.oracle.require(False, 2, f"{member.name} cannot spend: {error}")
        await asyncio.sleep(2)
        self.oracle.judge_servers()
        self.oracle.judge_tokens()
        self.oracle.raise_faults()

    def judge(self):
        self.oracle.judge_servers()
        self.oracle.judge_tokens()
        self.oracle.judge_cheats()
        self.oracle.raise_faults()


@contextmanager
def remembered_signatures():
    """Real Ed25519, but a signature made in this process is not verified again."""
    made = set()

    def sign(message, secret):
        signed = sodium.crypto_sign(message, secret)
        made.add((signed, secret[32:]))
        return signed

    def verify(signed, key):
        if (signed, key) not in made:
            sodium.crypto_sign_open(signed, key)
            made.add((signed, key))

    quick = mock.Mock(wraps=sodium, crypto_sign=functools.cache(sign), crypto_sign_open=verify)
    with mock.patch.object(keys, "sodium", quick):
        yield


def run(seed):
    """Live one seed. Raises Violation if a guarantee fails or node code raises unexpectedly."""
    world = World(seed)
    loop, log, handler = (
        VirtualLoop(),
        logging.getLogger("scripnet"),
        logging.Handler(logging.ERROR),
    )
    handler.emit = lambda record: world.oracle.faults.append(handler.format(record))
    loop.set_exception_handler(
        lambda _, context: log.error(context["message"], exc_info=context.get("exception"))
    )
    with (
        remembered_signatures(),
        mock.patch.multiple(log, handlers=[handler], propagate=False),
        asyncio.Runner(loop_factory=lambda: loop) as runner,
    ):
        runner.run(world.live())
        world.oracle.raise_faults()
    return world
