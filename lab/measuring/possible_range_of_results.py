"""The range in which the rules of trade confine a figure, whatever the random draws.

The true mean lies in that range too, so cutting an interval to it loses no coverage.
"""

import math

from scripnet.lab.scenario.holdings_and_matching import Scenario
from scripnet.lab.scenario.strategies import ALWAYS, BEST_RESPONSE, NEVER, Conduct, conduct

Range = tuple[float, float]


def cut(interval: Range, estimate: float, possible: Range) -> Range:
    """Cut an interval to the possible range.

    The estimate stays inside it, even if rounding has put that just beyond the possible.
    """
    low, high = max(interval[0], possible[0]), min(interval[1], possible[1])
    return float(min(estimate, low)), float(max(estimate, high))


def efficiency(scenario: Scenario) -> Range:
    """The possible efficiencies. Each trade of a wave needs its own token, client and server."""
    groups = [(_conduct(scenario, name), g.stop - g.start) for name, g in scenario.groups.items()]
    spenders = sum(size for does, size in groups if does.spends)
    servers = sum(size for does, size in groups if does.threshold != NEVER)
    if not (scenario.deviants or scenario.spread):  # each also needs room below the ceiling
        servers = min(servers, scenario.peers * scenario.ceiling - scenario.tokens)
    most = sum(min(size, scenario.tokens, spenders, servers) for size in scenario.waves)
    return 0.0, most / scenario.pairs


def trades(scenario: Scenario, strategy: str, rounds: int) -> tuple[Range, Range]:
    """The possible ranges of the mean number bought, and served, by the peers with `strategy`."""
    start, room, cycles = _holding_limits(scenario, strategy)
    peers = scenario.groups[strategy]
    most = rounds * min(len(scenario.waves), scenario.pairs / (peers.stop - peers.start))
    if scenario.spread:  # ceilings differ, so only the number of matches is a bound
        return (0, most), (0, most)
    turns = rounds * len(scenario.waves)
    bought, served = (start + (turns - start) // 2, room + (turns - room) // 2)
    if not cycles:
        bought, served = start, room
    return (0, min(most, bought)), (0, min(most, served))


def payoff(scenario: Scenario, strategy: str, rounds: int) -> Range:
    """The possible payoffs. At worst a peer serves until it is full, and never buys.

    At best it spends a full wallet at once, and then serves and buys in turn, if that pays.
    """
    assert scenario.environment
    # The bounds below hold only if all peers have one ratio, and trade at most once a round.
    if scenario.spread or len(scenario.waves) > 1:
        return -math.inf, math.inf
    ratio, beta = scenario.environment.ratio, scenario.environment.beta
    start, room, cycles = _holding_limits(scenario, strategy)
    start, room = min(start, rounds), min(room, rounds)
    best = ratio * _worth(beta, start)
    if cycles:
        best += max(0, beta * ratio - 1) * beta**start * _worth(beta**2, (rounds - start) // 2)
    return 0 - _worth(beta, room), best


def _holding_limits(scenario: Scenario, strategy: str) -> tuple[int, int, bool]:
    """The most that a peer can buy without serving, and serve without buying.

    The third value says whether it both buys and serves, and so can go on trading.
    """
    threshold, spends = _conduct(scenario, strategy)
    start = min(scenario.ceiling, scenario.tokens) * spends
    return start, min(threshold + 1, scenario.tokens), spends and threshold != NEVER


def _conduct(scenario: Scenario, strategy: str) -> Conduct:
    if strategy == BEST_RESPONSE or strategy in scenario.functions:
        return Conduct(ALWAYS)  # it may serve at any holding
    return conduct(strategy, scenario.threshold)


def _worth(discount: float, rounds: int) -> float:
    """The discounted value of getting one unit in each of the first `rounds`."""
    if not (rounds and discount):
        return float(min(rounds, 1))
    return math.expm1(rounds * math.log(discount)) / math.expm1(math.log(discount))
