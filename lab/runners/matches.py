"""Rounds or a trace among real nodes: the lab says who asks whom, and counts how it ended."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice, repeat

import msgspec
import numpy as np
from numpy.typing import NDArray

from scripnet.lab.hosts.orders import (
    AskForEcho,
    Ended,
    Expect,
    Forecast,
    Go,
    Notice,
    PeerState,
    SetAge,
)
from scripnet.lab.measures.counts import (
    Absence,
    Absences,
    MatchOutcome,
    Measurement,
    Present,
    RequestLog,
    outcome_of,
)
from scripnet.lab.measures.recorder import Recorder
from scripnet.lab.measures.timing import Stopwatch
from scripnet.lab.runners.network import LabNetwork
from scripnet.lab.scenario.scenario import Scenario, matches, start_holdings
from scripnet.lab.scenario.strategies import BEST_RESPONSE
from scripnet.lab.traces import outcomes as replays
from scripnet.lab.traces import replay
from scripnet.lab.traces.reader import Trace
from scripnet.lab.traces.replay import Ages, batches, self_interested_share
from scripnet.node.client.payments import ESCROW_AFTER
from scripnet.node.stats import RequestRecord
from scripnet.protocol.errors import ScripnetError

_UNSERVED = MatchOutcome.REFUSED, Absence.NO_SERVER
_AHEAD = 10_000  # matches that are looked at beyond the oldest unfinished one

Progress = Callable[[int, int], None]

# After this many requests have failed in a row, each begun after the one before had ended, the
# broker is taken to be down.
_MOST_FAILURES = 3
_PROGRESS_EVERY = 16  # progress is reported after every so many requests of a trace


# Runs requests among real nodes concurrently, but in order for each peer.
#
# A request begins once the earlier ones of the same peers have ended. Requests that share no peer
# cannot affect each other, so the outcome is the same as if they ran one at a time.


@dataclass(eq=False, slots=True)
class Match:
    client: int
    servers: Sequence[int]  # the next is asked if one refuses or is away
    ages: Sequence[float] = ()  # the servers' ages by a trace's clock
    tried: int = 0
    setting_age: bool = False  # the server is being told the trace's time, and is asked next
    outcome: MatchOutcome | Absence = MatchOutcome.FAILED
    record: RequestRecord | None = None  # its duration is the sum over all its tries
    holdings: dict[int, int] = field(default_factory=dict)  # its peers' holdings after it ended
    awaited: int = 0  # how many of its peers are busy with earlier matches
    ended: bool = False

    @property
    def server(self) -> int:
        """The last one asked."""
        return self.servers[self.tried - 1]


class Pipeline:
    def __init__(self, network: LabNetwork, scenario: Scenario, ages: Ages | None = None) -> None:
        """`ages` are the peers' ages by a trace's clock.

        If they are given, a server whose strategy can look at its age is told it before each
        request.
        """
        self._network, self._ages = network, ages
        seeing = BEST_RESPONSE, *scenario.functions
        self._sees_age = [strategy in seeing for strategy in scenario.strategies]
        self._holdings: list[int] = start_holdings(scenario).tolist()
        self._spends = [does.spends for does in scenario.conducts()]
        self._queues: list[deque[Match]] = [deque() for _ in self._holdings]
        self._heard: deque[Ended | PeerState] = deque()
        network.pool.on_news = self._heard.append

    def play(self, drawn: Iterable[tuple[int, Sequence[int]]]) -> Iterator[Match]:
        """The matches as they ended, in the order given. One with no server asks nobody."""
        unfinished: deque[Match] = deque()
        for client, servers in drawn:
            unfinished.append(match := Match(client, servers, ended=not servers))
            if self._ages:
                self._ages.next_row(client, servers)
                match.ages = [self._ages.of(server) for server in servers]
            if servers and not self._spends[client]:
                match.tried, match.outcome, match.ended = 1, MatchOutcome.HOARDED, True
            elif servers:
                self._enter(match)
            if len(unfinished) > _AHEAD:
                yield self._finish(unfinished.popleft())
        while unfinished:
            yield self._finish(unfinished.popleft())

    def _enter(self, match: Match) -> None:
        for peer in (match.client, *match.servers):
            match.awaited += bool(self._queues[peer])
            self._queues[peer].append(match)
        if not match.awaited:
            self._ask(match)

    def _finish(self, match: Match) -> Match:
        pool, patience = self._network.pool, self._network.patience
        while not match.ended:
            if not pool.wait(lambda: self._heard, patience):
                raise ScripnetError(f"no request ended in {patience:.0f} s: is the broker up?")
            news = self._heard.popleft()
            self._advance(self._queues[news.peer][0], news)
        return match

    def _ask(self, match: Match) -> None:
        match.tried += 1
        if match.ages and self._sees_age[server := match.server]:
            match.setting_age = True
            self._network.tell(server, SetAge(server, match.ages[match.tried - 1]))
        else:
            self._order_request(match)

    def _order_request(self, match: Match) -> None:
        server = self._network.ids[match.server]
        self._network.tell(match.client, AskForEcho(match.client, server, again=match.tried > 1))

    def _advance(self, match: Match, news: Ended | PeerState) -> None:
        if match.setting_age:
            match.setting_age = False
            return self._order_request(match)
        self._holdings[news.peer] = match.holdings[news.peer] = news.holding
        if isinstance(news, Ended):
            record, first = news.record, match.record
            match.outcome = Absence[news.absence] if news.absence else outcome_of(record)
            if first:
                record = msgspec.structs.replace(
                    record, began=first.began, seconds=first.seconds + record.seconds
                )
            match.record = record
            if match.outcome in _UNSERVED and match.tried < len(match.servers):
                return self._ask(match)
            if match.outcome == MatchOutcome.TRADE:
                paid = self._holdings[match.server] + 1
                # A result this slow may have been opened with the witnesses' shares of its key,
                # before the payment reached the server. So wait until the server holds the token.
                if news.record.seconds > ESCROW_AFTER / 2:
                    return self._network.tell(match.server, Expect(match.server, paid))
                self._holdings[match.server] = match.holdings[match.server] = paid
        match.ended = True
        for each in (match.client, *match.servers):
            queue = self._queues[each]
            queue.popleft()
            if queue:
                queue[0].awaited -= 1
                if not queue[0].awaited:
                    self._ask(queue[0])
        return None


class MatchPlay:
    def __init__(
        self, network: LabNetwork, scenario: Scenario, stopwatch: Stopwatch, log: RequestLog | None
    ) -> None:
        self._network, self._scenario = network, scenario
        self._stopwatch, self._log = stopwatch, log
        self._absences: Counter[str] = Counter()
        self._ages: replay.Ages | None = None
        self._online = np.ones(scenario.peers, np.bool_)  # when the latest match was played

    def rounds(self, progress: Progress) -> Measurement:
        scenario = self._scenario
        recorder, holdings = Recorder(scenario, self._log), start_holdings(scenario)
        played = self._play(
            (client, servers[place :: len(clients)].tolist())
            for clients, servers in matches(scenario)
            for place, client in enumerate(clients.tolist())
        )
        present, by_group = [], bool(scenario.schedule.groups)
        progress(0, scenario.rounds)
        for done in range(1, scenario.rounds + 1):
            ended = [each for each in islice(played, scenario.pairs) if each.servers]
            for each in ended:
                holdings[list(each.holdings)] = list(each.holdings.values())
            if done == scenario.rounds:
                holdings = self._network.settle()
            # A round in which every client was away keeps its row if groups count the rounds.
            if ended or by_group:
                present.append(Present.among(self._online, holdings))
                pairs = np.array([(each.client, each.server) for each in ended], np.int64)
                clients, servers = pairs.reshape(-1, 2).T
                outcomes = np.array([each.outcome for each in ended], np.int8)
                recorder.add(clients, servers, outcomes, holdings, [each.record for each in ended])
            progress(done, scenario.rounds)
        if absences := self._count_absences(scenario.rounds * scenario.pairs):
            measured = recorder.result()
            return replace(measured, absences=absences, settled=None, present=tuple(present))
        return recorder.result()

    def trace(self, trace: Trace, progress: Progress) -> Measurement:
        asked = np.zeros(len(trace), np.bool_)
        servers, outcomes, records = [], [], []
        self._ages = replay.Ages(trace)
        present, held = [], start_holdings(self._scenario)
        changes, in_rounds = self._scenario.schedule.changes, self._scenario.draws_demand
        if self._scenario.stakes:
            self._network.ask_all(Forecast(replay.rate(trace)))
        for row, each in enumerate(self._play(chain.from_iterable(batches(self._scenario, trace)))):
            if not row % _PROGRESS_EVERY:
                progress(row, len(trace))
            if each.servers:
                asked[row] = True
                servers.append(each.server)
                outcomes.append(each.outcome)
                records.append(each.record)
            if changes and (each.servers or in_rounds):
                held[list(each.holdings)] = list(each.holdings.values())
                present.append(Present.among(self._online, held))
        holdings, absences = self._network.settle(), self._count_absences(len(trace))
        progress(len(trace), len(trace))
        made = replace(
            trace, clients=trace.clients[asked], servers=trace.servers[asked], times=None
        )
        ended = np.array(servers, np.intc), np.array(outcomes, np.int8)
        ends = marks = replays.part_ends(self._scenario, len(made))
        if in_rounds:  # a round keeps its place, however many of its clients were away
            ends = np.append(0, asked.cumsum())[marks].tolist()
        measured = replays.measure(self._scenario, made, *ended, holdings, self._log, records, ends)
        share = self_interested_share(self._scenario, trace)
        if changes:
            present = [present[max(mark - 1, 0)] for mark in marks[1:]]
            measured = replace(measured, settled=None)
        return replace(measured, absences=absences, self_interested=share, present=(*present,))

    def _play(self, drawn: Iterator[tuple[int, Sequence[int]]]) -> Iterator[Match]:
        """The matches as they ended, in the order drawn. An absent client's has no server."""
        failures, failed_at = 0, 0.0
        self._network.tell_all(Go())
        self._stopwatch.start()
        for done, (each, online) in enumerate(self._attended(drawn), 1):
            self._online = online
            self._note_absence(each, online)
            if record := each.record:
                self._stopwatch.add(each.client, record)
                if each.outcome in (MatchOutcome.TRADE, MatchOutcome.REFUSED):
                    failures = 0
                elif each.outcome is MatchOutcome.FAILED and record.began >= failed_at:
                    failures, failed_at = failures + 1, record.began + record.seconds
            if failures == _MOST_FAILURES:
                raise ScripnetError(f"by request {done:,} every one was failing: is the broker up?")
            yield each

    def _attended(
        self, drawn: Iterator[tuple[int, Sequence[int]]]
    ) -> Iterator[tuple[Match, NDArray[np.bool_]]]:
        """The schedule takes a step after as many matches as a round has."""
        network, scenario = self._network, self._scenario
        pipeline, before = (
            Pipeline(network, scenario, self._ages),
            np.ones(scenario.peers, np.bool_),
        )
        if not scenario.schedule.changes:
            yield from ((each, before) for each in pipeline.play(drawn))
            return
        sizes: Iterable[int] = repeat(scenario.pairs)
        if scenario.draws_demand:
            sizes = np.diff(scenario.round_ends()).tolist()
        for size, online in zip(sizes, scenario.schedule.steps(), strict=False):
            if not (step := list(islice(drawn, size))) and size:
                return
            if (online != before).any():
                network.settle()
                network.ask_all(network.attendance(before := online))
                network.ask_all(Notice())
            present = [(client, servers if online[client] else ()) for client, servers in step]
            yield from ((each, online) for each in pipeline.play(present))

    def _note_absence(self, match: Match, online: NDArray[np.bool_]) -> None:
        counts = self._absences
        if not match.servers:
            counts["client_away"] += 1
        elif match.outcome is not MatchOutcome.HOARDED:
            counts[match.outcome.name.lower()] += 1
            if online[match.server]:
                counts["between_online"] += 1
                counts["failed_between_online"] += match.outcome in (MatchOutcome.FAILED, *Absence)

    def _count_absences(self, drawn: int) -> Absences | None:
        if not self._scenario.schedule.changes:
            return None
        if self._absences["client_away"] == drawn:
            remedy = "see when the groups arrive" if self._scenario.traits else "raise --uptime"
            raise ScripnetError(f"no client was online when its turn came: {remedy}")
        return Absences(*(self._absences[name] for name in Absences._fields))
