"""A running network's efficiency, from the counters that members choose to publish."""

import asyncio
import dataclasses
import re
import time
from bisect import insort
from collections import deque
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import asdict, astuple

from scripnet.designer.model.continuum import efficiency
from scripnet.designer.model.environment import Conditions, Environment
from scripnet.designer.model.finite import finite_efficiency
from scripnet.designer.model.population import outcome
from scripnet.lab.measures.diagnosis import SHORTEST_STALL, Diagnosis, diagnose, is_stall
from scripnet.node.discovery.observer import PresenceObserver
from scripnet.node.discovery.quorum import QuorumHealth, attendance
from scripnet.node.errors import HomeError
from scripnet.node.membership.network import RenewalFollower, network_history, read_register
from scripnet.node.storage.home import read_document
from scripnet.node.transport.address import Urls
from scripnet.node.transport.link import MqttLink
from scripnet.node.transport.observer import Observer, Subscriber
from scripnet.protocol import documents
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.counters import (
    ACTIVITY,
    CUT_SHORT,
    Activity,
    Counters,
    CutShort,
    Tally,
    Waiting,
    activity_topic,
    counters_topic,
    cut_short_topic,
)
from scripnet.protocol.encoding import decode, digest
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.topics import Calls

# The most members that are tracked. Further ones are ignored: an earlier member cannot be dropped
# to make room, since its requests would be counted again at its next report.
MEMBERS = 250_000
COUNTED = 100_000  # with more tokens than this, the share that can move is estimated
LISTED = 200  # members whose own counts a reading shows
RECENT = 60.0  # seconds
_SILENT = 150.0  # seconds; a member that runs repeats its report every minute
_PLAIN = Conditions()
_LONGEST = 1024  # the most bytes in a message of counters
_NOTHING, _NONE_WAITING = Tally(), Waiting()

Report = Counters | CutShort | Activity
_KINDS: dict[str, type[Report]] = {CUT_SHORT: CutShort, ACTIVITY: Activity}  # by a topic's end
_TOPICS = {Counters: counters_topic, CutShort: cut_short_topic, Activity: activity_topic}


@dataclass(frozen=True)
class MemberCounts:
    """One member's requests, summed over the runs that the watcher saw."""

    id: str
    name: str
    tally: Tally
    cut_short: int
    waiting: Waiting

    def to_json(self) -> dict[str, Any]:
        others = {"cut_short": self.cut_short, "waiting": asdict(self.waiting)}
        return {"id": self.id, "name": self.name, **_json(self.tally), **others}


@dataclass(slots=True)
class _Run:
    """What a member last reported of one run. Times are seconds by the watcher's clock."""

    number: int = -1
    tally: Tally = _NOTHING
    cut_short: int = 0
    waiting: Waiting = _NONE_WAITING
    served: int = 0
    declined: int = 0
    sent: int = 0  # as in its latest Activity
    began: float = 0.0
    heard: float = 0.0
    traded: float = 0.0
    unserved: float = 0.0

    def is_live(self, now: float) -> bool:
        return now - self.heard < _SILENT


@dataclass(slots=True)
class _Member:
    """A member's sums over the runs that the watcher saw, and its latest run."""

    name: str
    run: _Run
    checked: bytes = b""  # the digest of its pass, once that is checked under this charter
    ended: Tally = _NOTHING
    cut_short: int = 0
    served: int = 0
    declined: int = 0

    def counts(self, key: bytes, now: float) -> MemberCounts:
        tally = self.run.waiting.added_to(self.ended)
        waiting = self.run.waiting if self.run.is_live(now) else _NONE_WAITING
        return MemberCounts(key.hex(), self.name, tally, self.cut_short, waiting)

    def take(self, report: Report, now: float) -> None:
        """Add what is new in a report. A replay has nothing new."""
        run = self.run if report.run == self.run.number else _Run(report.run)
        gain = _sum(report.tally, run.tally, -1)
        if report.run < self.run.number or min(astuple(gain)) < 0:
            return
        if gain.trades and self.checked:  # members of earlier releases tell of trades only so
            run.traded = now
        if run is not self.run:  # if the earlier run was killed, what waited was never served
            self.ended, self.run = self.run.waiting.added_to(self.ended), run
        if gain.asked:  # it may include those that waited
            self.ended, run.tally = _sum(self.ended, gain), report.tally
            run.waiting = _NONE_WAITING
        if isinstance(report, CutShort):
            self.cut_short += max(0, report.requests - run.cut_short)
            run.cut_short = max(run.cut_short, report.requests)
        elif isinstance(report, Activity) and report.sent > run.sent:
            self.served += report.served - run.served
            self.declined += report.declined - run.declined
            run.served, run.declined, run.waiting = report.served, report.declined, report.waiting
            # A run's first report may be a retained one, so only the member's clock can date it.
            run.heard = now if run.sent else min(now, report.sent / 1e6)
            run.sent, run.unserved = report.sent, report.unserved / 1e6
            run.began = run.heard - max(0, report.sent - report.run) / 1e6
            if report.served or report.tally.trades:
                run.traded = run.heard - max(0, report.sent - report.traded) / 1e6


