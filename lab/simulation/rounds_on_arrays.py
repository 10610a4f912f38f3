"""The paper's matching on arrays: what a network of faultless nodes must do, trade for trade."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scripnet.lab.measuring.counts_beside_prediction import MatchOutcome, Measurement, Recorder
from scripnet.lab.measuring.request_table import RequestLog
from scripnet.lab.scenario.holdings_and_matching import (
    Ints,
    Scenario,
    Wave,
    play_rounds,
    start_holdings,
)
from scripnet.lab.scenario.strategies import BEST_RESPONSE, COMPLIANT, conduct
from scripnet.lab.simulation.best_responders import Flags, Learners
from scripnet.lab.simulation.user_strategies import Players


def simulate(
    scenario: Scenario,
    progress: Callable[[int, int], None] | None = None,
    log: RequestLog | None = None,
) -> Measurement:
    """Play the scenario, calling `progress` with (rounds done, rounds in all) after each."""
    market, recorder = _Market(scenario), Recorder(scenario)
    for done, ended in enumerate(play_rounds(scenario, market.play), 1):
        recorder.add(*ended, market.holdings)
        if log:
            log.add(*ended)
        if progress:
            progress(done, scenario.rounds)
    if market.learners is None:
        return recorder.result()
    chosen, counts = np.unique(market.learners.thresholds(), return_counts=True)
    learned = dict(zip(chosen.tolist(), counts.tolist(), strict=True))
    return replace(recorder.result(), learned=learned)


class _Market:
    def __init__(self, scenario: Scenario) -> None:
        self.holdings = start_holdings(scenario)
        self._thresholds = scenario.thresholds.astype(np.int32)
        self._unbound = scenario.unbound
        self._spends = np.ones(scenario.peers, np.bool_)
        groups = scenario.groups
        for strategy, peers in groups.items():
            if strategy not in (COMPLIANT, BEST_RESPONSE, *scenario.functions):
                self._thresholds[peers], self._spends[peers] = conduct(strategy, scenario.threshold)
        self._players = Players(scenario) if scenario.functions else None
        learning = groups.get(BEST_RESPONSE)
        self.learners = Learners(scenario, learning) if learning else None

    def play(self, clients: Ints, choices: Ints) -> Wave:
        holdings, learners = self.holdings, self.learners
        keen = self._spends.take(clients)
        asked = keen if self._unbound else ((holdings > 0) & self._spends).take(clients)
        below, servers = holdings <= self._thresholds, choices[0].copy()
        traded = self._ask(clients, servers, asked, below)
        for others in choices[1:]:
            again = np.flatnonzero(asked & ~traded)
            servers[again] = others[again]
            traded[again] = self._ask(clients[again], servers[again], asked[again], below)
            if learners:
                learners.hear(servers[again])
        if learners:
            learners.observe(clients, choices[0], asked, traded)
        # The cases exclude each other and TRADE is 0, so they can be summed. That is faster than
        # assigning through boolean masks, which is slow when their pattern is random.
        outcomes = (
            (asked & ~traded) * np.int8(MatchOutcome.REFUSED)
            + (keen & ~asked) * np.int8(MatchOutcome.NO_TOKEN)
            + ~keen * np.int8(MatchOutcome.HOARDED)
        )
        if not self._unbound:
            moves = np.zeros(len(holdings), np.int8)
            moves[clients], moves[servers] = -traded.view(np.int8), traded
            holdings += moves
        return Wave(clients, servers, outcomes)

    def _ask(self, clients: Ints, servers: Ints, asked: Flags, below: Flags) -> Flags:
        """Make one try of each request, and return which clients are served.

        `below` says for each peer whether it holds no more than its threshold. The other arrays
        have an entry for each request.
        """
        willing = below.take(servers)
        if self.learners:
            self.learners.decide(servers, self.holdings[servers], willing)
        if self._players:
            self._players.decide(clients, servers, self.holdings, asked, willing)
        return asked & willing
