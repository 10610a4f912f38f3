"""The users' own carriers: sound ones, and those that a liar serves or relays.

It draws from its own generator, so a seed keeps its story on a release that has no carriers.
"""

import asyncio
import re
from collections import Counter, deque

from msgspec.structs import replace

from scripnet.protocol import messages as m
from scripnet.protocol.errors import ScripnetError
from sim import adapter

LIES = ("other", "flipped", "short", "long", "earlier", "text", "late", "stall", "raise")
ADDRESSES = ("", "nowhere", "a" * 512, "a" * 513, "two\r\nlines", "\0", "\x1b[2J", "../é")


class Roads:
    def __init__(self, world, random):
        self.world, self.random = world, random
        self.seen = Counter()
        self._parcels = deque([b""], maxlen=8)
        self._labels = deque([bytes(16)], maxlen=8)

    def open(self, member):
        """Give a node that has just started its address."""
        adapter.pickups(member.peer).address = member.name
        if member.forger:
            post, send = member.peer.post, member.peer.post.send
            post.send = lambda to, ref, body: send(to, ref, self._misdirect(body))

    def choose(self):
        """The `via` of an honest buyer's next request."""
        return self._carry if self.random.random() < 0.6 else None

    def _misdirect(self, body):
        random = self.random
        if not isinstance(body, m.Pickup) or random.random() < 0.6:
            return body
        if random.random() < 0.5:
            self.seen["odd address"] += 1
            others = [member.name for member in self.world.members]
            return replace(body, address=random.choice([*ADDRESSES, random.choice(others)]))
        self.seen["odd label"] += 1
        return replace(body, label=random.choice([b"", b"../" * 5 + b"\n", *self._labels]))

    async def _carry(self, provider, label):
        world, random = self.world, self.random
        if not (re.fullmatch("[0-9a-f]{32}", label) and provider.address.isprintable()):
            world.oracle.faults.append(f"carriers: one was given {provider.address!r}, {label!r}")
        self._labels.append(bytes.fromhex(label))
        await asyncio.sleep(random.uniform(0, 0.05))
        host = next((it for it in world.members if it.name == provider.address), None)
        if host is None or host.peer is None:
            raise ConnectionRefusedError
        sealed = await adapter.pickups(host.peer).parcel(label)
        earlier = random.choice(self._parcels)
        self._parcels.append(sealed)
        # In the storm a liar may also stand between two honest members.
        share = 0.7 if host.forger else 0.25 * bool(world.stormy and world.liars)
        lie = random.choice(LIES) if random.random() < share else "sound"
        self.seen[lie] += 1
        return await self._bring(lie, sealed, earlier)

    async def _bring(self, lie, sealed, earlier):
        random = self.random
        match lie:
            case "other":
                return random.randbytes(len(sealed))
            case "flipped" if sealed:
                (changed := bytearray(sealed))[random.randrange(len(sealed))] ^= 1
                return changed
            case "short":
                return sealed[: random.choice([0, -1])]
            case "long":
                return sealed + random.choice([b"\0", sealed])
            case "earlier":
                return earlier
            case "text":
                return random.choice([sealed.hex(), None, len(sealed)])
            case "late":
                await asyncio.sleep(random.uniform(0.2, 4))
            case "stall":
                await asyncio.Event().wait()
            case "raise":
                raise random.choice([OSError, TimeoutError, asyncio.CancelledError, ScripnetError])
        return sealed
