"""One seeded life of a small network: faults and lies, then healing, then judgement."""

import asyncio
import functools
import gc
import logging
import tempfile
import traceback
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from random import Random
from types import SimpleNamespace
from unittest import mock

from nacl import bindings as sodium

from scripnet.protocol import keys
from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.documents import Grant
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.limits import FRAME
from scripnet.protocol.tokens import mint
from sim import adapter, market, pieces
from sim.forger import ACTING, Forger, bent_primitives
from sim.liar import Liar
from sim.machine import Relay, VirtualLoop
from sim.member import Member
from sim.oracle import Oracle
from sim.roads import Roads

# (members, witnesses in the pool, committee)
SHAPES = [(4, 4, 4)] * 3 + [(5, 4, 4)] * 5 + [(6, 5, 4), (6, 5, 5), (4, 3, 3), (7, 7, 7)]
STORM = 6.0  # seconds of faults
CALM = 60.0  # after which nothing may be pending
REMINDED = 250.0  # by when a proof has been published again


@functools.cache
def founded(members, pool, committee):
    designer, *identities = [Identity(bytes([i]) * 32) for i in range(members + 1)]
    cards = [Card(f"m{i}", who.key, who.seal) for i, who in enumerate(identities)]
    piece = FRAME + 64 if pool == 5 else 64  # two frames, or one
    charter = Charter(designer.key, None, None, 0.5, 1.0, 30, tuple(cards[:pool]), committee, piece)
    network = Network(designer.sign(b"", charter))
    grants = []
    for serial, (card, identity) in enumerate(zip(cards, identities, strict=True)):
        identity.agree = functools.cache(identity.agree)
        network.committee(serial)  # now, or a liar with a bent hash might be first to draw it
        tokens = (mint(network, designer, serial, card.key),)
        grants.append(Grant(network.charter, designer.sign(network.id, Pass(card)), tokens))
    return network, list(zip(identities, grants, strict=True))


class World:
    def __init__(self, seed, plan):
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
        self.slow_disks = Random(seed) if seed % 3 == 2 else None
        for liar in liars:
            liar.forger = Forger(self, liar)
        self.strategy = adapter.threshold_strategy
        roads, self.piece_random = Random(f"{seed} roads"), Random(f"{seed} pieces")
        self.plan = {
            "trade": random.random() < 0.3,
            "files": random.choices([None, "before", "through"], [8, 1, 1])[0],  # the storm
            "loss": random.choices([None, "during", "after"], [5, 4, 1])[0],
            "carriers": adapter.HAS_CARRIERS and roads.random() < 0.5,
            "pieces": adapter.HAS_CARRIERS and self.piece_random.random() < 0.2,
            **plan,
        }
        self.roads = Roads(self, roads) if self.plan["carriers"] else None
        self.needs_folder = bool(self.plan["files"] or self.plan["pieces"])
        self.folder = self.errand = None
        self.cheats, self.timers, self.tasks = [], [], []
        self.stormy = False
        self.forgetful = False  # a witness has lost its votes

    def spawn(self, work):
        self.tasks.append(task := asyncio.create_task(work))
        return task

    def story(self):
        """What a reader of a failure wants to know first."""
        lies = {
            liar.member.name: [
                *(trick.__name__ for trick in liar.tricks),
                *(f"{kind} {place}" for kind, place in liar.forger.told),
            ]
            for liar in self.cheats
        }
        return f"{len(self.members)} members, plan {self.plan}, lies {lies}"

    async def live(self):
        if self.plan["files"]:
            self.errand = market.Errand(self)
        for member in self.members:
            await member.start()
        try:
            await self.go_through_the_plan()
        finally:
            for timer in self.timers:
                timer.cancel()
            self.disk_faults = 0
            for member in self.members:
                member.switched_off = True
                member.crash()
        for task in self.tasks:
            with suppress(asyncio.CancelledError):
                await task

    async def go_through_the_plan(self):
        if self.plan["pieces"]:
            await pieces.play(self)
        self.cheats = [Liar(self, member) for member in self.liars.values()]
        for liar in self.cheats:
            liar.start()
        if self.plan["trade"]:
            await market.trade(self)
        if self.plan["files"] == "before":
            await self.errand.finish()
        async with asyncio.TaskGroup() as group:
            if self.plan["loss"] == "during":
                group.create_task(self.lose_a_disk(self.random.uniform(1, STORM / 2)))
            storm = self.spawn(self.storm())
            await asyncio.wait([storm])
        storm.result()
        for liar in self.cheats:
            liar.rest()
        await self.heal()
        if self.plan["loss"] == "after":
            await self.lose_a_disk(0)
            await self.heal()
        if self.plan["files"] == "through":
            self.errand.sharer.crash(0.1)  # the storm may have taken its presence, a mere hint
            await self.errand.finish()
            await self.oracle.eventually(self.judge, CALM + REMINDED)
        await self.spend_everything()

    async def storm(self):
        random, relay, loop = self.random, self.relay, asyncio.get_running_loop()
        relay.loss, relay.repeats = random.choice([0, 0.05, 0.2]), random.choice([0, 0.1])
        relay.delay = random.choice([0, 0.3, 3])
        self.disk_faults = self.plan.get("disk_faults", random.choice([0, 0.03, 0.15]))
        pace = random.choice([1, 6, 6])  # among few trades, what a liar has set up stays in place
        end, self.stormy = loop.time() + STORM, True
        while loop.time() < end:
            await asyncio.sleep(random.expovariate(pace))
            member, draw = random.choice(self.honest), random.random()
            if draw < 0.05:
                member.crash(random.uniform(0, 3))
            elif draw < 0.12:
                relay.cut_off = {m.name for m in random.sample(self.members, random.randrange(3))}
            elif draw < 0.13:
                relay.restart()
            elif draw < 0.16 and member.jobs:
                member.jobs.pop().cancel()
            elif member.peer and self.errand and member is self.errand.buyer and draw < 0.5:
                member.begin(self.errand.fetch(member, 3))
            elif member.peer:
                server = random.choice([None, *(m for m in self.members if m is not member)])
                member.begin(member.buy(server, random.choice([0.3, 1, 5])))
            self.oracle.raise_faults()
            for member in self.honest:
                if member.peer:
                    self.oracle.judge_load(member)

    async def heal(self):
        relay = self.relay
        relay.loss = relay.repeats = relay.delay = self.disk_faults = 0
        relay.cut_off, self.stormy = set(), False
        for timer in self.timers:
            timer.cancel()
        # Nothing is promised to move while one witness must abstain and another will not vote.
        for liar in self.cheats if self.forgetful else ():
            liar.bear_witness()
        await asyncio.sleep(0.001)
        # One server stays away until its clients have their results.
        away = [m for m in self.honest if m.key not in self.network.witnesses][:1]
        present = [member for member in self.honest if member not in away]
        for member in away:
            member.crash()
        for member in present:
            await member.start()
        await asyncio.gather(*(job for m in present for job in m.jobs), return_exceptions=True)
        await self.oracle.eventually(functools.partial(self.judge_clients, present), CALM)
        for member in away:
            await member.start()
        await self.oracle.eventually(self.judge, CALM)
        await self.oracle.eventually(self.judge_cheats, REMINDED)

    async def lose_a_disk(self, wait):
        """Restore a member, perhaps while other witnesses are off.

        A witness only among at most f liars in all, and nobody whose own transfer still lacks its
        votes: it might sign a second one, and so be a liar itself.
        """
        random, witnesses = self.random, self.network.witnesses
        await asyncio.sleep(wait)
        candidates = [
            member
            for member in self.honest
            if member.peer
            and (len(self.liars) <= self.network.faulty or member.key not in witnesses)
            and all(p.paid or not p.offer for _, p in member.peer.wallet.purchases.items())
        ]
        if not candidates:
            return
        member = random.choice(candidates)
        self.forgetful = member.key in witnesses
        fellows = [m for m in self.honest if m is not member and m.key in witnesses]
        off = random.sample(fellows, random.choice([0, 1, 1, 1, 2]))
        for fellow in off:
            fellow.switched_off = True
            fellow.crash()
        await member.restore(6)
        await asyncio.sleep(random.uniform(0, 10))
        for fellow in off:
            fellow.switched_off = False
            await fellow.start()

    async def spend_everything(self):
        sink, *others = self.honest
        for member, server in [(sink, others[0]), *((other, sink) for other in others)]:
            for _ in range(len(member.peer.wallet.tokens)):
                try:
                    await member.buy(server, CALM)
                except ScripnetError as error:
                    self.oracle.fail("guarantee 2", f"{member.name} cannot spend: {error}")
        await self.oracle.eventually(self.judge, 2)

    async def judge_clients(self, clients):
        for member in clients:
            await member.collect()
        self.oracle.judge_clients(clients)

    async def judge_cheats(self):
        self.oracle.judge_cheats()

    async def judge(self):
        await self.judge_clients(self.honest)
        self.oracle.judge_servers()
        self.oracle.judge_tokens()
        for member in self.honest:
            self.oracle.judge_load(member)
            self.oracle.judge_rows(member)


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

    quick = SimpleNamespace(**vars(sodium))
    quick.crypto_sign, quick.crypto_sign_open = functools.cache(sign), verify
    with mock.patch.object(keys, "sodium", quick):
        yield


