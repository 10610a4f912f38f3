"""What a network's folder adds to a watch: the members, the designed supply, and the holdings."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import NamedTuple

from scripnet.lab.measures.audit import Votes, hear_witnesses, minted
from scripnet.node.errors import HomeError
from scripnet.node.membership.network import read_network, read_register, read_renewals
from scripnet.node.storage.home import read_document
from scripnet.node.transport.address import Urls
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.keys import Identity
from scripnet.protocol.renewal import next_designer

COUNTED = 100_000  # with more tokens than this, none is followed singly
LOOK = 0.2  # seconds between looks at the folder, and at which witnesses are online
AGAIN = 20.0  # the least seconds between two inquiries, while nothing changes
SOON = 5.0  # the same after a witness has come or gone, or the register has changed
SLOW = 0.5  # after an inquiry that took longer than this many seconds, both grow in proportion
NO_FOLDER = "the witnesses tell only the designer, given its folder"


class Count(NamedTuple):
    """Who holds the tokens, as a renewal would settle it on the witnesses' word."""

    time: float
    held: Counter[bytes]
    unplaced: int  # tokens of which too few witnesses told


@dataclass(frozen=True)
class Books:
    network: Network
    register: documents.Register
    traders: dict[bytes, str]  # names by key, without the members that only witness
    issued: int
    supply: float  # the designed one
    earlier: tuple[Network, ...]
    designer: Identity | None  # None if the folder does not hold this network's key


def read_books(folder: Path) -> Books:
    """Read without the folder's lock, so that a watch never holds up `admit` or `renew`."""
    network, renewals = read_network(folder), read_renewals(folder)
    register, designer = read_register(folder, network), None
    with suppress(HomeError):
        designer = Identity(
            read_document(folder / documents.DESIGNER_FILE, documents.KeyDocument).seed
        )
        for _ in renewals:
            designer = next_designer(designer)
    cards = (it.allotment.member.card for it in register.members if not it.witness_only)
    return Books(
        network,
        register,
        {card.key: card.name for card in cards},
        register.issued,
        renewals[-1].supply if renewals else network.charter.supply,
        tuple(Network(renewal.charter) for renewal in renewals),
        designer if designer and designer.key == network.charter.designer else None,
    )


class Bookkeeper:
    """Keeps up with a folder, and now and then asks the witnesses who holds the tokens."""

    def __init__(self, folder: Path, broker: Urls) -> None:
        self.folder, self.broker = folder, broker
        self.books: Books | None = None
        self.count: Count | None = None
        self.closed = False  # a renewal has begun, and is not finished
        self.why_not = "the witnesses have not answered yet"  # why there is no count
        self.tried = asyncio.Event()  # set once the first count is in, or cannot be had
        self._stamp: object = None

    async def read(self) -> None:
        """Read the folder again if it has changed."""
        self.closed = (self.folder / documents.RENEWING_FILE).exists()
        try:
            files = documents.CHARTER_FILE, documents.REGISTER_FILE, documents.RENEWALS
            stamp = [it.stat().st_mtime_ns for name in files if (it := self.folder / name).exists()]
            if stamp != self._stamp:
                self._stamp = stamp
                self.books, self.count = await asyncio.to_thread(read_books, self.folder), None
                self.why_not = "the witnesses have not answered yet"
        except (ScripnetError, OSError) as error:
            # A folder with only the charter, as Compose gives, is no fault.
            is_damage = os.path.lexists(self.folder / documents.REGISTER_FILE)
            self.books, self.count = None, None
            self.why_not = str(error) if is_damage else NO_FOLDER

    async def keep_up(self, watched: Callable[[], tuple[Network, set[bytes] | None]]) -> None:
        """`watched` gives the current network, and its witnesses online if those are known."""
        now = asyncio.get_running_loop().time
        asked: object = None
        ended, stretch = -inf, 1.0
        while True:
            await self.read()
            books, (network, online) = self.books, watched()
            if obstacle := self._obstacle(network):
                self.count, self.why_not = None, obstacle
                self.tried.set()
            elif books and online is not None:
                state = self._stamp, online
                if now() >= ended + stretch * (AGAIN if state == asked and self.count else SOON):
                    began, asked = now(), state
                    await self._ask(books, online)
                    ended, stretch = now(), max(1.0, (now() - began) / SLOW)
                    self.tried.set()
            await asyncio.sleep(LOOK)

    def _obstacle(self, network: Network) -> str | None:
        if not self.books:
            return self.why_not
        if self.closed:
            return "a renewal is under way"
        if self.books.network.id != network.id:
            return "the folder is from before the last renewal"
        if not self.books.designer:
            return f"the folder does not hold this network's {documents.DESIGNER_FILE}"
        if self.books.issued > COUNTED:
            return f"for more than {COUNTED:,} tokens, only `scripnet audit` asks the witnesses"
        return None

    async def _ask(self, books: Books, online: set[bytes]) -> None:
        assert books.designer
        self.why_not = "no witness has answered"
        if not online:
            self.count = None
            return
        # The thread gets a Network of its own, since a Network's caches are not locked.
        network = Network(books.network.charter)
        votes = await asyncio.to_thread(minted, network, books.register)
        try:
            await hear_witnesses(votes, books.register, books.designer, self.broker, online)
        except ScripnetError as error:
            self.count, self.why_not = None, str(error)
        else:
            self.count = await asyncio.to_thread(_count, votes) if votes.heard else None


def _count(votes: Votes) -> Count:
    unreported = set(votes.unreported())
    owners = (votes.verdict(serial).owner for serial in votes.tokens if serial not in unreported)
    held = Counter(owner for owner in owners if owner)
    return Count(time.time(), held, len(votes.tokens) - held.total())
