"""What each peer and each strategy earned, and what the Bellman equations expect of it."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.model.continuum import steady_state
from scripnet.designer.model.formulas import Floats
from scripnet.lab.measures import intervals
from scripnet.lab.measures.intervals import margin_of_mean
from scripnet.lab.scenario.scenario import Ints, Scenario
from scripnet.lab.scenario.strategies import APP, BEST_RESPONSE, COMPLIANT, TIT_FOR_TAT, conduct

Workload = Literal["rounds", "trace", "app"]
PeerNumbers = NDArray[np.signedinteger[Any]]  # -1 stands for no peer in particular

_NEGLIGIBLE = 1e-12  # a discount below which a round adds nothing
_BLOCK = 1 << 15  # how many peers' payoffs fit in the CPU's cache
_COUNTED = 1 << 20  # how many requests are counted at once
_CROWD = 30  # in a smaller group, equal values may be chance, and so give no interval


class Estimate(NamedTuple):
    """A group's mean for one peer. The 95% interval is None where the group cannot give one."""

    mean: float
    interval: tuple[float, float] | None


@dataclass(frozen=True)
class Group:
    strategy: str
    peers: int
    bought: Estimate
    served: Estimate
    payoff: Estimate | None
    """Discounted to the first round, in units of the cost. It needs an environment."""
    computed: float | None
    """The payoff that the model expects for this strategy: see `lone_value`."""
    asked: int
    """The requests that all its peers made together."""
    share: float | None
    """The share of those requests that were served."""
    name: str


def count(peers: PeerNumbers, size: int) -> Ints:
    """How often each peer occurs. It works in blocks, since `bincount` copies to 64 bits."""
    total = np.zeros(size + 1, np.int64)
    for first in range(0, len(peers), _COUNTED):
        total += np.bincount(peers[first : first + _COUNTED] + 1, minlength=size + 1)
    return total[1:]


