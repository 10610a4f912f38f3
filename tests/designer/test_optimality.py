"""Designs, equilibria and hedges, against the slow solver and brute force."""

import math

import numpy as np
import pytest

from kit.economy import Grid, is_best_reply, population, ratio_intervals, worth
from scripnet.designer import (
    Environment,
    NoEquilibrium,
    Ranges,
    check,
    collapse_ratio,
    design,
    equilibria,
    hedge,
)
from scripnet.designer.model import formulas
from scripnet.designer.model.equilibria import BeyondLimit

pytestmark = pytest.mark.filterwarnings("error")


def random_environment(random):
    ratio, rho = math.exp(random.uniform(0.05, 3.5)), random.uniform(0.05, 0.5)
    return Environment(ratio, 1 - math.exp(random.uniform(math.log(0.01), math.log(0.4))), rho)


def random_ranges(random):
    ratio, beta = random.uniform(2, 8), random.uniform(0.85, 0.95)
    width = random.uniform(0, 1, 2) ** 2
    return Ranges((ratio, ratio * (1 + width[0])), (beta, beta + 0.02 * width[1]))


def by_ceiling(supplies, ceilings):
    """(able, willing), a row a ceiling and a column a supply; NaN where the tokens do not fit."""
    levels = np.arange(1.0, ceilings + 1)[:, None]
    shares = formulas.able_and_willing(formulas.tilt_at(supplies, levels), levels)
    return np.where(supplies < levels, shares, np.nan)


@pytest.mark.slow
def test_on_1000_random_environments_the_design_is_an_equilibrium_and_brute_force_finds_no_better():
    random, grid = np.random.default_rng(6), Grid(44, 241)
    gaps, hopeless = [], 0
    while len(gaps) < 1000:
        environment = random_environment(random)
        ratio, beta, rho = environment.ratio, environment.beta, environment.rho
        margin = random.choice([0, 0.01, 0.02, 0.05])
        least, most = grid.ratio_intervals(beta, rho)
        works = (least < ratio * (1 - margin)) & (most > ratio * (1 + margin))
        try:
            plan = design(environment, margin=margin)
        except NoEquilibrium:
            assert not works.any()
            hopeless += 1
            continue
        able, willing = population(plan.supply, plan.threshold)
        for truth in (ratio * (1 - margin), ratio * (1 + margin)):
            assert is_best_reply(truth, beta, rho, able, willing, plan.threshold)
        assert plan.efficiency == pytest.approx(able * willing)
        # No higher ceiling could win, even if everybody served.
        ones = np.ones((44, 1))
        assert ratio_intervals(beta, rho, plan.efficiency * ones, ones)[0][-1] > ratio
        gaps.append(plan.efficiency - grid.efficiency[works].max(initial=0))
    assert min(gaps) > -1e-12
    assert np.median(gaps) < 0.002, "the grid is too coarse to catch a worse design"
    assert hopeless > 20


def test_the_supplies_that_work_for_one_threshold_are_an_interval():
    """Both ends of the ratio interval rise with the supply, which the search relies on."""
    grid = Grid(40, 801)
    assert (np.diff(grid.supply) > 0).all()
    for beta in (0.3, 0.8, 0.95, 0.99, 0.9999):
        for ends in grid.ratio_intervals(beta, 0.5):
            assert (np.diff(ends) > 0).all()


def test_one_supply_has_several_equilibria_and_a_cliff():
    environment = Environment(5, 0.99)
    assert [e.threshold for e in equilibria(environment, 7, mixed=False)] == [9, 10, 14, 15, 16]
    assert collapse_ratio(environment, design(environment, margin=0).supply) > 4
    assert collapse_ratio(environment, 7.02) == pytest.approx(4.18, abs=0.005)
    assert collapse_ratio(environment, 5) == pytest.approx(2.47, abs=0.005)


@pytest.mark.parametrize("ratio", [1.001, 1.01, 1.2, 5, 1e4])
@pytest.mark.parametrize("room", [1e-4, 0.01, 0.5, 0.99])
def test_with_no_margin_given_a_design_exists_wherever_trade_can(ratio, room):
    least = Environment(ratio, 0.5).least_beta
    plan = design(Environment(ratio, least + room * (1 - least)))
    assert plan.equilibrium
    assert plan.margin > 0


@pytest.mark.slow
def test_every_equilibrium_of_a_supply_is_found_and_no_other():
    random = np.random.default_rng(3)
    kinds = []
    for _ in range(25):
        ratio, beta = random.uniform(1.5, 8), random.uniform(0.8, 0.96)
        environment = Environment(ratio, beta)
        supply = random.uniform(0.3, 1.4) * design(Environment(ratio + 1, beta)).supply
        found = equilibria(environment, supply)
        pure, mixed = [], []
        top = max([e.threshold for e in found], default=math.floor(supply)) + 3
        for k in range(math.floor(supply) - 1, top):
            # The mixes of k and k + 1, from the fewest above that leave room for the tokens.
            gains = []
            for share in np.linspace(max(0, supply - k - 1) + 1e-7, 1, 5):
                shares = population(supply, k, share)
                gains.append(worth(ratio, beta, 0.5, *shares, np.arange(k + 4) <= k)[k + 1] - 1)
            assert (np.diff(gains) > -1e-12).all()
            mixed += [k] * int(gains[0] < 0 < gains[-1])
            pure += [k + 1] * int(is_best_reply(ratio, beta, 0.5, *shares, k + 1))
        assert [e.threshold for e in found if not e.share_above] == pure
        assert [e.threshold for e in found if e.share_above] == mixed
        for each in found:
            able, willing = population(supply, each.threshold, each.share_above)
            assert each.efficiency == pytest.approx(able * willing)
            for k in {each.threshold, each.threshold + (each.share_above > 0)}:
                assert is_best_reply(ratio, beta, 0.5, able, willing, k, slack=1e-9)
        kinds.append((len(pure), len(mixed)))
        cliff = collapse_ratio(environment, supply)
        assert equilibria(Environment(cliff * (1 + 1e-9), beta), supply)
        assert not equilibria(Environment(cliff * (1 - 1e-9), beta), supply)
    assert (0, 0) in kinds
    assert max(kinds) >= (2, 2)


