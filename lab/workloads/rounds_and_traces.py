"""Rounds or a trace among real nodes: the lab says who asks whom, and counts how it ended."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.live.host_messages import Forecast, Go, Notice
from scripnet.lab.measuring.counts_beside_prediction import (
    Absence,
    Absences,
    MatchOutcome,
    Measurement,
    Recorder,
)
from scripnet.lab.measuring.latency_and_cpu_load import Stopwatch
from scripnet.lab.measuring.request_table import RequestLog
from scripnet.lab.scenario.holdings_and_matching import Scenario, matches, spells, start_holdings
from scripnet.lab.traces import measuring_replay_outcomes as replays
from scripnet.lab.traces import request_rate_and_presence
from scripnet.lab.traces.reading import Trace
from scripnet.lab.traces.replay import batches, self_interested_share
from scripnet.lab.workloads.concurrent_requests_in_order import Match, Pipeline
from scripnet.lab.workloads.lab_network_lifecycle import LabNetwork
from scripnet.protocol.errors import ScripnetError

Progress = Callable[[int, int], None]

# After this many requests have failed in a row, each begun after the one before had ended, the
# broker is taken to be down.
_MOST_FAILURES = 3
_PROGRESS_EVERY = 16  # progress is reported after every so many requests of a trace


class MatchPlay:
    def __init__(
        self, network: LabNetwork, scenario: Scenario, stopwatch: Stopwatch, log: RequestLog | None
    ) -> None:
        self._network, self._scenario = network, scenario
        self._stopwatch, self._log = stopwatch, log
        self._absences: Counter[str] = Counter()
        self._ages: request_rate_and_presence.Ages | None = None

    def rounds(self, progress: Progress) -> Measurement:
        scenario = self._scenario
        recorder, holdings = Recorder(scenario), start_holdings(scenario)
        played = self._play(
            (client, servers[place :: len(clients)].tolist())
            for clients, servers in matches(scenario)
            for place, client in enumerate(clients.tolist())
        )
        progress(0, scenario.rounds)
        for done in range(1, scenario.rounds + 1):
            ended = [each for each in islice(played, scenario.pairs) if each.servers]
            for each in ended:
                holdings[list(each.holdings)] = list(each.holdings.values())
            if done == scenario.rounds:
                holdings = self._network.settle()
            if ended:  # else every client was away
                clients, servers = np.array([(each.client, each.server) for each in ended]).T
                outcomes = np.array([each.outcome for each in ended], np.int8)
                recorder.add(clients, servers, outcomes, holdings)
                if self._log:
                    self._log.add(clients, servers, outcomes, [each.record for each in ended])
            progress(done, scenario.rounds)
        if absences := self._count_absences(scenario.rounds * scenario.pairs):
            return replace(recorder.result(), absences=absences, settled=None)
        return recorder.result()

    def trace(self, trace: Trace, progress: Progress) -> Measurement:
        asked = np.zeros(len(trace), np.bool_)
        servers, outcomes, records = [], [], []
        self._ages = request_rate_and_presence.Ages(trace)
        if self._scenario.stakes:
            self._network.ask_all(Forecast(request_rate_and_presence.rate(trace)))
        for row, each in enumerate(self._play(chain.from_iterable(batches(self._scenario, trace)))):
            if not row % _PROGRESS_EVERY:
                progress(row, len(trace))
            if each.servers:
                asked[row] = True
                servers.append(each.server)
                outcomes.append(each.outcome)
                records.append(each.record)
        holdings, absences = self._network.settle(), self._count_absences(len(trace))
        progress(len(trace), len(trace))
        made = replace(
            trace, clients=trace.clients[asked], servers=trace.servers[asked], times=None
        )
        ended = np.array(servers, np.intc), np.array(outcomes, np.int8)
        measured = replays.measure(self._scenario, made, *ended, holdings, self._log, records)
        share = self_interested_share(self._scenario, trace)
        return replace(measured, absences=absences, self_interested=share)

    def _play(self, drawn: Iterator[tuple[int, Sequence[int]]]) -> Iterator[Match]:
        """The matches as they ended, in the order drawn. An absent client's has no server."""
        failures, failed_at = 0, 0.0
        self._network.tell_all(Go())
        self._stopwatch.start()
        for done, (each, online) in enumerate(self._attended(drawn), 1):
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
        """With an uptime, who is online is drawn anew after as many matches as a round has."""
        network, scenario = self._network, self._scenario
        pipeline, before = (
            Pipeline(network, scenario, self._ages),
            np.ones(scenario.peers, np.bool_),
        )
        if scenario.lines.uptime == 1:
            yield from ((each, before) for each in pipeline.play(drawn))
            return
        for online in spells(scenario):
            if not (step := list(islice(drawn, scenario.pairs))):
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
        if self._scenario.lines.uptime == 1:
            return None
        if self._absences["client_away"] == drawn:
            raise ScripnetError("no client was online when its turn came: raise --uptime")
        return Absences(*(self._absences[name] for name in Absences._fields))