@dataclass(frozen=True)
class Reading:
    network: str
    reporting: int
    totals: Tally
    """The requests that have ended, and those that wait, as not served."""
    recent: Tally
    """What was added in about the last RECENT seconds of watching, and what waits."""
    peers: int
    predicted: float | None
    """The exact efficiency of `peers` members, or None if so many cannot hold the supply.

    Where members keep their own thresholds it is the same as `continuum`.
    """
    continuum: float
    ignored: int
    connected: bool
    attendance: QuorumHealth | None = None
    cut_short: int = 0
    """Requests that were getting on when their members' runs ended. `totals` leaves them out."""
    conditions: Conditions = _PLAIN
    """What the predictions assume."""
    members: tuple[MemberCounts, ...] = ()
    """The first LISTED by name, of those that have reported."""
    waiting: Waiting = _NONE_WAITING
    """The part of `totals` that is still waiting."""
    stalled: float | None = None
    """The Unix time of the last trade, if requests have gone on waiting or being turned away."""
    diagnosis: Diagnosis | None = None
    ended: Tally = _NOTHING
    """The part of `totals` that is final, and so never falls."""

    @property
    def efficiency(self) -> float | None:
        return _share(self.totals)

    @property
    def recent_efficiency(self) -> float | None:
        return _share(self.recent)

    def to_json(self) -> dict[str, Any]:
        return {
            **{name: value for name, value in vars(self).items() if name != "conditions"},
            **dataclasses.asdict(self.conditions),
            "totals": _json(self.totals),
            "recent": _json(self.recent),
            "ended": _json(self.ended),
            "waiting": asdict(self.waiting),
            "diagnosis": self.diagnosis and dataclasses.asdict(self.diagnosis),
            "members": [member.to_json() for member in self.members],
            "efficiency": self.efficiency,
            "recent_efficiency": self.recent_efficiency,
            "attendance": self.attendance and self.attendance.to_json(),
        }


