"""A running network's efficiency, from the counters that members choose to publish."""

import asyncio
import re
from bisect import insort
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import asdict, astuple

from scripnet.designer.model.community_parameters import Environment
from scripnet.designer.model.finite_steady_state import finite_efficiency
from scripnet.designer.model.protocol_equilibrium import efficiency
from scripnet.designer.model.unequal_ratios import outcome
from scripnet.node.errors import HomeError
from scripnet.node.finding.counting_movable_tokens import QuorumHealth, attendance
from scripnet.node.finding.presence_observer import PresenceObserver
from scripnet.node.membership.latest_network import RenewalFollower, network_history
from scripnet.node.membership.network_folder import read_register
from scripnet.node.storage.home import read_document
from scripnet.node.transport.broker_address import Urls
from scripnet.node.transport.listening_without_node import Observer, Subscriber
from scripnet.node.transport.mqtt_link import MqttLink
from scripnet.protocol import documents
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.encoding import decode, digest
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.request_counters import (
    CUT_SHORT,
    Counters,
    CutShort,
    Tally,
    counters_topic,
    cut_short_topic,
)
from scripnet.protocol.resend_request_topics import Calls

# The most members that are tracked. Further ones are ignored: an earlier member cannot be dropped
# to make room, since its requests would be counted again at its next report.
MEMBERS = 250_000
COUNTED = 100_000  # with more tokens than this, the share that can move is estimated
LISTED = 200  # members whose own counts a reading shows
RECENT = 60.0  # seconds
_LONGEST = 1024  # the most bytes in a message of counters


@dataclass(frozen=True)
class MemberCounts:
    """One member's requests, summed over the runs that the watcher saw."""

    id: str
    name: str
    tally: Tally
    cut_short: int

    def to_json(self) -> dict[str, Any]:
        return {"id": self.id, "name": self.name, **_json(self.tally), "cut_short": self.cut_short}


class _Latest(NamedTuple):
    """What a member last reported of its latest run."""

    checked: bytes = b""  # the digest of its pass, once that is checked under this charter
    run: int = -1
    tally: Tally = Tally()
    cut_short: int = 0


@dataclass(frozen=True)
class Reading:
    network: str
    reporting: int
    totals: Tally
    recent: Tally
    """What was added in about the last RECENT seconds of watching."""
    peers: int
    predicted: float | None
    """The exact efficiency of `peers` members, or None if so many cannot hold the supply.

    With a spread it is the same as `continuum`.
    """
    continuum: float
    ignored: int
    connected: bool
    attendance: QuorumHealth | None = None
    cut_short: int = 0
    """Requests that were under way when their members' runs ended. `totals` leaves them out."""
    tries: int = 1
    spread: float = 0.0
    """The predictions assume this spread, and this number of `tries`."""
    members: tuple[MemberCounts, ...] = ()
    """The first LISTED by name, of those that have reported."""

    @property
    def efficiency(self) -> float | None:
        return _share(self.totals)

    @property
    def recent_efficiency(self) -> float | None:
        return _share(self.recent)

    def to_json(self) -> dict[str, Any]:
        return {
            **vars(self),
            "totals": _json(self.totals),
            "recent": _json(self.recent),
            "members": [member.to_json() for member in self.members],
            "efficiency": self.efficiency,
            "recent_efficiency": self.recent_efficiency,
            "attendance": self.attendance and self.attendance.to_json(),
        }


