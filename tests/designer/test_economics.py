"""The closed forms and the search, held against slow methods that share no code with them."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq

from kit.closed_forms import marginal_values
from scripnet.designer import Environment, NoEquilibrium, check, design
from scripnet.designer.model import formulas
from scripnet.designer.model.continuum import efficiency, steady_state
from scripnet.designer.model.finite import finite_efficiency, finite_steady_state
from scripnet.designer.search.optimal import whole_tokens
from scripnet.protocol.errors import BadInput


def random_environment(random):
    while True:
        ratio = math.exp(random.uniform(0.1, 3.5))
        environment = Environment(ratio, random.uniform(0.6, 0.97), random.uniform(0.05, 0.5))
        if environment.beta > environment.least_beta + 0.01:
            return environment


def value_iteration(environment, supply, threshold, obey=False):
    """V for a peer that chooses freely (or obeys) while all others follow the protocol."""
    ratio, beta, rho = environment.ratio, environment.beta, environment.rho
    levels = np.arange(threshold + 2)
    x = brentq(lambda x: (levels - supply) @ x**levels, 1e-9, 1e6, xtol=1e-14)
    mu, nu = (x**levels / (x**levels).sum())[[0, -1]]
    value = np.zeros(threshold + 40)
    for _ in range(int(math.log(1e-12) / math.log(beta))):
        stay = beta * value
        buy = np.append(0, ratio + stay[:-1] - stay[1:])
        sell = np.append(stay[1:] - 1 - stay[:-1], 0)
        serves = np.arange(len(value)) <= threshold if obey else sell > 0
        value = stay + rho * (1 - nu) * buy + rho * (1 - mu) * sell * serves
    return value


def best_threshold(environment, supply, threshold):
    worth = environment.beta * np.diff(value_iteration(environment, supply, threshold))
    return int((worth > 1).sum()) - 1


@pytest.mark.slow
def test_verdicts_and_marginal_values_match_value_iteration():
    random = np.random.default_rng(1)
    verdicts = []
    for _ in range(100):
        environment = random_environment(random)
        threshold = max(0, design(environment).threshold + int(random.integers(-1, 2)))
        supply = random.uniform(0.1, 0.7) * (threshold + 1)
        verdicts.append(check(environment, supply, threshold).equilibrium)
        assert verdicts[-1] == (best_threshold(environment, supply, threshold) == threshold)
        slow = np.diff(value_iteration(environment, supply, threshold, obey=True))
        fast = marginal_values(environment, supply, threshold)
        assert fast == pytest.approx(slow[: threshold + 2], rel=1e-7)
    assert 20 < sum(verdicts) < 80


def test_a_design_holds_across_its_margin_and_no_grid_point_beats_it():
    random = np.random.default_rng(2)
    ceilings = np.arange(1.0, 61)[:, None]
    able, willing = formulas.able_and_willing(np.linspace(-6, 6, 1201), ceilings)
    for _ in range(40):
        environment = random_environment(random)
        ratio, beta, rho = environment.ratio, environment.beta, environment.rho
        plan = design(environment, margin=0.01)
        for wrong in (0.99, 1.01):
            truth = Environment(ratio * wrong, beta, rho)
            assert best_threshold(truth, plan.supply, plan.threshold) == plan.threshold
        delta = formulas.impatience(beta, rho)
        least, most = np.exp(formulas.log_ratio_bounds(able, willing, ceilings, delta))
        works = (least < 0.99 * ratio) & (most > 1.01 * ratio)
        assert (able * willing)[works].max() <= plan.efficiency + 1e-12


@pytest.mark.parametrize(("ratio", "beta"), [(5, 0.95), (2, 0.9), (3, 0.97)])
@pytest.mark.parametrize("peers", [3, 8])
def test_whole_token_design_is_the_best_of_all_counts(ratio, beta, peers):
    environment = Environment(ratio, beta)
    plan = design(environment, margin=0.02, peers=peers)
    ceilings, tokens = np.array([(c, m) for c in range(1, 30) for m in range(1, peers * c)]).T
    able, willing = formulas.able_and_willing(formulas.tilt_at(tokens / peers, ceilings), ceilings)
    delta = formulas.impatience(beta, 0.5)
    least, most = np.exp(formulas.log_ratio_bounds(able, willing, ceilings, delta))
    works = (least < 0.98 * ratio) & (most > 1.02 * ratio)
    assert plan.efficiency == pytest.approx((able * willing)[works].max())
    assert plan.supply == plan.tokens / peers
    assert plan.margin >= 0.02


def test_whole_tokens_prefers_the_count_that_is_an_equilibrium():
    environment = Environment(5, 0.95)
    assert design(environment, margin=0, peers=8).tokens == 22
    assert whole_tokens(8, 2.85, 6) == 23
    assert whole_tokens(8, 2.85, 6, environment) == 22


def test_balanced_design_for_an_odd_network_has_whole_tokens():
    plan = design(Environment(2, 0.95), "balanced", peers=15)
    assert (plan.threshold, plan.equilibrium) == (2, True)
    assert plan.tokens in (22, 23)


def test_trade_starts_at_the_least_beta_and_the_default_margin_shrinks_to_reach_it():
    with pytest.raises(NoEquilibrium, match=r"Beta must be above 0\.909") as caught:
        design(Environment(1.2, 0.7))
    environment = Environment(1.2, caught.value.least_beta + 1e-5)
    plan = design(environment)
    assert plan.equilibrium
    assert 0 < plan.margin < 0.02
    with pytest.raises(NoEquilibrium, match="smaller margin"):
        design(environment, margin=0.02)
    with pytest.raises(NoEquilibrium, match="optimal method"):
        design(environment, "balanced")
    with pytest.raises(NoEquilibrium, match="among 8 peers"):
        design(environment, peers=8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["optimal", "balanced"])
@pytest.mark.parametrize(("ratio", "beta"), [(5, 0.99999), (1e9, 0.999), (1e300, 0.01)])
def test_extreme_environments_do_not_overflow(method, ratio, beta):
    plan = design(Environment(ratio, beta), method)
    assert plan.equilibrium
    assert plan.beta_interval[0] < beta < plan.beta_interval[1]
    worth = beta * marginal_values(plan.environment, plan.supply, plan.threshold)
    assert worth[-2] > 1 > worth[-1]


@pytest.mark.filterwarnings("error")
def test_a_ratio_beyond_floats_is_null_in_json():
    report = check(Environment(2, 0.5), 2500, 5000).to_json()
    assert (report["equilibrium"], report["ratio_interval"]) == (False, [None, None])


def test_a_balanced_design_beyond_the_threshold_limit_says_so():
    with pytest.raises(NoEquilibrium, match="above the limit"):
        design(Environment(5, 1 - 1e-14), "balanced")


@pytest.mark.parametrize("supply", [1e-9, 0.3, 49.999999, 50, 50.08, 50.09, 99.9999])
def test_steady_state_has_the_supply_as_its_mean(supply):
    assert steady_state(supply, 99) @ np.arange(101) == pytest.approx(supply, rel=1e-11)


@pytest.mark.parametrize(("peers", "ceiling"), [(2, 1), (2, 9), (3, 4), (5, 3)])
def test_finite_steady_state_matches_a_count_of_allocations(peers, ceiling):
    every = np.array(list(product(range(ceiling + 1), repeat=peers)))
    for tokens in range(1, peers * ceiling):
        client, server = every[every.sum(axis=1) == tokens, :2].T
        trades = np.mean((client > 0) & (server < ceiling))
        assert finite_efficiency(peers, tokens, ceiling - 1) == pytest.approx(trades)
        shares = np.bincount(client, minlength=ceiling + 1) / len(client)
        assert finite_steady_state(peers, tokens, ceiling - 1) == pytest.approx(shares, abs=1e-9)


@pytest.mark.parametrize("peers", [31, 32, 200])
@pytest.mark.parametrize("supply", [0.04, 3, 25, 49])
def test_finite_steady_state_matches_convolution(peers, supply):
    tokens, ways = int(peers * supply), np.ones(1)
    shares = steady_state(tokens / peers, 49)
    for _ in range(peers - 2):
        ways = np.convolve(ways, shares)
    rest = tokens - np.add.outer(np.arange(51), np.arange(51))
    pair = np.outer(shares, shares) * np.pad(ways, 100)[rest + 100]
    pair /= pair.sum()
    assert finite_efficiency(peers, tokens, 49) == pytest.approx(pair[1:, :-1].sum(), rel=1e-9)
    assert finite_steady_state(peers, tokens, 49) == pytest.approx(pair.sum(axis=1), abs=1e-10)


def test_a_million_peers_are_nearly_the_continuum():
    assert 0 < finite_efficiency(10**6, 2_750_000, 6) - efficiency(2.75, 6) < 1e-6
    assert finite_efficiency(10**6, 1, 6) == pytest.approx(1e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Environment(1, 0.9), "above 1"),
        (lambda: Environment(math.inf, 0.9), "finite"),
        (lambda: Environment(5, math.nan), "above 0 and below 1"),
        (lambda: Environment(1e308, 1e-300), "at least 1e-30"),
        (lambda: Environment(5, 95), "write 0.95"),
        (lambda: Environment(5, 0.9, 0.6), "at most 0.5"),
        (lambda: check(Environment(5, 0.9), 4, 3), "below 4"),
        (lambda: check(Environment(5, 0.9), 1, 2.5), "whole number"),
        (lambda: design(Environment(5, 0.9), margin=2), "write 0.02"),
        (lambda: design(Environment(5, 0.9), peers=1), "from 2"),
        (lambda: design(Environment(5, 0.9), "best"), "optimal or balanced"),
        (lambda: finite_efficiency(4, 16, 3), "from 1 to 15"),
    ],
)
def test_bad_input_names_the_range(call, words):
    with pytest.raises(BadInput, match=words):
        call()