class CounterBoard:
    """Sums the members' counters. It keeps one small entry a member, whatever is sent."""

    def __init__(
        self, network: Network, peers: int | None = None, conditions: Conditions = _PLAIN
    ) -> None:
        self._conditions = conditions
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
        self._reporters: dict[bytes, _Member] = {}
        self._by_name: list[tuple[str, bytes]] = []  # the first LISTED
        self._ended = self._watched = Tally()
        self._history: deque[tuple[float, Tally]] = deque(maxlen=int(RECENT) + 1)
        self._ignored = 0
        self._continuum = _continuum(network.charter, conditions)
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
                kind = _KINDS.get((topic or "").rpartition("/")[2], Counters)
                self._add(decode(payload, kind), topic)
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
        members, today = self._reporters.values(), time.time()
        # What a member left waiting when it fell silent is in the totals, but waits no more.
        waiting = _waiting([it.run for it in members if it.run.is_live(today)])
        return Reading(
            self.network.id.hex(),
            self._reporting,
            _waiting([it.run for it in members]).added_to(self._ended),
            waiting.added_to(_sum(self._watched, history[0][1], -1)),
            peers,
            self._predict(peers),
            self._continuum,
            self._ignored + (self._observer.ignored if self._observer else 0),
            self._observer is None or self._observer.link.connected,
            None
            if online is None
            else self._attend(self.network, frozenset(online), self._stamp()),
            sum(it.cut_short for it in members),
            self._conditions,
            tuple(self._reporters[key].counts(key, today) for _, key in self._by_name),
            waiting,
            _stalled([it.run for it in members], today),
            _diagnosis(members),
            self._ended,
        )

    def _enter(self, observer: Observer, everyone: bool, network: Network) -> None:
        """Start listening to `network`, which is the first one or a successor.

        Members' counts carry over a renewal, but each member's new pass must be checked.
        """
        self.network, self._reporting = network, 0
        for member in self._reporters.values():
            member.checked = b""
        self._continuum = _continuum(network.charter, self._conditions)
        for subscriber in self._subscribers:
            observer.stop_listening(subscriber)
        counting = observer.listen(
            [topic(network.id) for topic in _TOPICS.values()],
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

    def _add(self, report: Report, topic: str | None) -> None:
        card, shown = report.member.card, digest(report.member)
        if topic not in (None, _TOPICS[type(report)](self.network.id, card.key)):
            raise Invalid("counters are not on their member's topic")
        known = self._reporters.get(card.key)
        if known is None and len(self._reporters) >= MEMBERS:
            raise Invalid("too many members")
        member = known or _Member(card.name, _Run())
        if shown != member.checked:
            self.network.check_pass(report.member)
        check_signed(self.network.id, report, card.key)
        self._reporting += not member.checked
        before = member.ended
        member.take(report, time.time())
        member.checked = shown
        gain = _sum(member.ended, before, -1)
        self._ended = _sum(self._ended, gain)
        # A member's first counters may cover requests of long ago, so they do not count as recent.
        if known:
            self._watched = _sum(self._watched, gain)
        else:
            self._reporters[card.key] = member
            insort(self._by_name, (card.name, card.key))
            del self._by_name[LISTED:]

    def _predict(self, peers: int) -> float | None:
        if self._conditions.departures:  # members do not report thresholds, so no figure is exact
            return self._continuum
        charter = self.network.charter
        try:
            tokens = round(peers * charter.supply)
            return finite_efficiency(peers, tokens, charter.threshold, self._conditions.tries)
        except (BadInput, OverflowError):
            return None


@asynccontextmanager
async def watching(
    network: str,
    broker: Urls,
    peers: int | None = None,
    conditions: Conditions = _PLAIN,
    everyone: bool = False,
) -> AsyncIterator[CounterBoard]:
    """Follow a network, given its id, charter file or folder.

    With `everyone` the board also finds which members are online, and not only which witnesses.
    """
    board = CounterBoard(await find_network(network, broker), peers, conditions)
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


def _waiting(runs: Sequence[_Run]) -> Waiting:
    return Waiting(*map(sum, zip(*(astuple(run.waiting) for run in runs), strict=True)))


def _stalled(runs: Sequence[_Run], now: float) -> float | None:
    """When the last trade was, if the members that are running have gone unserved since."""
    running = [run for run in runs if run.is_live(now)]
    if not running:
        return None
    began = min(run.began for run in running)
    last_trade = max(began, *(run.traded for run in runs))
    unserved = max(
        min(now - last_trade, run.unserved + (now - run.heard if run.waiting.total else 0.0))
        for run in running
    )
    trades = max(1, sum(run.tally.trades for run in running), sum(run.served for run in running))
    mean_gap = (last_trade - began) / trades
    if unserved >= SHORTEST_STALL and is_stall(unserved, now - began, mean_gap, shortest=RECENT):
        return round(last_trade, 3)
    return None


def _diagnosis(members: Collection[_Member]) -> Diagnosis | None:
    rows = [
        (
            it.ended.asked + it.run.waiting.total,
            it.served + it.declined,
            it.ended.no_token + it.run.waiting.no_token,
            it.declined,
        )
        for it in members
    ]
    # The counts are capped, so that a member's lie cannot overflow their sums.
    counts = np.minimum(np.array(rows, float), 2**40).astype(np.int64).reshape(-1, 4)
    asked, was_asked, dry, full = counts.T
    if not asked.any():
        return None
    return diagnose([it.name for it in members], asked, was_asked, dry, full)


def _continuum(charter: Charter, conditions: Conditions) -> float:
    """The share of the members' counted requests that ends in trade. Free service is uncounted."""
    if not conditions.departures:
        return efficiency(charter.supply, charter.threshold, tries=conditions.tries)
    if charter.ratio is None or charter.beta is None:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in conditions.departures)
        raise BadInput(f"this charter names no ratio to find thresholds from: leave out {flags}")
    environment = Environment(charter.ratio, charter.beta, charter.rho)
    return outcome(environment, charter.supply, conditions).traded * (1 - conditions.failure_rate)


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