@contextmanager
def errors_as_faults(loop, oracle):
    """An error in a liar's node is its own affair, unless the simulator raised it."""

    def note(record):
        error = record.exc_info and record.exc_info[1]
        frames = traceback.extract_tb(error.__traceback__) if error else []
        ours = frames and Path(frames[-1].filename).parent == Path(__file__).parent
        if ours or not (ACTING.get() or getattr(record, "lying", False)):
            oracle.faults.append(handler.format(record))

    def uncaught(_, details):
        lying = "handle" in details and details["handle"].get_context().get(ACTING)
        log.error(details["message"], exc_info=details.get("exception"), extra={"lying": lying})

    log, handler = logging.getLogger("scripnet"), logging.Handler(logging.ERROR)
    handler.emit = note
    loop.set_exception_handler(uncaught)
    with mock.patch.multiple(log, handlers=[handler], propagate=False):
        yield


def run(seed, **plan):
    """Live one seed. Raises Violation if a guarantee fails or node code raises unexpectedly.

    `plan` fixes what the seed would choose: `trade`, `files`, `loss`, `carriers`, `disk_faults` or
    `pieces`, which may name one trick.
    """
    world, loop = World(seed, plan), VirtualLoop()
    with ExitStack() as stack:
        gc.disable()  # a world is garbage only once it has ended
        stack.callback(gc.enable)
        stack.enter_context(adapter.polling())
        if world.needs_folder:
            world.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if any({"hash", "seal"} & set(liar.forger.kinds) for liar in world.liars.values()):
            stack.enter_context(bent_primitives())
        stack.enter_context(remembered_signatures())
        stack.enter_context(errors_as_faults(loop, world.oracle))
        runner = stack.enter_context(asyncio.Runner(loop_factory=lambda: loop))
        try:
            runner.run(world.live())
            world.oracle.raise_faults()
        except Exception as error:
            error.add_note(f"seed {seed}: {world.story()}")
            raise
    return world
