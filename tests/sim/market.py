"""What honest members must be able to do on a sound network, whatever the liars are up to."""

import asyncio
from contextlib import suppress

import msgspec

from scripnet.protocol import files
from scripnet.protocol.encoding import sha256
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.limits import FRAME
from sim import adapter

TRIES = 4  # a new offer may take a server's last place for about a second, and a presence be hidden
PAUSE = 1.5
PATIENCE = 60.0
DOWNLOAD = 240.0
NAME = "song.txt"


async def trade(world):
    """One purchase at a time from servers with room for one, so only a liar can be in the way."""
    world.strategy = adapter.at_the_threshold
    for _ in range(3):
        await asyncio.sleep(world.random.uniform(0.2, 1.2))
        client = world.random.choice([m for m in world.honest if len(m.peer.wallet.tokens)])
        server = world.random.choice([m for m in world.honest if m is not client])
        await _insist(world, client, server)
    world.strategy = adapter.threshold_strategy


async def _insist(world, client, server):
    for _ in range(TRIES):
        try:
            return await client.buy(server, PATIENCE)
        except adapter.Refused:
            await asyncio.sleep(PAUSE)
        except ScripnetError as error:
            world.oracle.fail("trade", f"{client.name} cannot buy from {server.name}: {error}")
    return world.oracle.fail("trade", f"{server.name} refuses {client.name} on a liar's account")


class Errand:
    """A file that one honest member and all liars share, and that another honest member wants."""

    def __init__(self, world):
        self.world = world
        self.sharer, self.buyer = world.random.sample(world.honest, 2)
        size = world.network.charter.bytes_per_token
        self.content = world.random.randbytes(world.random.choice([1, size, size + 9, 2 * size]))
        pieces = [files.piece_digest(map(sha256, _cut(p, FRAME))) for p in _cut(self.content, size)]
        self.id = files.content_id(len(self.content), pieces).hex()
        (shared := world.folder / "shared").mkdir()
        (shared / NAME).write_bytes(self.content)
        for member in (self.sharer, *world.liars.values()):
            member.shared = shared

    async def fetch(self, member, timeout):
        oracle, home = self.world.oracle, self.world.folder / member.name
        try:
            path = await member.files.fetch(self.id, home / "saved", lambda _: None, timeout)
        except BaseException:
            with suppress(FileNotFoundError):
                described = (home / "downloads" / self.id / "description").read_bytes()
                oracle.fetched_as(member, msgspec.msgpack.decode(described)[0], is_saved=False)
            raise
        oracle.fetched_as(member, path.name, is_saved=True)
        return path

    async def finish(self):
        oracle, failure = self.world.oracle, None
        for _ in range(TRIES):
            await asyncio.sleep(PAUSE)
            try:
                found = await self.buyer.files.search(NAME, 10)
                if not any(file.id == self.id for file in found):
                    failure = "a search misses the honest sharer's file"
                    continue
                path = await self._funded(self.buyer.begin(self.fetch(self.buyer, DOWNLOAD)))
            except ScripnetError as error:
                failure = f"a download fails beside an honest sharer: {error}"
                if "time ran out" in failure:
                    break
            else:
                if path and path.read_bytes() != self.content:
                    oracle.fail("files", "a download has the wrong bytes")
                return
        oracle.fail("files", failure)

    async def _funded(self, download):
        """The others buy from the buyer when it runs out. None if the liars have every token."""
        world = self.world
        while not (await asyncio.wait([download], timeout=1))[0]:
            purchases = [p for _, p in self.buyer.peer.wallet.purchases.items() if p.offer]
            if len(self.buyer.peer.wallet.tokens) or not all(p.finished for p in purchases):
                continue
            if not (rich := [m for m in world.honest if len(m.peer.wallet.tokens)]):
                download.cancel()
                return None
            await _insist(world, rich[0], self.buyer)
        return download.result()


def _cut(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]
