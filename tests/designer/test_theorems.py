"""The paper's ten theorems, on generated cases. Its K is our ceiling from Theorem 7 on."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from kit.closed_forms import balanced_thresholds
from kit.economy import best_reply, is_best_reply, population
from scripnet.designer import Environment, check, design, equilibria
from scripnet.designer.model.continuum import bounds, efficiency, steady_state

few = settings(max_examples=25)
ratios, betas, rhos = st.floats(1.1, 30), st.floats(0.5, 0.97), st.floats(0.05, 0.5)
environments = st.builds(Environment, ratios, betas, rhos)
shares = st.floats(0.02, 0.98)
thresholds = st.integers(0, 12)


@st.composite
def protocols(draw):
    threshold = draw(thresholds)
    return draw(shares) * (threshold + 1), threshold


def complies(ratio, beta, rho, supply, threshold):
    return is_best_reply(ratio, beta, rho, *population(supply, threshold), threshold)


def balanced(environment, ceiling):
    return check(environment, ceiling / 2, ceiling - 1)


@few
@given(ratios, betas, rhos, shares, shares)
def test_1_a_client_always_asks_when_it_can_pay(ratio, beta, rho, able, willing):
    _, worth = best_reply(ratio, beta, rho, able, willing, 80)
    assert (worth < ratio).all()


@few
@given(ratios, betas, rhos, shares, shares)
def test_2_the_best_replies_are_one_threshold_or_two_neighbours(ratio, beta, rho, able, willing):
    serves, _ = best_reply(ratio, beta, rho, able, willing, 80)
    threshold = serves.sum() - 1
    assert serves[: threshold + 1].all()
    near = range(max(-1, threshold - 3), threshold + 4)
    best = [k for k in near if is_best_reply(ratio, beta, rho, able, willing, k, 1e-9)]
    assert best in ([threshold], [threshold - 1, threshold], [threshold, threshold + 1])


@few
@given(protocols(), rhos)
def test_3_the_steady_state_is_invariant_and_the_only_one(protocol, rho):
    def step(eta):  # equation (4)
        up, down = rho * (1 - eta[0]) * eta[:-1], rho * (1 - eta[-1]) * eta[1:]
        return eta + np.append(down - up, 0) + np.append(0, up - down)

    supply, threshold = protocol
    steady = steady_state(supply, threshold)
    assert (steady.sum(), steady @ np.arange(threshold + 2)) == pytest.approx((1, supply))
    assert step(steady) == pytest.approx(steady, abs=1e-13)
    # From the most lopsided start with that supply, the distance to it only shrinks.
    eta = np.zeros(threshold + 2)
    eta[[0, -1]] = 1 - supply / (threshold + 1), supply / (threshold + 1)
    distances = []
    for _ in range(200):
        eta = step(eta)
        held = eta > 0
        distances.append(eta[held] @ np.log(eta[held] / steady[held]))
    assert (np.diff(distances) < 1e-13).all()
    assert distances[-1] < max(distances[0], 1e-12)


@few
@given(environments, st.floats(0.05, 2))
def test_4_and_5_a_mix_is_of_two_neighbours_and_is_never_robust(environment, supply):
    ratio, beta, rho = environment.ratio, environment.beta, environment.rho
    mixes = [each for each in equilibria(environment, supply) if each.share_above]
    assume(mixes)
    for mix in mixes:
        partners, k = population(supply, mix.threshold, mix.share_above), mix.threshold
        near = range(max(-1, k - 2), k + 4)
        assert [j for j in near if is_best_reply(ratio, beta, rho, *partners, j, 1e-8)] == [
            k,
            k + 1,
        ]
        assert not is_best_reply(ratio, beta + 1e-5, rho, *partners, k)
        assert not is_best_reply(ratio, beta - 1e-5, rho, *partners, k + 1)


@few
@given(environments, protocols())
def test_6_a_protocol_holds_on_an_interval_of_betas_and_one_of_ratios(environment, protocol):
    plan = check(environment, *protocol)
    low, high = plan.beta_interval
    assert 0 < low < high < 1
    room = 0.01 * min(high - low, 1 - high, low)
    tried = [low / 2, low - room, low + room, (low + high) / 2, high - room, high + room]
    verdicts = [complies(environment.ratio, beta, environment.rho, *protocol) for beta in tried]
    assert verdicts == [False, False, True, True, True, False]
    low, high = plan.ratio_interval
    assert 1 < low < high
    if high < 1e6:  # beyond, the slow solver's rounding error hides the cost
        room = 0.01 * min(high - low, low - 1)
        tried = [low - room, low + room, high - room, high + room, 2 * high]
        verdicts = [complies(r, environment.beta, environment.rho, *protocol) for r in tried]
        assert verdicts == [False, True, True, False, False]


@few
@given(environments, st.integers(2, 60))
def test_7_balanced_intervals_overlap_and_are_not_nested(environment, ceiling):
    before, after = balanced(environment, ceiling - 1), balanced(environment, ceiling)
    for name in ("beta_interval", "ratio_interval"):
        (a, b), (c, d) = getattr(before, name), getattr(after, name)
        assert a < c < b < d
    far = balanced(environment, 20_000)
    assert far.beta_interval[0] > 0.9999
    assert far.ratio_interval[0] > 1e100


@given(protocols())
def test_8_the_supply_and_the_ceiling_each_cap_efficiency(protocol):
    supply, threshold = protocol
    limits = bounds(Environment(5, 0.95), supply, threshold)
    assert efficiency(supply, threshold) <= min(limits.supply_cap, limits.ceiling_cap + 1e-15)
    assert efficiency((threshold + 1) / 2, threshold) == pytest.approx(limits.ceiling_cap)


@settings(max_examples=10)
@given(ratios, betas, rhos)
def test_9_efficiency_tends_to_1_with_the_ratio_and_with_beta(ratio, beta, rho):
    for path in (
        [Environment(10.0**power, beta, rho) for power in (10, 50, 300)],
        [Environment(ratio, 1 - 10.0**-power, rho) for power in (4, 6, 8)],
    ):
        served = [design(environment, "balanced", 0).efficiency for environment in path]
        assert all(a < b for a, b in pairwise(served))
        assert served[-1] > 0.99


@few
@given(st.builds(Environment, st.floats(1.1, 1e4), st.floats(0.5, 0.999), rhos))
def test_10_bounds_the_balanced_ceilings_and_the_best_efficiency(environment):
    limits = bounds(environment, 1, 1)
    low, high = limits.balanced_ceilings
    assert all(low <= k + 1 <= high for k in balanced_thresholds(environment))
    if limits.optimal_floor:
        assert design(environment, margin=0).efficiency >= limits.optimal_floor


def test_the_bounds_are_the_printed_formulas():
    limits = bounds(Environment(5, 0.95), 2.5, 5)
    low = math.log(1 / 6, 0.475 / (2 * 0.05 + 2 * 0.475)) - 1
    assert limits.balanced_ceilings == pytest.approx((low, math.log(1 / 10, 0.475 / 0.525)))
    assert limits.optimal_floor == pytest.approx((low / (low + 1)) ** 2)
    assert (limits.supply_cap, limits.ceiling_cap) == pytest.approx((6 / 7, 36 / 49))
