"""95% intervals: for efficiency over correlated rounds, and for a mean of separate observations.

See docs/internals/methods.md.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scripnet.lab.scenario.holdings_and_matching import Ints, Scenario

# In this file a wave is one of the cosines with which `interval` estimates the variance, and not a
# wave of requests. A run gets one cosine for every so many spans of `memory` that it lasts.
_MEMORIES_PER_WAVE = 4
_FEWEST_WAVES, _MOST_WAVES = 3, 30
_FEWEST_EVENTS = 10


class Interval(NamedTuple):
    low: float
    high: float
    rounds_needed: int
    """A run with fewer rounds cannot measure its own noise, and gets a cautious bound instead."""


def memory(scenario: Scenario) -> float:
    """About how many rounds it takes until holdings no longer depend on how they started.

    A holding is a random walk on 0..ceiling. The walk's slowest mode would shift the mean holding,
    which the fixed supply forbids, so this is the decay time of the second slowest mode.
    """
    up, down = np.array(scenario.chances()) * scenario.pairs / scenario.peers
    levels: float = scenario.ceiling + 1
    if (drawn := scenario.population) and not drawn.flooded:
        # A root mean square, as the time grows with the square of the levels.
        levels = max(2, math.sqrt(np.mean((drawn.ceilings + 1.0) ** 2)))
    rate = up + down - 2 * math.sqrt(up * down) * math.cos(2 * math.pi / levels)
    return max(1.0, float(1 / rate))


def interval(scenario: Scenario, trades: Ints, matches: Ints, length: float = 1.0) -> Interval:
    """The interval, from the trades and matches in each part of a run. A part is `length` rounds.

    The model supplies only the time over which rounds are correlated. The noise itself is measured
    from the run.
    """
    rounds, total, served = len(trades), int(matches.sum()), int(trades.sum())
    share = served / total
    span = max(1.0, memory(scenario) / length)
    rarer = min(served, total - served)
    needed = max(
        math.ceil(_FEWEST_WAVES * _MEMORIES_PER_WAVE * span),
        math.ceil(rounds * _FEWEST_EVENTS / max(rarer, 1)) if rarer < _FEWEST_EVENTS else 0,
    )
    if rounds < needed:
        # The run is too short to measure its noise, so cautiously count only one round in every two
        # memory spans as independent evidence.
        independent = total / rounds * max(1, rounds / (2 * span))
        return Interval(*_wilson(share, independent, 1.96), needed)

    # Project the residuals on cosines that are much slower than the memory. Their amplitudes are
    # independent and each is as noisy as the mean, so together they estimate its variance.
    waves = min(_MOST_WAVES, int(rounds / (_MEMORIES_PER_WAVE * span)))
    residual = trades - share * matches
    phase = np.pi * (np.arange(rounds) + 0.5) / rounds
    power = sum(float(residual @ np.cos(j * phase)) ** 2 for j in range(1, waves + 1))
    variance = 2 * power / waves / total**2
    independent = share * (1 - share) / variance if variance > 1e-24 else total
    return Interval(*_wilson(share, independent, _quantile(waves)), needed)


def margin_of_mean(observations: ArrayLike, step: float = 0.0) -> float:
    """Half the width of Student's 95% interval for the mean of two observations or more.

    Counts can agree by chance, which does not show that they are free of noise. So the margin is
    at least what it would be if one observation differed from the others by `step`.
    """
    values = np.asarray(observations, float)
    scale = float(np.abs(values).max()) or 1.0  # a huge ratio would overflow when squared
    deviation = max(scale * float((values / scale).std(ddof=1)), step / math.sqrt(len(values)))
    return _quantile(len(values) - 1) * deviation / math.sqrt(len(values))


def _quantile(degrees_of_freedom: int) -> float:
    from scipy.special import stdtrit  # slow to import, so only when it is needed

    return float(stdtrit(degrees_of_freedom, 0.975))


def _wilson(share: float, trials: float, quantile: float) -> tuple[float, float]:
    pull = quantile**2 / trials
    centre = (share + pull / 2) / (1 + pull)
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return max(0.0, min(share, centre - half)), min(1.0, max(share, centre + half))
