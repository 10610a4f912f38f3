"""Records a run of any workload, a part at a time, and sets it beside what the model predicts."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measures import intervals, prediction
from scripnet.lab.measures.counts import MatchOutcome, Measurement, RequestLog, Round, shown_groups
from scripnet.lab.measures.holdings import Holdings
from scripnet.lab.measures.payoffs import PayoffBook, PeerNumbers, Workload, count
from scripnet.lab.scenario.scenario import Ints, Scenario, start_holdings
from scripnet.node.stats import RequestRecord
from scripnet.protocol.errors import BadInput


class Recorder:
    """Takes each part of a run as it ends: a round, a part of a trace, or a slice of an app's time.

    It keeps only a few numbers of a part and of a peer, unless it has a `log` to fill.
    """

    def __init__(
        self, scenario: Scenario, log: RequestLog | None = None, workload: Workload = "rounds"
    ) -> None:
        self._scenario, self._log, self._workload = scenario, log, workload
        self._rounds: list[Round] = []
        self._holdings: Ints = np.zeros(scenario.peers, np.int64)
        self._steady = prediction.steady_state(scenario)
        self._seen: Ints = np.zeros(len(self._steady), np.int64)
        self._distances: list[float] = []
        self._over_time = Holdings(shown_groups(scenario, workload))
        self.accounts = PayoffBook(scenario, workload)
        # For a diagnosis: how often each peer was asked, could not pay, and refused.
        self.was_asked, self.dry, self.full = np.zeros((3, scenario.peers), np.int64)

    @cached_property
    def _start(self) -> Ints:
        return start_holdings(self._scenario)

    def add(
        self,
        clients: PeerNumbers,
        servers: PeerNumbers,
        outcomes: NDArray[np.int8],
        holdings: Ints | None,
        records: Sequence[RequestRecord | None] = (),
    ) -> None:
        """Record each request's `MatchOutcome` or `Absence`, and every holding after the part.

        Without `holdings`, they are worked out from the trades. Only real nodes have `records`.
        """
        peers, accounts = self._scenario.peers, self.accounts
        if not len(clients) == len(servers) == len(outcomes):
            raise BadInput("each request needs a client, a server and an outcome")
        if holdings is not None and len(holdings) != peers:
            raise BadInput(f"a round needs the holdings of all {peers} peers")
        ended = Round(*(int(np.count_nonzero(outcomes == each.value)) for each in MatchOutcome))
        absences = len(outcomes) - sum(ended)
        self._rounds.append(ended._replace(failed=ended.failed + absences))
        accounts.add(clients, servers, outcomes == MatchOutcome.TRADE.value)
        if self._workload != "rounds":  # in rounds no peer is diagnosed
            self.was_asked += count(servers, peers)
            self.dry += count(clients[outcomes == MatchOutcome.NO_TOKEN.value], peers)
            self.full += count(servers[outcomes == MatchOutcome.REFUSED.value], peers)
        if holdings is None:
            holdings = np.maximum(self._start + accounts.served - accounts.bought, 0)
        # A late payment or a strategy can lift a peer above the ceiling, so the tally may grow.
        seen = np.bincount(holdings, minlength=len(self._seen))
        self._distances.append(prediction.distance(seen, self._steady))
        seen[: len(self._seen)] += self._seen
        self._seen = seen
        self._holdings[:] = holdings
        self._over_time.add(len(self._rounds), self._holdings)
        if self._log:
            self._log.add(clients, servers, outcomes, records)

    def result(self) -> Measurement:
        """The measurement so far."""
        if not any(map(any, self._rounds)):
            raise BadInput("there is nothing to measure before the first request has ended")
        scenario, counts = self._scenario, np.array(self._rounds)
        trades, matches = counts[:, MatchOutcome.TRADE], counts.sum(axis=1)
        if self._workload == "app":  # no matching limits its trades, or the requests in a slice
            length, allowed = int(matches.sum()) / len(counts) / scenario.pairs, (0.0, 1.0)
        else:
            length, allowed = 1.0, intervals.efficiency(scenario)
        low, high, needed = intervals.interval(scenario, trades, matches, length)
        settled = None
        if self._workload != "rounds":
            scenario = replace(scenario, rounds=len(counts))
        elif scenario.start != "steady" and not scenario.deviants:
            settled = prediction.settle(scenario, self._steady, self._distances, trades, matches)
        if settled:
            later = intervals.cut(settled.interval, settled.efficiency, allowed)
            settled = settled._replace(interval=later)
        expected = np.zeros(len(self._seen))
        expected[: len(self._steady)] = self._steady
        over_time = self._over_time.ending(len(counts), self._holdings)
        predicted, exact = prediction.long_run(self._scenario)
        return Measurement(
            scenario,
            self._workload,
            by_round=tuple(self._rounds),
            totals=Round(*counts.sum(axis=0).tolist()),
            interval=intervals.cut((low, high), float(trades.sum() / matches.sum()), allowed),
            rounds_needed=needed,
            holdings=self._holdings.copy(),
            distribution=tuple((self._seen / self._seen.sum()).tolist()),
            steady_state=tuple(expected.tolist()),
            predicted=predicted,
            predicted_exact=exact,
            continuum=prediction.continuum(scenario),
            accounts=deepcopy(self.accounts),
            groups=self.accounts.groups(),
            distances=tuple(self._distances),
            over_time=over_time,
            settled=settled,
        )
