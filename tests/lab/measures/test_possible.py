from itertools import product

import pytest

from scripnet.designer import Environment
from scripnet.lab.measures import intervals
from scripnet.lab.runners.arrays import simulate
from scripnet.lab.scenario.scenario import Scenario
from scripnet.lab.scenario.strategies import conduct

MIX = (("free-rider", 2), ("hoarder", 2), ("altruist", 2), ("threshold-1", 2))


@pytest.mark.parametrize("environment", [Environment(5, 0.9), Environment(1.5, 0.5)])
@pytest.mark.parametrize("rounds", [1, 4, 7])
@pytest.mark.parametrize("strategy", [*dict(MIX), "compliant"])
def test_the_limits_are_those_of_the_best_and_worst_history(strategy, rounds, environment):
    scenario = Scenario(16, 20, 2, rounds, environment=environment, mix=MIX)
    threshold, spends = conduct(strategy, 2)
    ends = []
    for holding, moves in product(range(4), product("bs-", repeat=rounds)):
        bought = served = payoff = 0
        for number, move in enumerate(moves):
            buys = move == "b" and spends and holding > 0
            serves = move == "s" and holding <= threshold
            holding, bought, served = holding + serves - buys, bought + buys, served + serves
            payoff += environment.beta**number * (buys * environment.ratio - serves)
        ends.append((bought, served, payoff))
    limits = [
        *intervals.trades(scenario, strategy, rounds),
        intervals.payoff(scenario, strategy, rounds),
    ]
    for limit, seen in zip(limits, zip(*ends, strict=True), strict=True):
        assert limit == pytest.approx((min(seen), max(seen)))


def test_no_interval_of_a_small_group_is_impossible():
    for seed in range(20):
        run = simulate(Scenario(16, 43, 6, 20, seed, environment=Environment(5, 0.95), mix=MIX))
        riders, hoarders, *_ = run.groups
        for estimate, least, most in [
            (riders.payoff, 0, 7 * 5),
            (riders.bought, 0, 7),
            (hoarders.payoff, -20, 0),
            *((group.served, 0, 20) for group in run.groups),
        ]:
            low, high = estimate.interval or (estimate.mean,) * 2
            assert least <= low <= estimate.mean <= high <= most


def test_efficiency_has_no_interval_above_what_the_tokens_and_servers_allow():
    assert simulate(Scenario(16, 1, 3, 3)).interval[1] == 1 / 8
    assert simulate(Scenario(16, 32, 3, 3, mix=(("free-rider", 16),))).interval == (0, 0)


def test_a_group_cannot_trade_more_often_than_there_are_matches():
    assert intervals.trades(Scenario(20, 40, 3, rho=0.1), "compliant", 10) == (
        (0, 1),
        (0, 1),
    )
