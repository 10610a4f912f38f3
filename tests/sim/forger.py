"""Lies by general means: at every place where a node signs, hashes, seals or sends something.

Each seed turns on a few kinds of lie, and each of those at a few places, so that one lie is seldom
hidden behind another (swarm testing).
"""

import asyncio
import sys
from collections import Counter, deque
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from copy import copy
from random import Random
from unittest import mock

from scripnet.node.files.share import index
from scripnet.protocol import encoding, frames
from scripnet.protocol import messages as m
from scripnet.protocol.charter import Network
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.tokens import Transfer
from sim.adapter import HAS_CARRIERS
from sim.mutation import Mutator

ACTING = ContextVar("the forger whose node is running", default=None)
# Kind of lie: the share of seeds that have it, and the share of places at which they do.
SWARM = {
    "sign": (0.35, 0.6),
    "send": (0.4, 0.25),
    "seal": (0.25, 0.5),
    "hash": (0.15, 0.15),
    "stall": (0.4, 0.25),
    "flood": (0.3, 0.5),
}
# Where an honest node answers each lie at once, lies with no limit would never let time pass.
CHANGES = 100  # a place
FLOODS = 2


class Forger:
    def __init__(self, world, member):
        self.world = world
        self.seed = world.random.getrandbits(64)
        self.random = random = Random(self.seed)
        self.kinds = [kind for kind, (share, _) in SWARM.items() if random.random() < share]
        self.told = Counter()  # by kind and place
        self.spared = ()  # kinds of message that go out as they are
        self.prepare = lambda record: record  # before it is signed
        self.questions = deque(maxlen=40)
        self.notices = deque(maxlen=40)  # what was published to all, with its topic
        self._habits = {}
        self._swaps = deque(maxlen=8)
        self._transfers = {}
        # Its own copies, so that it spoils nothing that the others have cached.
        self.network = Network(world.network.charter)
        self.network.quorum = world.network.quorum
        for token in world.minted:
            self.network.committee(token.serial)
        self.identity, self._sign = copy(member.identity), member.identity.sign
        self.plain = copy(member.identity)  # signs just what it is given
        self.plain.sign = self._sign_as_is
        self.identity.sign = self._sign_changed
        self.mutator = Mutator(world.network, self.plain, random, [it.key for it in world.members])
        self.keyring = Keyring(self.network, self.identity, member.grant.member)

    def take_over(self, peer):
        self.peer, keyring = peer, self.keyring
        self._send, peer.post.send = peer.post.send, self.send
        self._unseal, keyring.unseal = keyring.unseal, self._listen
        self._receive, peer.link.on_message = peer.link.on_message, self._overhear
        keyring.encrypt = _bent(keyring.encrypt, "seal", 3)

    def choices(self, kind, place):
        """None to be honest this time. Else what picks the lie: the same one always, or a new."""
        if kind not in self.kinds:
            return None
        if (kind, place) not in self._habits:
            draw = Random(f"{self.seed} {kind} {place}")
            habit = draw.choice([1, 1, 0.5]), draw.choice([draw.getrandbits(32), None])
            self._habits[kind, place] = habit if draw.random() < SWARM[kind][1] else (0, None)
        rate, fixed = self._habits[kind, place]
        most = {"flood": FLOODS, "stall": float("inf")}.get(kind, CHANGES)
        if not rate or self.told[kind, place] >= most or self.random.random() >= rate:
            return None
        self.told[kind, place] += 1
        return self.random if fixed is None else Random(fixed)

    def bend(self, kind, place, data):
        """Bytes on their way into a hash or cipher. Once changed, they change in later ones too."""
        if self.spared:
            return data
        if kind == "hash":
            for old, new in self._swaps:
                data = bytes(data).replace(old, new)
        if choices := self.choices(kind, place):
            old, data = bytes(data), self.mutator.change(data, choices) or b""
            if len(old) >= 8:
                self._swaps.append((old, data))
        return data

    def send(self, to, ref, body):
        if to == self.identity.key or isinstance(body, self.spared):
            return self._send(to, ref, body)
        place, asking = type(body).__name__, ref in self.peer.post.calls
        self.mutator.seen.append(body)
        if asking and (to, ref, body) not in self.questions:
            self.questions.append((to, ref, body))
        if choices := self.choices("send", place):
            body = self.mutator.change(body, choices)
        if self.choices("flood", place):
            body = self._flood(to, ref, body, asking)
        if not (choices := self.choices("stall", place)):
            self._send(to, ref, body)
        elif delay := choices.choice([None, None, 0.5, 2.5, 10]):
            asyncio.get_running_loop().call_later(delay, self._send, to, ref, body)
        return None

    async def pester(self):
        """Ask old questions again: as they were, under a new ref, changed, or of someone else."""
        random = self.random
        renamed, changed, astray = (random.choice([0, 0, 0.5]) for _ in range(3))
        while True:
            await asyncio.sleep(random.uniform(0, 1.5))
            for to, ref, body in random.sample(list(self.questions), min(4, len(self.questions))):
                self.told["repeat", type(body).__name__] += 1
                self._send(
                    random.choice(self.world.honest).key if random.random() < astray else to,
                    random.randbytes(12) if random.random() < renamed else ref,
                    self.mutator.change(body, random) if random.random() < changed else body,
                )

    async def republish(self):
        """Publish old notices again, changed or not, on their own topic or on another's."""
        random = self.random
        while True:
            await asyncio.sleep(random.uniform(0, 4))
            if not self.notices:
                continue
            topic, payload = random.choice(self.notices)
            if random.random() < 0.5:
                topic = random.choice(self.notices)[0]
            if random.random() < 0.5 and (record := self._read(payload)):
                payload = encoding.encode(self.mutator.change(record, random))
            self.told["publish", topic.split("/")[2]] += 1
            self.peer.link.publish(topic, payload, True)

    def _flood(self, to, ref, body, asking):
        if self.random.random() < 0.8 and (swollen := self.mutator.swell(body, to)):
            return swollen
        for variant in self.mutator.variants(body, to):
            self._send(to, self.random.randbytes(12) if asking else ref, variant)
        return body

    def _sign_changed(self, network, record):
        record = self.prepare(record)
        if choices := self.choices("sign", type(record).__name__):
            changed = self.mutator.change(record, choices)
            record = changed if type(changed) is type(record) else record
        return self._sign_as_is(network, record)

    def _sign_as_is(self, network, record):
        record = self._sign(network, record)
        if isinstance(record, Transfer):
            place = record.serial, record.hop
            if self._transfers.setdefault(place, record) != record:
                self.world.oracle.signed_twice.add(place)
        return record

    def _listen(self, packet):
        sender, letters = self._unseal(packet)
        for letter in letters:
            self.mutator.seen.append(letter.body)
            self.world.oracle.reached_a_liar(sender, letter.body)
        return sender, letters

    def _overhear(self, topic, payload):
        if topic != self.peer.post.topics.inbox(self.identity.key):
            self.notices.append((topic, payload))
        self._receive(topic, payload)

    def _read(self, payload):
        for kind in (m.Presence, Proof):
            with suppress(Invalid):
                return encoding.decode(payload, kind)
        return None


