"""A running network's efficiency, from the counters that members choose to publish."""

import asyncio
import re
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, astuple

from scripnet.designer.environment import Environment
from scripnet.designer.equilibrium import efficiency
from scripnet.designer.finite import finite_efficiency
from scripnet.designer.spread import outcome
from scripnet.node.errors import HomeError
from scripnet.node.membership.lineage import lineage
from scripnet.node.storage.home import read_document
from scripnet.node.transport.address import Urls
from scripnet.node.transport.link import Link
from scripnet.node.transport.mqtt import MqttLink
from scripnet.protocol import documents
from scripnet.protocol.calls import Calls
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.counters import Counters, Tally, counters_topic
from scripnet.protocol.encoding import decode, digest
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.keys import check_signed

MEMBERS = 250_000  # beyond this, newcomers are ignored: forgetting one would count it twice
RECENT = 60.0  # seconds
_LONGEST = 1024  # bytes of counters


@dataclass(frozen=True)
class Reading:
    network: str
    reporting: int
    totals: Tally
    recent: Tally
    """What was added in about the last RECENT seconds of watching."""
    peers: int
    predicted: float | None
    """Exact for `peers` members, if so many can hold the supply. With a spread, `continuum`."""
    continuum: float
    ignored: int
    connected: bool

    @property
    def efficiency(self) -> float | None:
        return _share(self.totals)

    @property
    def recent_efficiency(self) -> float | None:
        return _share(self.recent)

    def to_json(self) -> dict[str, Any]:
        return {
            **vars(self),
            "totals": {"asked": self.totals.asked, **asdict(self.totals)},
            "recent": {"asked": self.recent.asked, **asdict(self.recent)},
            "efficiency": self.efficiency,
            "recent_efficiency": self.recent_efficiency,
        }


class Board:
    """Sums the members' counters. It keeps one small entry a member, whatever is sent."""

    def __init__(
        self, network: Network, peers: int | None = None, tries: int = 1, spread: float = 0.0
    ) -> None:
        self._tries, self._spread = tries, spread
        self.network = network
        self.connected: Callable[[], bool] = lambda: True
        self._peers = peers
        self._latest: dict[bytes, tuple[bytes, int, Tally]] = {}  # pass's digest, run, tally
        self._totals = self._watched = Tally()
        self._history: deque[tuple[float, Tally]] = deque(maxlen=int(RECENT) + 1)
        self._ignored = 0
        self._continuum = _continuum(network.charter, tries, spread)
        if peers is not None and self._predict(peers) is None:
            raise BadInput(f"no network of {peers:,} peers has this charter: correct --peers")

    def follow(self, link: Link) -> None:
        self.connected = lambda: link.connected
        link.on_message = lambda topic, payload: self.receive(payload, topic)
        link.on_connect = lambda: link.publish(Calls(self.network.id).counters, b"")
        link.subscribe(counters_topic(self.network.id))

    def receive(self, payload: bytes, topic: str | None = None) -> None:
        """What was published on a `topic` counts only if that is its member's own."""
        try:
            if len(payload) > _LONGEST:
                raise Invalid("oversized counters")
            if payload:  # an empty one only clears what the broker retains
                self._add(decode(payload, Counters), topic)
        except Invalid:
            self._ignored += 1

    def read(self, now: float) -> Reading:
        history = self._history
        if not history or now - history[-1][0] >= 1:
            history.append((now, self._watched))
        while len(history) > 1 and now - history[1][0] >= RECENT:
            history.popleft()
        peers = self._peers or len(self._latest)
        return Reading(
            self.network.id.hex(),
            len(self._latest),
            self._totals,
            _sum(self._watched, history[0][1], -1),
            peers,
            self._predict(peers),
            self._continuum,
            self._ignored,
            self.connected(),
        )

    def _add(self, counters: Counters, topic: str | None) -> None:
        key, shown = counters.member.card.key, digest(counters.member)
        if topic not in (None, counters_topic(self.network.id, key)):
            raise Invalid("counters are not on their member's topic")
        known = self._latest.get(key)
        checked, run, before = known or (b"", -1, Tally())
        if known is None and len(self._latest) >= MEMBERS:
            raise Invalid("too many members")
        if shown != checked:
            self.network.check_pass(counters.member)
        check_signed(self.network.id, counters, key)
        gain = _sum(counters.tally, before, -1) if counters.run == run else counters.tally
        if counters.run < run or min(astuple(gain)) < 0:
            return  # a replay
        self._latest[key] = shown, counters.run, counters.tally
        self._totals = _sum(self._totals, gain)
        if known:  # a member's first counters may be of any age
            self._watched = _sum(self._watched, gain)

    def _predict(self, peers: int) -> float | None:
        if self._spread:  # members do not report their thresholds, so no figure is exact
            return self._continuum
        charter = self.network.charter
        try:
            tokens, tries = round(peers * charter.supply), max(1, min(self._tries, peers - 1))
            return finite_efficiency(peers, tokens, charter.threshold, tries=tries)
        except (BadInput, OverflowError):
            return None


@asynccontextmanager
async def watching(
    network: str, broker: Urls, peers: int | None = None, tries: int = 1, spread: float = 0.0
) -> AsyncIterator[Board]:
    """Follow a network, given its id, charter file or folder."""
    board, link = Board(await find_network(network, broker), peers, tries, spread), MqttLink(broker)
    board.follow(link)
    try:
        await link.open()
        yield board
    finally:
        await link.close()


async def find_network(name: str, broker: Urls) -> Network:
    """The network as it is now, after any renewals."""
    is_id = re.fullmatch("[0-9a-fA-F]{64}", name.strip())
    return (await lineage(bytes.fromhex(name) if is_id else _read_charter(name), broker))[-1]


async def readings(board: Board, every: float) -> AsyncIterator[Reading]:
    now = asyncio.get_running_loop().time
    board.read(now())
    while True:
        await asyncio.sleep(every)
        yield board.read(now())


def _continuum(charter: Charter, tries: int, spread: float) -> float:
    if not spread:
        return efficiency(charter.supply, charter.threshold, tries=tries)
    if charter.ratio is None or charter.beta is None:
        raise BadInput("this charter names no ratio to spread around: leave out --spread")
    environment = Environment(charter.ratio, charter.beta, charter.rho)
    return outcome(environment, charter.supply, spread, tries).efficiency


def _read_charter(name: str) -> Network:
    if "://" in name or ("@" in name and ":" in name[2:]):  # not quoted: it may hold a password
        raise BadInput("name the network first, and give the broker's URL with --broker")
    path = Path(name, documents.CHARTER_FILE) if Path(name).is_dir() else Path(name)
    if not path.is_file():
        raise BadInput(f"{name} is not a network's id (64 hex digits), charter file or folder")
    try:
        return Network(read_document(path, documents.CharterDocument).charter)
    except HomeError as error:
        raise BadInput(str(error)) from None
    except Invalid as error:
        raise BadInput(f"cannot use {path}: {error}") from None


def _sum(a: Tally, b: Tally, sign: int = 1) -> Tally:
    return Tally(*(x + sign * y for x, y in zip(astuple(a), astuple(b), strict=True)))


def _share(tally: Tally) -> float | None:
    return tally.trades / tally.asked if tally.asked else None
