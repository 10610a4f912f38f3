"""A lab in which every peer runs the user's app."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.issuance import peer_names, witness_names
from scripnet.lab.experiment import App
from scripnet.lab.hosts.orders import Attend, Count, Ended, Forecast, Go, PeerState, UnderWay
from scripnet.lab.measures.counts import (
    NOBODY,
    MatchOutcome,
    Measurement,
    Present,
    RequestLog,
    outcome_of,
)
from scripnet.lab.measures.diagnosis import diagnose
from scripnet.lab.measures.recorder import Recorder
from scripnet.lab.measures.run import AppRun
from scripnet.lab.measures.timing import Stopwatch
from scripnet.lab.runners.network import LabNetwork, last_lines
from scripnet.lab.scenario.lines import STEP
from scripnet.lab.scenario.scenario import Scenario, start_holdings
from scripnet.node.stats import RequestRecord
from scripnet.protocol.errors import ScripnetError

_MOST_SLICES = 200
_SHORTEST_SLICE = 0.25  # seconds
_FIRST_FORECAST = 10  # with fewer requests, their rate is too uncertain to forecast
_FORECAST_GROWTH = 1.25  # the rate is told again when the requests have grown by this factor
_SETTLING = 3.0  # seconds for the last payments to reach their wallets
_WAITED = 0.1  # seconds of lacking a token, beyond which a request has waited for one
_REMARKED = 0.02  # up to this share of requests may depart from the model without a remark
_CHANCE = 0.001  # the chance of wrongly reporting equal demand as unequal


class AppPlay:
    """Runs an app at every peer, and records its requests.

    Each peer has a host of its own with the same number, and the run goes on if one dies.
    """

    def __init__(
        self,
        network: LabNetwork,
        scenario: Scenario,
        app: App,
        stopwatch: Stopwatch,
        log: RequestLog | None,
    ) -> None:
        self._network, self._pool = network, network.pool
        self._scenario, self._app = scenario, app
        self._stopwatch, self._recorder = stopwatch, Recorder(scenario, log, "app")
        self._numbers = {member: peer for peer, member in network.ids.items()}
        self._slice: list[tuple[int, int, MatchOutcome]] = []  # each request's client and server
        self._records: list[RequestRecord | None] = []
        self._requests = self._waited = 0
        self._began = 0.0
        self._next_forecast = _FIRST_FORECAST if scenario.best_responders() else math.inf
        self._pool.on_news, self._pool.on_death = self._hear, self._record_death
        self._pool.on_under_way = self._note_under_way
        self._under_way: dict[int, UnderWay] = {}
        self._online = np.ones(scenario.peers, np.bool_)
        self._present: list[Present] = []

    def play(self, progress: Callable[[int, int], None]) -> None:
        network, pool, seconds = self._network, self._pool, self._app.seconds
        presence, peers = self._scenario.schedule.steps(), set(range(self._scenario.peers))
        if churns := self._scenario.schedule.changes:
            self._online = next(presence)
            network.ask_all(network.attendance(self._online))
        network.tell_all(Go())
        self._stopwatch.start()
        self._note_online()
        began, whole = pool.now(), math.ceil(seconds)
        self._began = began
        progress(0, whole)
        for moment, ends_slice in _moments(seconds):
            pool.wait(lambda: peers <= pool.faults.keys(), began + moment - pool.now())
            if ends_slice:
                self._end_slice()
                network.tell_all(Count())
            elif moment < seconds:
                progress(int(moment), whole)
                if churns:
                    self._attend(next(presence))
        self._stopwatch.stop()
        progress(whole, whole)

    def measure(self) -> Measurement:
        """Let payments settle, and measure the run. The apps must have been stopped already."""
        network, scenario = self._network, self._scenario
        network.settle(_SETTLING)
        network.ask_all(Attend(set(network.ids.values())))
        network.ask_all(Count())
        self._end_slice()
        if not self._requests:
            raise self._nothing_to_measure()
        recorder = self._recorder
        standings = [self._pool.standings[peer] for peer in range(scenario.peers)]
        # A server's own count is used, since not every request that it served is reported.
        recorder.accounts.served[:] = [standing.served for standing in standings]
        measured = replace(recorder.result(), present=tuple(self._present))
        unlike = unlike_the_model(
            measured,
            [standing.declined for standing in standings],
            self._waited,
            sum(standing.own_strategy for standing in standings),
            len(self._pool.faults),
        )
        asked = measured.accounts.asked.astype(np.int64)
        demand = asked, recorder.was_asked, recorder.dry, recorder.full, start_holdings(scenario)
        found = diagnose(self._names(), *demand)
        return replace(measured, seconds=self._app.seconds, unlike=tuple(unlike), diagnosis=found)

    def logs(self) -> AppRun:
        names, scenario = self._names(), self._scenario
        logs = {names[peer]: self._network.log(peer) for peer in range(scenario.peers)}
        faults = {names[peer]: what for peer, what in sorted(self._pool.faults.items())}
        return AppRun(self._app.name, self._app.seconds, logs, faults)

    def _attend(self, online: NDArray[np.bool_]) -> None:
        moving = self._pool.alive.intersection(np.flatnonzero(self._online != online).tolist())
        self._online, attend = online, self._network.attendance(online)
        self._note_online()
        for peer in moving:
            self._network.tell(peer, attend)

    def _note_online(self) -> None:
        online = np.flatnonzero(self._online).tolist()
        self._stopwatch.note_online(self._pool.alive.intersection(online))

    def _note_under_way(self, news: UnderWay) -> None:
        self._under_way[news.peer] = news
        self._stopwatch.note_waiting(news.peer, bool(news.waiting.total))

    def _hear(self, news: Ended | PeerState) -> None:
        assert isinstance(news, Ended)
        self._stopwatch.add(news.peer, news.record)
        if not news.record.cut_short:
            self._count(news.peer, outcome_of(news.record), news.record)
        if self._requests >= self._next_forecast:
            self._forecast()

    def _forecast(self) -> None:
        """An app's rate is not known beforehand, so best-responding peers hear the rate so far."""
        if (elapsed := self._pool.now() - self._began) > 0:
            self._next_forecast = _FORECAST_GROWTH * self._requests
            self._network.tell_all(Forecast(self._requests / self._scenario.peers / elapsed))

    def _record_death(self, peer: int) -> None:
        self._pool.faults.setdefault(peer, self._network.death(peer))
        self._note_online()
        if last := self._under_way.pop(peer, None):
            for outcome, number in (
                (MatchOutcome.NO_TOKEN, last.waiting.no_token),
                (MatchOutcome.REFUSED, last.waiting.refused),
                (MatchOutcome.FAILED, last.requests - last.waiting.no_token - last.waiting.refused),
            ):
                for _ in range(number):
                    self._count(peer, outcome, None)

    def _count(self, client: int, outcome: MatchOutcome, record: RequestRecord | None) -> None:
        server = self._numbers.get(record.server or "", NOBODY) if record else NOBODY
        if server >= self._scenario.peers:  # it only witnesses
            server = NOBODY
        self._slice.append((client, server, outcome))
        self._records.append(record)
        self._requests += 1
        if record and record.token_wait > _WAITED:
            self._waited += 1

    def _end_slice(self) -> None:
        clients, servers, outcomes = np.array(self._slice, np.int64).reshape(-1, 3).T
        holdings = self._network.holdings()
        self._recorder.add(clients, servers, outcomes.astype(np.int8), holdings, self._records)
        self._slice, self._records = [], []
        if self._scenario.schedule.changes:
            self._present.append(Present.among(self._online, holdings))

    def _names(self) -> list[str]:
        scenario = self._scenario
        return [*(scenario.names or peer_names(scenario.peers)), *witness_names(scenario.witnesses)]

    def _nothing_to_measure(self) -> ScripnetError:
        ran, cut_short = self.logs(), self._stopwatch.result().cut_short
        if self._present and not any(each.peers for each in self._present):
            return ScripnetError(f"no peer was online in {ran.seconds:g} s: make the run longer")
        name = next(iter(ran.faults), self._names()[0])
        said = ran.faults.get(name) or f"logged:\n{last_lines(ran.logs[name])}"
        waiting = f", and {cut_short:,} were still under way" if cut_short else ""
        return ScripnetError(
            f"no request ended in {ran.seconds:g} s{waiting}, so there is nothing to measure. "
            f"{name} {said}"
        )


