"""The paper's matching on arrays: what a network of faultless nodes must do, trade for trade."""

from collections.abc import Callable

import numpy as np

from scripnet.lab.matching import Scenario, matches, start_holdings
from scripnet.lab.measure import Measurement, Outcome, Recorder


def simulate(scenario: Scenario, progress: Callable[[int, int], None] | None = None) -> Measurement:
    """Play the scenario, calling `progress` with (rounds done, rounds in all) after each."""
    holdings = start_holdings(scenario)
    recorder = Recorder(scenario)
    for done, (clients, servers) in enumerate(matches(scenario), 1):
        paying, serving = holdings[clients], holdings[servers]
        outcomes = np.full(len(clients), Outcome.TRADE, np.int8)
        outcomes[serving > scenario.threshold] = Outcome.REFUSED
        outcomes[paying == 0] = Outcome.NO_TOKEN
        traded = outcomes == Outcome.TRADE
        holdings[clients] = paying - traded
        holdings[servers] = serving + traded
        recorder.add(clients, servers, outcomes, holdings)
        if progress:
            progress(done, scenario.rounds)
    return recorder.result()
