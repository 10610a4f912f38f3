from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from scripnet import lab
from scripnet.designer import Environment
from scripnet.lab.runners.arrays import simulate
from scripnet.lab.scenario.population import DrawnPeers
from scripnet.lab.scenario.scenario import Scenario, matches, start_holdings
from scripnet.protocol.errors import BadInput

PATIENT = Environment(5, 0.95)
UNEQUAL = Scenario(12, 24, 4, 60, environment=PATIENT, spread=0.5, tries=3)


@pytest.mark.slow
def test_three_tries_give_the_exact_finite_figure():
    run = simulate(Scenario(8, 24, 3, 6000, tries=3))
    assert run.predicted == pytest.approx(0.90959, abs=5e-6) and run.matches == 4 * 6000
    assert run.interval[0] < run.predicted < run.interval[1] < run.predicted + 0.02


@pytest.mark.parametrize("tries", [1, 3])
@pytest.mark.slow
def test_unequal_peers_give_the_figure_for_those_drawn(tries):
    run = simulate(replace(UNEQUAL, rounds=4000, tries=tries))
    assert len(set(run.scenario.thresholds)) > 2 and not run.too_short
    assert run.interval[0] < run.predicted < run.interval[1]
    assert run.distribution == pytest.approx(run.steady_state, abs=0.01)


def test_waves_are_requests_taken_one_at_a_time_and_pay_each_its_own_ratio():
    holdings, payoff, drawn = start_holdings(UNEQUAL), np.zeros(12), UNEQUAL.population
    for wave, (clients, servers) in enumerate(matches(UNEQUAL)):
        discount = 0.95 ** (wave // 2)
        for client, choices in zip(clients, servers.reshape(3, -1).T, strict=True):
            willing = [s for s in choices if holdings[s] <= drawn.thresholds[s]]
            if holdings[client] and willing:
                holdings[[client, willing[0]]] += -1, 1
                payoff[[client, willing[0]]] += discount * drawn.ratios[client], -discount
    run = simulate(UNEQUAL)
    assert run.holdings.tolist() == holdings.tolist()
    assert run.accounts.payoff == pytest.approx(payoff)


def test_the_steady_state_under_own_ceilings_is_every_allocation_alike():
    drawn = DrawnPeers(np.ones(4), np.array([2, -1, 0, 1]), 3, 0)
    allowed = [each for each in product(*map(range, drawn.ceilings + 1)) if sum(each) == 3]
    assert drawn.steady_state() == pytest.approx(np.bincount(np.ravel(allowed)) / 4 / len(allowed))
    random = np.random.default_rng(1)
    seen = Counter(tuple(drawn.start("steady", random)) for _ in range(3000))
    assert [seen[each] for each in allowed] == pytest.approx([500] * 6, rel=0.15)


@pytest.mark.parametrize("start", ["steady", "even", "lopsided"])
def test_nobody_starts_above_its_own_ceiling(start):
    scenario = replace(UNEQUAL, peers=500, tokens=1000, start=start)
    holdings = start_holdings(scenario)
    assert holdings.sum() == 1000 and (holdings <= scenario.thresholds + 1).all()


def test_a_supply_that_unequal_peers_cannot_hold_stops_trade():
    run = simulate(Scenario(100, 207, 5, 20, environment=Environment(3, 0.95), spread=0.1))
    assert (run.predicted, run.continuum, run.trades, run.holdings.sum()) == (0, 0, 0, 207)


def test_learners_find_the_thresholds_that_suit_their_own_ratios():
    scenario = replace(UNEQUAL, peers=400, tokens=800, rounds=300)
    learned = simulate(replace(scenario, mix=(("best-response", 400),))).learned
    found = np.repeat(list(learned), list(learned.values()))
    assert found.std() > 1.5 and np.abs(found - np.sort(scenario.thresholds)).mean() < 0.5


def test_computed_payoffs_allow_for_tries():
    (group,) = simulate(Scenario(40_000, 140_000, 4, 30, environment=PATIENT, tries=3)).groups
    assert group.payoff.interval[0] < group.computed < group.payoff.interval[1]


def test_the_table_of_peers_gives_ratio_and_threshold_only_with_a_spread():
    result = lab.simulate(ratio=5, beta=0.95, spread=0.3, tries=2, rounds=5)
    peers = sorted(result.by_peer, key=lambda peer: peer["ratio"])
    assert peers[0]["threshold"] < peers[-1]["threshold"]
    assert (result.spread, result.tries) == (0.3, 2)
    assert "ratio" not in lab.simulate(supply=2, threshold=3, rounds=5).by_peer[0]


def test_a_sweep_varies_tries_and_spread():
    rows = lab.sweep("tries", "1..3", supply=3, threshold=3, peers=8, rounds=300).rows
    assert [row["tries"] for row in rows] == [1, 2, 3]
    assert rows[2]["predicted"] == pytest.approx(0.90959, abs=5e-6)
    assert rows[2]["simulated"] > rows[0]["simulated"] + 0.2
    rows = lab.sweep("spread", [0, 0.1], ratio=3, beta=0.95, supply=2.07).rows
    assert [row["efficiency"] for row in rows] == pytest.approx([0.68, 0], abs=0.005)
    (row,) = lab.sweep("supply", [1.8], ratio=3, beta=0.95, spread=0.1).rows
    assert (row["efficiency"], row["threshold"]) == (pytest.approx(0.6549, abs=1e-4), 4)
    with pytest.raises(BadInput, match="needs their median ratio and their patience"):
        lab.sweep("spread", [0.1], supply=2, threshold=3)