def unlike_the_model(
    run: Measurement, declined: Sequence[int], waited: int, own_strategies: int, faults: int
) -> Iterator[str]:
    """The ways in which an app's demand departed from the model. `declined` is for each peer."""
    from scipy.special import chdtrc

    scenario, reached = run.scenario, run.accounts.served + np.array(declined)
    # In the model all peers ask, and are asked, equally often. This is Pearson's test of that.
    for counts, what in ((run.accounts.asked, "asked"), (reached, "were asked to serve")):
        mean = float(np.mean(counts))
        if mean and chdtrc(len(counts) - 1, np.var(counts) * len(counts) / mean) < _CHANCE:
            yield f"peers {what} unequally, from {min(counts):,} to {max(counts):,} times"
    retried = sum(declined) - run.totals.refused if scenario.tries == 1 else 0
    for number, what in (
        (retried, "refused requests went on to another provider"),
        (waited, "requests waited for a token"),
        (run.totals.failed, "requests failed"),
    ):
        if number > _REMARKED * run.matches:
            yield f"{what}, {number:,} times"
    for number, what in (
        (own_strategies, "had a strategy of their own"),
        (
            scenario.deviants,
            f"followed a strategy from {'--group' if scenario.traits else '--mix'}",
        ),
        (faults, "failed"),
    ):
        if number:
            yield f"{number:,} of {scenario.peers:,} peers {what}"
    if scenario.dealt_by_group:
        yield "some groups started with tokens of their own"
    if scenario.schedule.changes:
        yield "peers came and went"


def _moments(seconds: float) -> Iterator[tuple[float, bool]]:
    """The times at which the lab acts, in order, each with whether it ends a slice.

    They are each step, the end of each slice but the last, and the end of the run.
    """
    slices = max(1, min(_MOST_SLICES, int(seconds / _SHORTEST_SLICE)))
    ends = [(seconds * number / slices, True) for number in range(1, slices)]
    steps = ((STEP * number, False) for number in range(1, math.ceil(seconds / STEP)))
    yield from heapq.merge(ends, steps, [(seconds, False)])
