"""A lab in which every peer runs the user's app."""

import heapq
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.issuance import peer_names, witness_names
from scripnet.lab.experiment import App
from scripnet.lab.hosts.orders import Attend, Count, Ended, Forecast, Go, PeerState, UnderWay
from scripnet.lab.measures.counts import (
    NOBODY,
    AppRecorder,
    MatchOutcome,
    RequestLog,
    Timed,
    outcome_of,
)
from scripnet.lab.measures.run import AppRun
from scripnet.lab.measures.timing import Stopwatch
from scripnet.lab.runners.network import LabNetwork, last_lines
from scripnet.lab.scenario.lines import STEP
from scripnet.lab.scenario.scenario import Scenario, spells
from scripnet.node.stats import RequestRecord
from scripnet.protocol.errors import ScripnetError

_MOST_SLICES = 200
_SHORTEST_SLICE = 0.25  # seconds
_FIRST_FORECAST = 10  # with fewer requests, their rate is too uncertain to forecast
_FORECAST_GROWTH = 1.25  # the rate is told again when the requests have grown by this factor
_SETTLING = 3.0  # seconds for the last payments to reach their wallets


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
        self._stopwatch, self._log = stopwatch, log
        self._recorder = AppRecorder(scenario)
        self._numbers = {member: peer for peer, member in network.ids.items()}
        self._rows: list[tuple[int, int, MatchOutcome, RequestRecord | None]] = []  # of this slice
        self._began = 0.0
        self._next_forecast = _FIRST_FORECAST if scenario.best_responders() else math.inf
        self._pool.on_news, self._pool.on_death = self._hear, self._record_death
        self._pool.on_under_way = self._note_under_way
        self._under_way: dict[int, UnderWay] = {}
        self._online = np.ones(scenario.peers, np.bool_)

    def play(self, progress: Callable[[int, int], None]) -> None:
        network, pool, seconds = self._network, self._pool, self._app.seconds
        presence, peers = spells(self._scenario), set(range(self._scenario.peers))
        if churns := self._scenario.lines.uptime < 1:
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

    def measure(self) -> Timed:
        """Let payments settle, and measure the run. The apps must have been stopped already."""
        network, scenario = self._network, self._scenario
        network.settle(_SETTLING)
        network.ask_all(Attend(set(network.ids.values())))
        network.ask_all(Count())
        self._end_slice()
        if not self._recorder.requests:
            raise self._nothing_to_measure()
        standings = [self._pool.standings[peer] for peer in range(scenario.peers)]
        return self._recorder.result(
            self._app.seconds,
            [standing.served for standing in standings],
            [standing.declined for standing in standings],
            sum(standing.own_strategy for standing in standings),
            len(self._pool.faults),
        )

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
        if self._recorder.requests >= self._next_forecast:
            self._forecast()

    def _forecast(self) -> None:
        """An app's rate is not known beforehand, so best-responding peers hear the rate so far."""
        if (elapsed := self._pool.now() - self._began) > 0:
            requests = self._recorder.requests
            self._next_forecast = _FORECAST_GROWTH * requests
            self._network.tell_all(Forecast(requests / self._scenario.peers / elapsed))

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
        server = self._numbers.get(record.server or "") if record else None
        if server is not None and server >= self._scenario.peers:  # it only witnesses
            server = None
        self._recorder.add(client, server, outcome, record.token_wait if record else 0)
        if self._log:
            self._rows.append((client, NOBODY if server is None else server, outcome, record))

    def _end_slice(self) -> None:
        self._recorder.end_slice(self._network.holdings())
        if self._log:
            self._log.add(*(zip(*self._rows, strict=True) if self._rows else ((), (), (), ())))
            self._rows = []

    def _names(self) -> list[str]:
        scenario = self._scenario
        return [*(scenario.names or peer_names(scenario.peers)), *witness_names(scenario.witnesses)]

    def _nothing_to_measure(self) -> ScripnetError:
        ran, cut_short = self.logs(), self._stopwatch.result().cut_short
        name = next(iter(ran.faults), self._names()[0])
        said = ran.faults.get(name) or f"logged:\n{last_lines(ran.logs[name])}"
        waiting = f", and {cut_short:,} were still under way" * bool(cut_short)
        return ScripnetError(
            f"no request ended in {ran.seconds:g} s{waiting}, so there is nothing to measure. "
            f"{name} {said}"
        )


def _moments(seconds: float) -> Iterator[tuple[float, bool]]:
    """The times at which the lab acts, in order, each with whether it ends a slice.

    They are each step, the end of each slice but the last, and the end of the run.
    """
    slices = max(1, min(_MOST_SLICES, int(seconds / _SHORTEST_SLICE)))
    ends = [(seconds * number / slices, True) for number in range(1, slices)]
    steps = ((STEP * number, False) for number in range(1, math.ceil(seconds / STEP)))
    yield from heapq.merge(ends, steps, [(seconds, False)])