def test_equilibria_beyond_the_threshold_limit_are_not_passed_over():
    with pytest.raises(BeyondLimit, match="100,000"):
        equilibria(Environment(5, 1 - 1e-9), 3)


@pytest.mark.slow
def test_a_design_for_ranges_holds_throughout_and_brute_force_finds_no_better():
    random, grid = np.random.default_rng(4), Grid(30, 601)
    outcomes = set()
    for _ in range(40):
        ranges = random_ranges(random)
        places = [
            (r, b) for r in np.linspace(*ranges.ratio, 3) for b in np.linspace(*ranges.beta, 3)
        ]
        works = np.ones_like(grid.supply, bool)
        for ratio, beta in places:
            least, most = grid.ratio_intervals(beta, 0.5)
            works &= (least < ratio) & (ratio < most)
        plan = design(ranges)
        shares = population(plan.supply, plan.threshold)
        assert all(is_best_reply(*place, 0.5, *shares, plan.threshold) for place in places)
        assert -1e-12 < plan.efficiency - grid.efficiency[works].max() < 0.02
        assert plan.beta_interval[0] < ranges.beta[0] <= ranges.beta[1] < plan.beta_interval[1]
        middle = design(ranges.middle)
        outcomes.add(check(ranges, middle.supply, middle.threshold).equilibrium)
    assert outcomes == {True, False}


def test_the_rough_pass_over_high_thresholds_drops_no_winner():
    environment = Environment(5, 0.99999)
    for margin in (0, 0.001):
        plan = design(environment, margin=margin)
        assert plan.threshold > 130
        for threshold in range(plan.threshold - 3, plan.threshold + 4):
            rival = design(environment, margin=margin, threshold=threshold)
            assert rival.efficiency <= plan.efficiency


def test_ranges_too_wide_for_any_protocol_say_so():
    with pytest.raises(NoEquilibrium, match="throughout"):
        design(Ranges((2, 20), (0.8, 0.99)))


@pytest.mark.parametrize("peers", [None, 7])
def test_no_supply_has_a_better_worst_case_than_the_hedge(peers):
    random = np.random.default_rng(5)
    for _ in range(10):
        ranges = random_ranges(random)
        best = hedge(ranges, peers=peers)
        supplies = np.arange(1, 8 * peers) / peers if peers else np.linspace(0.3, 8, 200)
        able, willing = by_ceiling(np.append(supplies, best.supply), 60)
        worst, picked = np.ones(able.shape[1]), []
        for beta in np.linspace(*ranges.beta, 3):
            least, most = ratio_intervals(beta, 0.5, able, willing)
            for ratio in np.linspace(*ranges.ratio, 6):
                holds = (least < ratio) & (ratio < most)
                highest = len(holds) - 1 - holds[::-1].argmax(axis=0)
                served = (able * willing)[highest, np.arange(len(worst))]
                worst = np.minimum(worst, np.where(holds.any(axis=0), served, 0))
                picked.append(highest[-1])
        assert best.worst_efficiency == pytest.approx(worst[-1])
        assert best.thresholds == (min(picked), max(picked))
        assert best.worst_efficiency >= worst.max() - (1e-12 if peers else 2e-5)
        assert not peers or best.supply * peers == pytest.approx(round(best.supply * peers))


def test_efficiency_rises_with_the_ceiling_and_then_sinks_to_its_limit():
    """So the hedge need look only at the corners of the ranges."""
    supplies = np.geomspace(0.01, 60, 300)
    able, willing = by_ceiling(supplies, 400)
    for supply, served in zip(supplies, (able * willing).T, strict=True):
        served = served[~np.isnan(served)]
        peak = served.argmax()
        assert (np.diff(served[: peak + 1]) > -1e-13).all()
        assert (np.diff(served[peak:]) < 1e-13).all()
        assert served[-1] > supply / (1 + supply) - 1e-13


def test_a_design_for_one_threshold_is_its_best_supply():
    grid = Grid(3, 4001)
    for beta in (0.9, 0.96, 0.99):
        least, most = grid.ratio_intervals(beta, 0.5)
        best = grid.efficiency[2][((least < 2) & (most > 2))[2]].max()
        plan = design(Environment(2, beta), margin=0, threshold=2)
        assert plan.threshold == 2
        assert -1e-12 < plan.efficiency - best < 0.002


def test_tilt_and_supply_are_inverse_at_every_scale():
    ceilings = np.geomspace(1, 100_001, 12).round()[:, None]
    shares = np.concatenate([np.geomspace(1e-30, 0.5, 200), 0.5 - np.geomspace(1e-15, 0.4, 200)])
    back = formulas.supply_at(formulas.tilt_at(ceilings * shares, ceilings), ceilings)
    assert np.abs(back / (ceilings * shares) - 1).max() < 1e-12