class CounterBoard:
    """Sums the members' counters. It keeps one small entry a member, whatever is sent."""

    def __init__(
        self, network: Network, peers: int | None = None, tries: int = 1, spread: float = 0.0
    ) -> None:
        self._tries, self._spread = tries, spread
        self.network = network
        self.folder: Path | None = None  # the network's folder, whose register lists the tokens
        # Tracks which members are online, if `follow` was called with `everyone`.
        self.members: PresenceObserver | None = None
        self._observer: Observer | None = None
        self._witnesses: PresenceObserver | None = None
        self._subscribers: list[Subscriber] = []
        self._attend = lru_cache(1)(self._attendance)
        self._reporting = 0  # members that have reported under the current charter
        self._peers = peers
        self._latest: dict[bytes, _Latest] = {}
        # The counts of the first LISTED members by name. A member that is pushed off this list
        # never returns to it, so no sums are kept for the others.
        self._listed: dict[bytes, MemberCounts] = {}
        self._by_name: list[tuple[str, bytes]] = []
        self._cut_short = 0
        self._totals = self._watched = Tally()
        self._history: deque[tuple[float, Tally]] = deque(maxlen=int(RECENT) + 1)
        self._ignored = 0
        self._continuum = _continuum(network.charter, tries, spread)
        if peers is not None and self._predict(peers) is None:
            raise BadInput(f"no network of {peers:,} peers has this charter: correct --peers")

    def follow(self, observer: Observer, everyone: bool = False) -> None:
        """Listen to this network, and after each renewal to its successor."""
        self._observer = observer
        RenewalFollower(observer, self.network, partial(self._enter, observer, everyone))

    def receive(self, payload: bytes, topic: str | None = None) -> None:
        """Take in a message of counters. If a `topic` is given, it must be that member's own."""
        try:
            if len(payload) > _LONGEST:
                raise Invalid("oversized counters")
            if payload:  # an empty one only clears what the broker retains
                is_cut_short = topic is not None and topic.endswith(f"/{CUT_SHORT}")
                record = decode(payload, CutShort) if is_cut_short else decode(payload, Counters)
                self._add(record, topic)
        except Invalid:
            self._ignored += 1

    def read(self, now: float) -> Reading:
        history = self._history
        if not history or now - history[-1][0] >= 1:
            history.append((now, self._watched))
        while len(history) > 1 and now - history[1][0] >= RECENT:
            history.popleft()
        peers = self._peers or self._reporting
        online = self._witnesses.witnesses(now) if self._witnesses else None
        return Reading(
            self.network.id.hex(),
            self._reporting,
            self._totals,
            _sum(self._watched, history[0][1], -1),
            peers,
            self._predict(peers),
            self._continuum,
            self._ignored + (self._observer.ignored if self._observer else 0),
            self._observer is None or self._observer.link.connected,
            None
            if online is None
            else self._attend(self.network, frozenset(online), self._stamp()),
            self._cut_short,
            self._tries,
            self._spread,
            tuple(self._listed[key] for _, key in self._by_name),
        )

    def _enter(self, observer: Observer, everyone: bool, network: Network) -> None:
        """Start listening to `network`, which is the first one or a successor.

        Members' counts carry over a renewal, but each member's new pass must be checked.
        """
        self.network, self._reporting = network, 0
        self._latest = {key: it._replace(checked=b"") for key, it in self._latest.items()}
        self._continuum = _continuum(network.charter, self._tries, self._spread)
        for subscriber in self._subscribers:
            observer.stop_listening(subscriber)
        counting = observer.listen(
            [counters_topic(network.id), cut_short_topic(network.id)],
            lambda topic, payload: self.receive(payload, topic),
            lambda: observer.link.publish(Calls(network.id).counters, b""),
        )
        self._witnesses = PresenceObserver(network, observer.link, witnesses_only=True)
        self._subscribers = [counting, self._witnesses.listen(observer)]
        if everyone:
            ignored = self.members.ignored if self.members else 0
            self.members = PresenceObserver(network, observer.link)
            self.members.ignored = ignored
            self._subscribers.append(self.members.listen(observer))

    def _stamp(self) -> int | None:
        """When the register last changed, as it does when `admit` or `renew` issues tokens."""
        with suppress(OSError):
            if self.folder:
                return (self.folder / documents.REGISTER_FILE).stat().st_mtime_ns
        return None

    def _attendance(
        self, network: Network, online: frozenset[bytes], stamp: int | None
    ) -> QuorumHealth:
        with suppress(HomeError):  # as when the folder is a copy from before a renewal
            if self.folder and stamp is not None:
                issued = read_register(self.folder, network).issued
                if issued <= COUNTED:
                    return attendance(network, online, range(issued), whole=True)
        return attendance(network, online)

    def _add(self, counters: Counters | CutShort, topic: str | None) -> None:
        key, shown = counters.member.card.key, digest(counters.member)
        own_topic = cut_short_topic if isinstance(counters, CutShort) else counters_topic
        if topic not in (None, own_topic(self.network.id, key)):
            raise Invalid("counters are not on their member's topic")
        known = self._latest.get(key)
        checked, run, before, cut_before = known or _Latest()
        if known is None and len(self._latest) >= MEMBERS:
            raise Invalid("too many members")
        if shown != checked:
            self.network.check_pass(counters.member)
        check_signed(self.network.id, counters, key)
        if counters.run > run:
            before, cut_before = Tally(), 0
        cut_short = counters.requests if isinstance(counters, CutShort) else cut_before
        gain, cut_gain = _sum(counters.tally, before, -1), cut_short - cut_before
        if counters.run < run or min(*astuple(gain), cut_gain) < 0:
            return  # a replay
        self._latest[key] = _Latest(shown, counters.run, counters.tally, cut_short)
        self._cut_short += cut_gain
        if known is None:
            self._list(key, counters.member.card.name)
        if it := self._listed.get(key):
            tally = _sum(it.tally, gain)
            self._listed[key] = MemberCounts(it.id, it.name, tally, it.cut_short + cut_gain)
        self._reporting += not checked
        self._totals = _sum(self._totals, gain)
        # A member's first counters may cover requests of long ago, so they do not count as recent.
        if known:
            self._watched = _sum(self._watched, gain)

    def _list(self, key: bytes, name: str) -> None:
        insort(self._by_name, (name, key))
        self._listed[key] = MemberCounts(key.hex(), name, Tally(), 0)
        if len(self._by_name) > LISTED:
            del self._listed[self._by_name.pop()[1]]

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
    network: str,
    broker: Urls,
    peers: int | None = None,
    tries: int = 1,
    spread: float = 0.0,
    everyone: bool = False,
) -> AsyncIterator[CounterBoard]:
    """Follow a network, given its id, charter file or folder.

    With `everyone` the board also finds which members are online, and not only which witnesses.
    """
    board = CounterBoard(await find_network(network, broker), peers, tries, spread)
    board.folder = Path(network)
    board.follow(observer := Observer(MqttLink(broker)), everyone)
    async with observer:
        yield board


async def find_network(name: str, broker: Urls) -> Network:
    """The network as it is now, after any renewals."""
    is_id = re.fullmatch("[0-9a-fA-F]{64}", name.strip())
    return (await network_history(bytes.fromhex(name) if is_id else _read_charter(name), broker))[
        -1
    ]


async def readings(board: CounterBoard, every: float) -> AsyncIterator[Reading]:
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
    # The error does not repeat `name`, as a URL may hold a password.
    if "://" in name or ("@" in name and ":" in name[2:]):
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


def _json(tally: Tally) -> dict[str, int]:
    return {"asked": tally.asked, **asdict(tally)}


def _share(tally: Tally) -> float | None:
    return tally.trades / tally.asked if tally.asked else None
