"""What the model expects of compliant peers, and when holdings reach its steady state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scripnet.designer.model import finite
from scripnet.designer.model.continuum import efficiency
from scripnet.designer.model.finite import finite_efficiency_unequal
from scripnet.designer.model.formulas import Floats
from scripnet.lab.measures.intervals import interval
from scripnet.lab.scenario.population import DrawnPeers
from scripnet.lab.scenario.scenario import Ints, Scenario


def long_run(scenario: Scenario) -> tuple[float, bool]:
    """The long-run efficiency of these very peers, and whether that figure is exact."""
    tokens, tries = scenario.tokens, scenario.reach
    if (drawn := scenario.population) is None:
        return finite.finite_efficiency(scenario.peers, tokens, scenario.threshold, tries), True
    found = finite_efficiency_unequal(drawn.thresholds, tokens, tries, drawn.rates)
    return (_if_independent(drawn, tries), False) if found is None else (found, True)


def continuum(scenario: Scenario) -> float:
    """The efficiency of very many such peers, with no free service and no failures."""
    if (drawn := scenario.population) is None:
        return efficiency(scenario.supply, scenario.threshold, tries=scenario.tries)
    return _if_independent(drawn, scenario.tries) if drawn.promised is None else drawn.promised


def _if_independent(drawn: DrawnPeers, tries: int) -> float:
    able, willing = drawn.able_and_willing()
    return 0.0 if drawn.flooded else float(able * (1 - (1 - willing) ** tries))


def steady_state(scenario: Scenario) -> Floats:
    if scenario.population:
        return scenario.population.steady_state()
    return finite.finite_steady_state(scenario.peers, scenario.tokens, scenario.threshold)


class Settled(NamedTuple):
    """The `round` in which holdings reached the steady state, and figures for the later rounds."""

    round: int
    efficiency: float
    interval: tuple[float, float]
    too_short: bool


def distance(counts: Ints, steady: Floats) -> float:
    """The share of peers that would have to hold something else: the total variation distance."""
    return float(np.maximum(steady - counts[: len(steady)] / counts.sum(), 0).sum())


def noise(peers: int, steady: Floats) -> float:
    """About the distance that chance alone leaves in a network of this size."""
    return float(np.sqrt(steady * (1 - steady) / (2 * np.pi * peers)).sum())


def settle(
    scenario: Scenario, steady: Floats, distances: Sequence[float], trades: Ints, matches: Ints
) -> Settled | None:
    """Find the first round after which the distance from the steady state is within `noise`.

    The result is None unless that happens before the last round.
    """
    floor = noise(scenario.peers, steady)
    done = next((n for n, far in enumerate(distances[:-1], 1) if far <= floor), None)
    if done is None:
        return None
    trades, matches = trades[done:], matches[done:]
    low, high, needed = interval(scenario, trades, matches)
    return Settled(done, float(trades.sum() / matches.sum()), (low, high), len(trades) < needed)
