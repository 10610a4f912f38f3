"""Peers whose ratios differ, held to values and a solver from outside the designer."""

import numpy as np
import pytest

from kit import economy
from scripnet.designer import (
    BadInput,
    Environment,
    NoEquilibrium,
    Ranges,
    check,
    design,
    equilibria,
)
from scripnet.designer.model.environment import Conditions
from scripnet.designer.model.population import outcome
from scripnet.designer.search.cliffs import ratio_cliff


@pytest.mark.parametrize(
    ("ratio", "beta", "supply", "served", "median"),
    [
        (2, 0.9, 0.877, 0, -1),
        (2, 0.9, 0.6, 0.3675, 1),
        (3, 0.95, 2.073, 0, -1),
        (3, 0.95, 1.8, 0.6549, 4),
        (5, 0.95, 2.727, 0.7305, 5),
        (5, 0.95, 2.6, 0.7322, 5),
    ],
)
def test_outcomes_at_a_spread_of_a_tenth(ratio, beta, supply, served, median):
    settled = outcome(Environment(ratio, beta), supply, Conditions(0.1))
    assert settled.efficiency == pytest.approx(served, abs=5e-5)
    assert settled.threshold() == median
    assert settled.holdings.sum() == pytest.approx(1)
    assert settled.holdings @ np.arange(len(settled.holdings)) == pytest.approx(supply)


@pytest.mark.parametrize("tries", [1, 3])
def test_each_peer_gets_its_own_best_threshold(tries):
    settled = outcome(Environment(5, 0.95), 2, Conditions(0.3, tries))
    ratios = [0.5, 1.05, 1.5, 5, 40]
    rho = 0.5 * economy.busier(settled.willing, tries)
    replies = [economy.best_reply(r, 0.95, rho, settled.able, settled.willing)[0] for r in ratios]
    assert list(settled.thresholds(ratios)) == [serves.sum() - 1 for serves in replies]


@pytest.mark.parametrize("spread", [0, 1e-6])
def test_a_vanishing_spread_settles_at_the_highest_equilibrium(spread):
    place = Environment(5, 0.99)
    highest, settled = equilibria(place, 7)[-1], outcome(place, 7, Conditions(spread))
    assert settled.threshold() == highest.threshold
    assert settled.efficiency == pytest.approx(highest.efficiency)


@pytest.mark.parametrize("supply", [1.8, 2.073])
def test_trade_stops_under_the_cliff(supply):
    ratios = ratio_cliff(Environment(3, 0.95), supply, Conditions(0.1)) * np.array([0.998, 1.001])
    under, over = economy.settle(ratios, 0.95, 0.5, supply, 0.1, 1)[0]
    assert under == 0 < over


@pytest.mark.parametrize(("peers", "tries"), [(3, 1), (8, 3), (40, 1)])
def test_no_other_count_of_tokens_does_better(peers, tries):
    plan = design(Environment(5, 0.95), peers=peers, spread=0.1, tries=tries)
    counts = np.arange(1, 5 * peers)
    served, _ = economy.settle(4.9, 0.95, 0.5, counts / peers, 0.1, tries)
    assert plan.tokens == counts[served.argmax()]
    assert plan.tokens < peers * plan.ceiling


def test_ranges_are_designed_for_their_low_end():
    ranges = Ranges((4, 6), (0.94, 0.96))
    plan, low = design(ranges, spread=0.1), design(ranges.low, margin=0, spread=0.1)
    assert plan.supply == low.supply
    assert plan.worst_efficiency == pytest.approx(low.efficiency)
    assert not check(ranges, 2.6, None, spread=0.1).equilibrium


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"spread": -0.1}, "from 0 to 2"),
        ({"spread": 10}, "write 0.1"),
        ({"spread": 0.1, "method": "balanced"}, "must be optimal"),
        ({"spread": 0.1, "threshold": 3}, "its own threshold"),
        ({"spread": 0.1, "tries": 0}, "number of tries"),
        ({"tries": 1.5}, "number of tries"),
    ],
)
def test_what_has_no_meaning_is_refused(keywords, words):
    with pytest.raises(BadInput, match=words):
        design(Environment(5, 0.95), **keywords)


def test_peers_too_impatient_get_no_design():
    with pytest.raises(NoEquilibrium, match="most peers would never serve"):
        design(Environment(1.5, 0.5), spread=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "tries"), [(0.1, 1), (0.15, 3)])
def test_another_solver_confirms_300_designs_and_its_grid_has_none_better(spread, tries):
    random, drawn, plans = np.random.default_rng(tries), [], []
    while len(plans) < 300:
        r, beta, rho = row = random.uniform((1.5, 0.8, 0.1), (20, 0.99, 0.5))
        try:
            plans.append(design(Environment(*row), spread=spread, tries=tries))
            drawn.append(row)
        except NoEquilibrium as refusal:
            if beta > refusal.least_beta:  # those who never serve make tokens worthless to the rest
                supplies = np.geomspace(1e-3, 1, 10)
                assert not economy.settle(r * 0.98, beta, rho, supplies, spread, tries)[0].any()
    ratio, beta, rho = np.array(drawn).T[:, :, None]
    supply = np.array([[plan.supply] for plan in plans])

    served, median = economy.settle(ratio, beta, rho, supply, spread, tries)
    assert [plan.efficiency for plan in plans] == pytest.approx(served, abs=1e-5)
    assert [plan.thresholds[1] for plan in plans] == list(median)

    steps = np.array([1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 1.01, 1.05, 1.1, 1.2, 1.5, 2])
    kept = np.array([[1 - plan.margin] for plan in plans])
    assert all(plan.margin == 0.02 or plan.threshold == 0 for plan in plans)
    lowered = economy.settle(ratio * kept, beta, rho, supply * steps, spread, tries)[0]
    lowered = lowered.reshape(300, -1)
    worst = np.minimum(lowered[:, 0], served)
    assert [plan.worst_efficiency for plan in plans] == pytest.approx(worst, abs=1e-5)
    assert (lowered.max(axis=1) - lowered[:, 0]).max() < 1e-4


def test_a_design_with_threshold_0_keeps_a_wider_margin():
    scarce = Environment(3.6, 0.87, 0.14)
    plans = [design(scarce, spread=0.1, margin=margin) for margin in (None, 0.02)]
    assert [(plan.threshold, plan.margin) for plan in plans] == [(0, 0.05), (0, 0.02)]
    assert plans[0].supply < plans[1].supply


def test_a_peak_just_above_a_jump_is_not_lost_to_rounding():
    ratio, beta, rho = 5.45653933, 0.96314197, 0.15070199
    plan = design(Environment(ratio, beta, rho), spread=0.15, tries=3)
    assert economy.settle(0.98 * ratio, beta, rho, plan.supply, 0.15, 3)[0] > 0.814