class PayoffBook:
    """Each peer's trades, and its discounted payoff if the scenario has an environment.

    A trace has no periods to discount by, and so no payoffs.
    """

    def __init__(self, scenario: Scenario, workload: Workload) -> None:
        self._scenario, self._workload = scenario, workload
        self._rounds = self._requests = 0
        self.asked, self.bought, self.served = np.zeros((3, scenario.peers), np.int32)
        discounted = scenario.environment and workload != "trace"
        self.payoff: Floats | None = np.zeros(scenario.peers) if discounted else None

    def add(self, clients: PeerNumbers, servers: PeerNumbers, traded: NDArray[np.bool_]) -> None:
        scenario = self._scenario
        askers: NDArray[Any]
        buyers: NDArray[Any]
        sellers: NDArray[Any]
        in_pairs = self._workload == "rounds" and scenario.reach == 1 and not scenario.draws_demand
        if in_pairs:  # no peer occurs twice
            # Arrays of flags fit in the CPU's cache, so setting flags and then adding whole arrays
            # is faster than adding at scattered indexes.
            askers, buyers, sellers = np.zeros((3, scenario.peers), np.bool_)
            askers[clients], buyers[clients], sellers[servers] = True, traded, traded
        else:
            askers, buyers, sellers = (
                count(who, scenario.peers) for who in (clients, clients[traded], servers[traded])
            )
        self.asked += askers
        self.bought += buyers
        self.served += sellers
        environment, drawn = scenario.environment, scenario.population
        if environment and self.payoff is not None:
            if self._workload == "rounds":
                discount = environment.beta**self._rounds
                for first in range(0, len(self.payoff), _BLOCK):
                    block = slice(first, first + _BLOCK)
                    ratio = drawn.ratios[block] if drawn else environment.ratio
                    self.payoff[block] += buyers[block] * (discount * ratio)
                    self.payoff[block] -= sellers[block] * discount
            else:  # an app has no rounds to discount by, so every `pairs` requests count as one
                for place in np.flatnonzero(traded & (servers >= 0)).tolist():
                    discount = environment.beta ** ((self._requests + place) // scenario.pairs)
                    ratio = drawn.ratios[clients[place]] if drawn else environment.ratio
                    self.payoff[clients[place]] += discount * ratio
                    self.payoff[servers[place]] -= discount
        self._rounds += 1
        self._requests += len(clients)

    def groups(self) -> tuple[Group, ...]:
        return tuple(self._group(name, peers) for name, peers in self._scenario.groups.items())

    def _group(self, name: str, peers: slice) -> Group:
        strategy = self._scenario.strategy_of(name)
        # The ranges that the means can lie in. A trace is no sample, so it gets no intervals.
        bought = served = payoff = computed = None
        if self._workload == "rounds":
            run = self._scenario, name, self._rounds
            bought, served = intervals.trades(*run)
            if self.payoff is not None:
                payoff = intervals.payoff(*run)
                if not self._scenario.traits_of(name).threshold:
                    computed = lone_value(self._scenario, strategy, self._rounds)
        elif self._workload == "app":  # no matching limits how much a peer can trade
            bought, served, payoff = (0, math.inf), (0, math.inf), (-math.inf, math.inf)
            name, strategy = (APP if each == COMPLIANT else each for each in (name, strategy))
        return Group(
            strategy,
            peers.stop - peers.start,
            _estimate(self.bought[peers], bought),
            _estimate(self.served[peers], served),
            None if self.payoff is None else _estimate(self.payoff[peers], payoff),
            computed,
            *self.demand(peers),
            name,
        )

    def demand(self, peers: slice) -> tuple[int, float | None]:
        """How many requests these peers made, and the share of them that was served."""
        asked = int(self.asked[peers].sum())
        return asked, int(self.bought[peers].sum()) / asked if asked else None


def lone_value(scenario: Scenario, strategy: str, rounds: int) -> float | None:
    """What one peer with `strategy` expects to earn in `rounds`, among very many compliant ones.

    It steps the paper's Bellman equations (6) back from the last round, and averages over the
    steady state. The result is None where they do not apply: with no environment, from a start
    other than the steady state, where peers keep their own thresholds, with groups that have their
    own tokens or come and go, or for a strategy that is no fixed threshold.
    """
    environment = scenario.environment
    if environment is None or scenario.start != "steady" or scenario.own_thresholds:
        return None
    if strategy in (BEST_RESPONSE, TIT_FOR_TAT) or strategy in scenario.functions:
        return None
    if scenario.dealt_by_group or scenario.schedule.groups:
        return None
    threshold, spends = conduct(strategy, scenario.threshold)
    shares = steady_state(scenario.supply, scenario.threshold)
    rounds = min(rounds, math.ceil(math.log(_NEGLIGIBLE, environment.beta)))
    # A peer that climbs higher than this has no real chance of running out again in time.
    holding = np.arange(len(shares) + 10 * math.isqrt(rounds) + 10)
    able, willing = scenario.chances()
    below, above = np.maximum(holding - 1, 0), np.minimum(holding + 1, holding[-1])
    steps: list[tuple[Any, ...]] = []
    for size in reversed(scenario.waves):
        buys = size / scenario.peers * willing * ((holding > 0) & spends)
        serves = size / scenario.peers * able * (holding <= threshold)
        discount = 1 if steps else environment.beta  # only rounds are discounted, not waves
        steps.append((buys * environment.ratio - serves, buys, serves, 1 - buys - serves, discount))
    value = np.zeros(len(holding))
    for _ in range(rounds):
        for now, buys, serves, stays, discount in steps:
            value = now + discount * (buys * value[below] + serves * value[above] + stays * value)
    return float(shares @ value[: len(shares)])


def _estimate(values: NDArray[np.int32] | Floats, allowed: intervals.Range | None) -> Estimate:
    """Student's interval, with each peer as one observation, cut to what is `allowed`.

    Without that, there is only the mean.
    """
    size, mean = len(values), float(values.mean())
    agree = values.min() == values.max()
    if allowed is None or (agree and size < _CROWD):
        return Estimate(mean, None)
    half = margin_of_mean(values, step=1.0 if agree else 0.0)
    return Estimate(mean, intervals.cut((mean - half, mean + half), mean, allowed))