def _bent(function, kind, position):
    def call(*args):
        if forger := ACTING.get():
            place = sys._getframe(1).f_code.co_name
            data = forger.bend(kind, place, args[position])
            args = (*args[:position], data, *args[position + 1 :])
        return function(*args)

    return call


class _CachesApart(dict):
    """A liar has a process of its own, so its false hashes must reach nobody else's cache."""

    def get(self, tag):
        return super().get((ACTING.get(), tag))

    def __setitem__(self, tag, found):
        super().__setitem__((ACTING.get(), tag), found)


@contextmanager
def bent_primitives():
    """Let forgers at the data that goes into each hash and cipher, under whatever name."""
    primitives = [(encoding.sha256, "hash", 0), (frames.crypt, "seal", 2)]
    primitives.append((frames.checked_frame, "seal", 2))
    modules = [it for name, it in sys.modules.items() if name.startswith("scripnet.")]
    with ExitStack() as stack:
        if HAS_CARRIERS:  # the cache of frames' hashes came in the same release
            stack.enter_context(mock.patch.object(index, "_hashes", _CachesApart()))
        for function, kind, position in primitives:
            bent = _bent(function, kind, position)
            for module in modules:
                if vars(module).get(function.__name__) is function:
                    stack.enter_context(mock.patch.object(module, function.__name__, bent))
        yield
