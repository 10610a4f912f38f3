"""The paper's matching on arrays: what a network of faultless nodes must do, trade for trade."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scripnet.lab.measuring.measure import Measurement, Outcome, Recorder
from scripnet.lab.measuring.requests import RequestLog
from scripnet.lab.scenario.matching import Scenario, matches, start_holdings
from scripnet.lab.scenario.strategies import BEST_RESPONSE, COMPLIANT, conduct
from scripnet.lab.simulation.learning import Learners
from scripnet.lab.simulation.players import Players


def simulate(
    scenario: Scenario,
    progress: Callable[[int, int], None] | None = None,
    log: RequestLog | None = None,
) -> Measurement:
    """Play the scenario, calling `progress` with (rounds done, rounds in all) after each."""
    holdings = start_holdings(scenario)
    recorder = Recorder(scenario)
    groups = scenario.groups
    thresholds, spends = np.empty(scenario.peers, np.int32), np.empty(scenario.peers, np.bool_)
    for strategy, peers in groups.items():
        known = COMPLIANT if strategy in scenario.functions else strategy
        thresholds[peers], spends[peers] = conduct(known, scenario.threshold)
    players = Players(scenario) if scenario.functions else None
    learners = Learners(scenario, groups[BEST_RESPONSE]) if BEST_RESPONSE in groups else None
    for done, (clients, servers) in enumerate(matches(scenario), 1):
        keen, asked = spends.take(clients), ((holdings > 0) & spends).take(clients)
        willing = (holdings <= thresholds).take(servers)
        if learners:
            learners.decide(servers, holdings[servers], willing)
        if players:
            players.decide(clients, servers, holdings, asked, willing)
        traded = asked & willing
        if learners:
            learners.observe(clients, servers, asked, traded)
        # The cases exclude each other and TRADE is 0. Sums are faster than masks this random.
        outcomes = (
            (asked & ~willing) * np.int8(Outcome.REFUSED)
            + (keen & ~asked) * np.int8(Outcome.NO_TOKEN)
            + ~keen * np.int8(Outcome.HOARDED)
        )
        moves = np.zeros(scenario.peers, np.int8)
        moves[clients], moves[servers] = -traded.view(np.int8), traded
        holdings += moves
        recorder.add(clients, servers, outcomes, holdings)
        if log:
            log.add(clients, servers, outcomes)
        if progress:
            progress(done, scenario.rounds)
    if learners is None:
        return recorder.result()
    chosen, counts = np.unique(learners.thresholds(), return_counts=True)
    learned = dict(zip(chosen.tolist(), counts.tolist(), strict=True))
    return replace(recorder.result(), learned=learned)
