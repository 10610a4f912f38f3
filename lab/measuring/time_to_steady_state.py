"""Finds when holdings reach the steady state from another start, and the efficiency after that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scripnet.designer.model.closed_forms import Floats
from scripnet.lab.measuring.confidence_interval import interval
from scripnet.lab.scenario.holdings_and_matching import Ints, Scenario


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
