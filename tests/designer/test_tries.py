"""Clients that ask several servers, held to values and a solver from outside the designer."""

from itertools import product
from math import comb

import numpy as np
import pytest

from kit import economy
from scripnet.designer import Environment, Ranges, check, collapse_ratio, design, equilibria, hedge
from scripnet.designer.model.continuum import efficiency
from scripnet.designer.model.finite import finite_efficiency, finite_efficiency_unequal


def test_the_design_for_one_try_is_still_an_equilibrium_with_three():
    plan = check(Environment(5, 0.95), 2.7265, 6, tries=3)
    assert plan.equilibrium
    assert plan.efficiency == efficiency(2.7265, 6, 3) == pytest.approx(0.800, abs=5e-4)


@pytest.mark.parametrize(
    ("ratio", "beta", "supply", "threshold", "served"),
    [(5, 0.95, 3.51, 4, 0.906), (2, 0.9, 1.29, 1, 0.707)],
)
def test_designs_for_three_tries(ratio, beta, supply, threshold, served):
    plan = design(Environment(ratio, beta), tries=3)
    assert plan.threshold == threshold
    assert plan.supply == pytest.approx(supply, abs=5e-3)
    assert plan.efficiency == pytest.approx(served, abs=5e-4)


def test_eight_peers_with_three_tries():
    assert finite_efficiency(8, 24, 3, 3) == pytest.approx(0.90959, abs=5e-6)


def counted(thresholds, tokens, tries):
    """The mean over every allocation and client."""
    others, served = len(thresholds) - 1, []
    tries = min(tries, others)
    for held in product(*(range(k + 2) for k in thresholds)):
        if sum(held) == tokens:
            full = [h > k for h, k in zip(held, thresholds, strict=True)]
            for holding, own in zip(held, full, strict=True):
                refused = comb(sum(full) - own, tries) / comb(others, tries)
                served.append((holding > 0) * (1 - refused))
    return np.mean(served)


@pytest.mark.parametrize("tries", [1, 2, 3, 9])
@pytest.mark.parametrize("thresholds", [[2] * 5, [-1, 0, 2, 2, 5], [0, 3], [-1, -1, 4]])
def test_exact_efficiency_is_the_count_over_allocations(thresholds, tries):
    for tokens in range(1, sum(thresholds) + len(thresholds)):
        expected = pytest.approx(counted(thresholds, tokens, tries), abs=1e-9)
        assert finite_efficiency_unequal(thresholds, tokens, tries) == expected
        if len(set(thresholds)) == 1:
            assert finite_efficiency(len(thresholds), tokens, thresholds[0], tries) == expected


@pytest.mark.parametrize(("tokens", "tries"), [(50, 1), (15_000, 3), (28_000, 100)])
def test_exact_efficiency_of_thousands_of_peers_nears_the_continuum(tokens, tries):
    exact = finite_efficiency(5000, tokens, 5, tries)
    assert finite_efficiency_unequal([5] * 5000, tokens, tries) == pytest.approx(exact, abs=1e-9)
    assert exact == pytest.approx(efficiency(tokens / 5000, 5, tries), abs=1e-3)


def test_the_cliff_is_where_the_last_equilibrium_goes():
    cliff = collapse_ratio(Environment(5, 0.95), 3.5, tries=3)
    assert equilibria(Environment(cliff * 1.001, 0.95), 3.5, tries=3)
    assert not equilibria(Environment(cliff * 0.999, 0.95), 3.5, tries=3)


def test_no_supply_has_a_better_worst_case_than_the_fallback():
    ranges = Ranges((4, 6), (0.94, 0.96))

    def worst(supply):
        ends = [equilibria(end, supply, False, tries=3) for end in (ranges.low, ranges.high)]
        return min(found[-1].efficiency if found else 0 for found in ends)

    fallback = hedge(ranges, tries=3)
    assert worst(fallback.supply) == pytest.approx(fallback.worst_efficiency)
    assert max(map(worst, np.linspace(1, 5, 81))) <= fallback.worst_efficiency + 1e-4


@pytest.mark.slow
def test_another_solver_confirms_300_designs_and_its_grid_has_none_better():
    random, grid, done = np.random.default_rng(3), economy.Grid(60, 400), 0
    while done < 300:
        ratio, beta, rho = random.uniform((1.5, 0.8, 0.1), (20, 0.99, 0.5))
        tries = int(random.integers(2, 7))
        if beta <= Environment(ratio * 0.97, beta, rho).least_beta:
            continue
        done += 1
        plan = design(Environment(ratio, beta, rho), margin=0.02, tries=tries)
        able, willing = economy.population(plan.supply, plan.threshold)
        busier = economy.busier(willing, tries)
        assert plan.efficiency == pytest.approx(able * willing * busier)
        for each in (ratio * 0.98, ratio * 1.02):
            reply = each, beta, rho * busier, able, willing, plan.threshold
            assert economy.is_best_reply(*reply, slack=1e-8)
        busier = economy.busier(grid.willing, tries)
        least, most = grid.ratio_intervals(beta, rho * busier)
        works = (least < ratio * 0.98) & (most > ratio * 1.02)
        best = (grid.efficiency * busier)[works].max(initial=0)
        assert best <= plan.efficiency + 1e-9
        assert best > 0 or plan.supply < grid.supply[0, 0]
