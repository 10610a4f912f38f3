"""A running network's efficiency, from the counters that members choose to publish."""

import asyncio
import dataclasses
import re
import time
from bisect import insort
from collections import deque
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from msgspec.structs import astuple

from scripnet.designer.model.continuum import efficiency
from scripnet.designer.model.environment import Conditions, Environment
from scripnet.designer.model.finite import finite_efficiency
from scripnet.designer.model.population import outcome
from scripnet.lab.measures.diagnosis import (
    LEFT_AFTER,
    LISTED,
    SHORTEST_STALL,
    Diagnosis,
    Health,
    Lever,
    diagnose,
    is_stall,
    lever,
)
from scripnet.lab.watch.advice import Renewing, advise
from scripnet.lab.watch.books import COUNTED, NO_FOLDER, Bookkeeper
from scripnet.lab.watch.census import SILENT, Census
from scripnet.lab.watch.reading import MemberCounts, Reading
from scripnet.node.discovery.observer import PresenceObserver
from scripnet.node.discovery.quorum import QuorumHealth, attendance
from scripnet.node.errors import HomeError
from scripnet.node.membership.network import RenewalFollower, network_history, read_register
from scripnet.node.storage.home import read_document
from scripnet.node.tasks import beside
from scripnet.node.transport.address import Urls
from scripnet.node.transport.link import MqttLink
from scripnet.node.transport.observer import Observer, Subscriber
from scripnet.protocol import documents
from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.counters import (
    ACTIVITY,
    CUT_SHORT,
    HOLDING,
    Activity,
    Counters,
    CutShort,
    Holding,
    Tally,
    Waiting,
    activity_topic,
    counters_topic,
    cut_short_topic,
    holding_topic,
)
from scripnet.protocol.encoding import decode, digest
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.topics import Calls

# The most members that are tracked. Further ones are ignored: an earlier member cannot be dropped
# to make room, since its requests would be counted again at its next report.
MEMBERS = 250_000
RECENT = 60.0  # seconds
EARLIER = 24  # earlier charters under which the members' last reports are sought
PATIENCE = 8.0  # the most seconds that a last reading waits for the witnesses
_PACE = 10_000  # members whose health is worked out again in a second, at most
# Requests call for advice once there are so many, and trade is below this share of the prediction.
_ENOUGH, _POOR = 50, 0.7
_PLAIN = Conditions()
_LONGEST = 1024  # the most bytes in a message of counters
_NOTHING, _NONE_WAITING = Tally(), Waiting()

Report = Counters | CutShort | Activity
# By a topic's last level.
_KINDS: dict[str, type[Report | Holding]] = {
    CUT_SHORT: CutShort,
    ACTIVITY: Activity,
    HOLDING: Holding,
}
_TOPICS = {
    Counters: counters_topic,
    CutShort: cut_short_topic,
    Activity: activity_topic,
    Holding: holding_topic,
}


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
        return now - self.heard < SILENT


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
        if (
            gain.trades and self.checked and self.run.number >= 0
        ):  # members of earlier releases tell of trades only so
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


