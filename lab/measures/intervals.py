"""95% intervals, and the range to which the rules of trade confine a figure.

See docs/internals/methods.md.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scripnet.lab.scenario.scenario import Ints, Scenario
from scripnet.lab.scenario.strategies import ALWAYS, BEST_RESPONSE, NEVER, Conduct, conduct

# In this file a wave is one of the cosines with which `interval` estimates the variance, and not a
# wave of requests. A run gets one cosine for every so many spans of `memory` that it lasts.
_MEMORIES_PER_WAVE = 4
_FEWEST_WAVES, _MOST_WAVES = 3, 30
_FEWEST_EVENTS = 10

Range = tuple[float, float]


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


# The range in which the rules of trade confine a figure, whatever the random draws.
#
# The true mean lies in that range too, so cutting an interval to it loses no coverage.


def cut(interval: Range, estimate: float, possible: Range) -> Range:
    """Cut an interval to the possible range.

    The estimate stays inside it, even if rounding has put that just beyond the possible.
    """
    low, high = max(interval[0], possible[0]), min(interval[1], possible[1])
    return float(min(estimate, low)), float(max(estimate, high))


def efficiency(scenario: Scenario) -> Range:
    """The possible efficiencies. Each trade of a wave needs its own token, client and server."""
    if scenario.draws_demand:  # there are no waves
        return 0.0, 1.0
    groups = [(_conduct(scenario, name), g.stop - g.start) for name, g in scenario.groups.items()]
    spenders = sum(size for does, size in groups if does.spends)
    servers = sum(size for does, size in groups if does.threshold != NEVER)
    if not (scenario.deviants or scenario.own_thresholds or scenario.dealt_by_group):
        # Each trade also needs room below the ceiling.
        servers = min(servers, scenario.peers * scenario.ceiling - scenario.tokens)
    most = sum(min(size, scenario.tokens, spenders, servers) for size in scenario.waves)
    return 0.0, most / scenario.pairs


def trades(scenario: Scenario, group: str, rounds: int) -> tuple[Range, Range]:
    """The possible ranges of the mean number bought, and served, by the peers of a group."""
    if scenario.draws_demand:  # one peer may have any number of a round's requests
        return (0, math.inf), (0, math.inf)
    start, room, cycles = _holding_limits(scenario, group)
    peers = scenario.groups[group]
    most = rounds * min(len(scenario.waves), scenario.pairs / (peers.stop - peers.start))
    if scenario.own_thresholds:  # ceilings differ, so only the number of matches is a bound
        return (0, most), (0, most)
    turns = rounds * len(scenario.waves)
    bought, served = (start + (turns - start) // 2, room + (turns - room) // 2)
    if not cycles:
        bought, served = start, room
    return (0, min(most, bought)), (0, min(most, served))


def payoff(scenario: Scenario, group: str, rounds: int) -> Range:
    """The possible payoffs. At worst a peer serves until it is full, and never buys.

    At best it spends a full wallet at once, and then serves and buys in turn, if that pays.
    """
    assert scenario.environment
    # The bounds below hold only if all peers have one ratio, and trade at most once a round.
    if scenario.own_thresholds or len(scenario.waves) > 1:
        return -math.inf, math.inf
    ratio, beta = scenario.environment.ratio, scenario.environment.beta
    start, room, cycles = _holding_limits(scenario, group)
    start, room = min(start, rounds), min(room, rounds)
    best = ratio * _worth(beta, start)
    if cycles:
        best += max(0, beta * ratio - 1) * beta**start * _worth(beta**2, (rounds - start) // 2)
    return 0 - _worth(beta, room), best


def _holding_limits(scenario: Scenario, group: str) -> tuple[int, int, bool]:
    """The most that a peer can buy without serving, and serve without buying.

    The third value says whether it both buys and serves, and so can go on trading.
    """
    threshold, spends = _conduct(scenario, group)
    most = scenario.tokens if scenario.dealt_by_group else scenario.ceiling
    start = min(most, scenario.tokens) if spends else 0
    return start, min(threshold + 1, scenario.tokens), spends and threshold != NEVER


def _conduct(scenario: Scenario, group: str) -> Conduct:
    strategy, own = scenario.strategy_of(group), scenario.traits_of(group).threshold
    if strategy == BEST_RESPONSE or strategy in scenario.functions:
        return Conduct(ALWAYS)  # it may serve at any holding
    return conduct(strategy, own[1] if own else scenario.threshold)


def _worth(discount: float, rounds: int) -> float:
    """The discounted value of getting one unit in each of the first `rounds`."""
    if not (rounds and discount):
        return float(min(rounds, 1))
    return math.expm1(rounds * math.log(discount)) / math.expm1(math.log(discount))