class CounterBoard:
    """Sums the members' counters. It keeps one small entry a member, whatever is sent."""

    def __init__(
        self,
        network: Network,
        peers: int | None = None,
        conditions: Conditions = _PLAIN,
        left_after: float = LEFT_AFTER,
    ) -> None:
        self.census = Census(left_after)
        self._keeping: asyncio.Task[None] | None = None
        self._health: tuple[float, Health] | None = None  # the last, and when it was worked out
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
        self._watched_before = Tally()  # the part of `_watched` from before the last renewal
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
        reading = Reading(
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
        return self._with_health(reading, now, today)

    @asynccontextmanager
    async def keeping_books(self, folder: Path, broker: Urls) -> AsyncIterator[None]:
        """Draw on the network's folder, and on the witnesses if the designer's key is there."""
        keeper = self.census.keeper = Bookkeeper(folder, broker)
        await keeper.read()
        if keeper.books and self._observer:
            for old in keeper.books.earlier[-EARLIER:]:
                self._observer.listen(
                    [activity_topic(old.id)], partial(self.census.note_earlier, old)
                )
        now = asyncio.get_running_loop().time

        def watched() -> tuple[Network, set[bytes] | None]:
            return self.network, self._witnesses.witnesses(now()) if self._witnesses else None

        async with beside(keeper.keep_up(watched)) as self._keeping:
            yield

    async def witnessed(self) -> None:
        """Wait a little for the witnesses' first answer, if they are being asked."""
        if keeper := self.census.keeper:
            with suppress(TimeoutError):
                await asyncio.wait_for(keeper.tried.wait(), PATIENCE)
        self._health = None

    def _with_health(self, reading: Reading, now: float, today: float) -> Reading:
        if (task := self._keeping) and task.done() and not task.cancelled():
            task.result()  # it has failed, and old holdings must not pass for current ones
        if not self._health or abs(now - self._health[0]) >= len(self.census) // _PACE:
            self._health = now, self.census.health(self.network, self.members, now, today)
        health = self._health[1]
        # Members' own totals may go back to before a renewal that has already mended things.
        seen = reading.waiting.added_to(_sum(self._watched, self._watched_before, -1))
        renewing, why_not = Renewing(), NO_FOLDER
        if keeper := self.census.keeper:
            # A URL with a login is left to be filled in, since the command is shown on the page.
            url = keeper.broker if isinstance(keeper.broker, str) else None
            shown = "URL" if url and "@" in url else url
            books, why_not = keeper.books, keeper.why_not
            usable = books and books.designer and books.network.id == self.network.id
            folder = str(keeper.folder) if usable or keeper.closed else renewing.folder
            renewing = Renewing(folder, shown, keeper.closed)
        return dataclasses.replace(
            reading,
            health=health,
            advice=tuple(advise(health, _trouble(reading, seen), renewing))
            if reading.connected
            else (),
            why_unwitnessed=why_not if health.witnessed_at is None else None,
        )

    def _enter(self, observer: Observer, everyone: bool, network: Network) -> None:
        """Start listening to `network`, which is the first one or a successor.

        Members' counts carry over a renewal, but each member's new pass must be checked.
        """
        self.network, self._reporting, self._health = network, 0, None
        self._watched_before = self._watched
        self.census.renew()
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
            before, self.members = self.members, PresenceObserver(network, observer.link)
            if before:
                before.restart()  # which notes that those online were seen just now
                self.members.ignored, self.members.last_online = before.ignored, before.last_online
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

    def _add(self, report: Report | Holding, topic: str | None) -> None:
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
        before, counted = member.ended, member.run.number >= 0
        self.census.note(card.key, card.name, report, time.time())
        if not isinstance(report, Holding):
            member.take(report, time.time())
        member.checked = shown
        gain = _sum(member.ended, before, -1)
        self._ended = _sum(self._ended, gain)
        # A member's first counters may cover requests of long ago, so they do not count as recent.
        if counted:
            self._watched = _sum(self._watched, gain)
        if not known:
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
    left_after: float = LEFT_AFTER,
) -> AsyncIterator[CounterBoard]:
    """Follow a network, given its id, charter file or folder.

    With `everyone` the board also finds which members are online, and not only which witnesses.
    It needs that to tell who has left.
    """
    board = CounterBoard(await find_network(network, broker), peers, conditions, left_after)
    board.folder = Path(network)
    board.follow(observer := Observer(MqttLink(broker)), everyone)
    async with observer, AsyncExitStack() as stack:
        if (board.folder / documents.CHARTER_FILE).is_file():
            await stack.enter_async_context(board.keeping_books(board.folder, broker))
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


def _trouble(reading: Reading, seen: Tally) -> Lever | None:
    """What to change, if too many of the requests `seen` lacked a token or a willing server."""
    if reading.attendance and reading.attendance.movable_share < 1:
        return None  # frozen tokens would stop trade under any rules
    expected = _POOR * (reading.predicted or reading.continuum) * seen.asked
    poor = seen.asked >= _ENOUGH and seen.trades + seen.failed < expected
    unserved = seen if seen.no_token or seen.refused else reading.totals
    if (poor or reading.stalled is not None) and (unserved.no_token or unserved.refused):
        return lever(reading.diagnosis, unserved.no_token, unserved.refused)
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
