from dataclasses import replace

import numpy as np
import pytest

from kit.closed_forms import marginal_values
from scripnet.designer import Environment, check
from scripnet.designer.model.continuum import steady_state
from scripnet.lab.measures.payoffs import lone_value
from scripnet.lab.report.efficiency import efficiency, headline
from scripnet.lab.runners.arrays import Learners, simulate
from scripnet.lab.scenario.scenario import Scenario, matches, start_holdings
from scripnet.lab.scenario.strategies import parse_mix
from scripnet.protocol.errors import BadInput

PATIENT, HASTY = Environment(5, 0.95), Environment(2, 0.9)


def bellman(environment, able, willing, threshold, spends=True, states=200):
    """V(k) for ever, by solving the linear system."""
    moves, now = np.eye(states), np.zeros(states)
    for k in range(states):
        buy = environment.rho * willing * (k > 0 and spends)
        serve = environment.rho * able * (k <= threshold)
        moves[k, k] -= buy + serve
        moves[k, max(k - 1, 0)] += buy
        moves[k, min(k + 1, states - 1)] += serve
        now[k] = buy * environment.ratio - serve
    return np.linalg.solve(np.eye(states) - environment.beta * moves, now)


@pytest.mark.parametrize(
    ("strategy", "threshold", "spends"),
    [
        ("compliant", 6, True),
        ("threshold-2", 2, True),
        ("free-rider", -1, True),
        ("altruist", 999, True),
        ("hoarder", 999, False),
    ],
)
def test_computed_values_solve_the_bellman_equations(strategy, threshold, spends):
    shares = steady_state(2.7, 6)
    values = bellman(PATIENT, 1 - shares[0], 1 - shares[-1], threshold, spends)
    computed = lone_value(Scenario(100, 270, 6, environment=PATIENT), strategy, 10**9)
    assert computed == pytest.approx(shares @ values[:8], rel=1e-9)
    if strategy == "compliant":
        assert np.diff(values)[:8] == pytest.approx(marginal_values(PATIENT, 2.7, 6))


def test_a_free_rider_and_an_altruist_each_earn_less_than_a_compliant_peer():
    """The experiment of docs/incentives.md."""
    mix = (("free-rider", 2000), ("altruist", 2000))
    run = simulate(Scenario(200_000, 175_449, 1, 100, environment=HASTY, mix=mix))
    assert check(HASTY, run.scenario.supply, 1).equilibrium
    rider, altruist, compliant = run.groups
    for deviant in (rider, altruist):
        low, high = deviant.payoff.interval
        assert low < deviant.computed < high < compliant.payoff.interval[0]
    # The deviants, 2% of the peers, cost the others a little that the computed value leaves out.
    assert compliant.payoff.mean == pytest.approx(compliant.computed, rel=0.01)
    assert not run.prediction_applies and "predicted" not in headline(run)
    assert "do not apply" in efficiency(run)[-1]


def test_a_mix_is_the_rules_played_one_match_at_a_time():
    mix = (("free-rider", 1), ("altruist", 1), ("hoarder", 1), ("threshold-0", 1))
    scenario = Scenario(12, 24, 2, 40, environment=PATIENT, mix=mix)
    limits = [-1, 999, 999, 0, *[2] * 8]
    holdings, payoff, hoarded = start_holdings(scenario), np.zeros(12), 0
    bought, served = np.zeros((2, 12))
    for number, pairs in enumerate(matches(scenario)):
        for client, server in zip(*pairs, strict=True):
            if client == 2:
                hoarded += 1
            elif holdings[client] and holdings[server] <= limits[server]:
                holdings[[client, server]] += -1, 1
                payoff[[client, server]] += 0.95**number * np.array([5, -1])
                bought[client] += 1
                served[server] += 1
    run = simulate(scenario)
    assert run.holdings.tolist() == holdings.tolist()
    assert run.totals.hoarded == hoarded
    assert run.accounts.payoff == pytest.approx(payoff)
    assert [g.bought.mean for g in run.groups] == [*bought[:4], bought[4:].mean()]
    assert [g.served.mean for g in run.groups] == [*served[:4], served[4:].mean()]
    half = 2.364624 * payoff[4:].std(ddof=1) / 8**0.5  # Student's t for seven degrees of freedom
    assert run.groups[-1].payoff.interval == pytest.approx(np.add(payoff[4:].mean(), [-half, half]))
    assert run.groups[0].payoff.interval is None


def test_the_charters_own_threshold_is_no_deviation():
    plain = Scenario(16, 43, 6, 20)
    run = simulate(replace(plain, mix=(("threshold-6", 5),)))
    assert run.prediction_applies and run.by_round == simulate(plain).by_round
    assert run.groups[0].payoff is None


@pytest.mark.parametrize(("wanted", "served"), [(90, 95), (30, 90), (95, 20), (2, 0)])
def test_a_learner_takes_the_best_threshold_for_its_own_history(wanted, served):
    learners = Learners(Scenario(2, 5, 6, environment=PATIENT), slice(1, 2))
    other, learner = np.array([0]), np.array([1])
    for n in range(100):
        learners.observe(other, learner, np.array([n < wanted]), np.array([False]))
        learners.observe(learner, other, np.array([True]), np.array([n < served]))
    forecast = 1 - steady_state(2.5, 6)[[0, -1]]
    able, willing = (10 * forecast + [wanted, served]) / 110
    worth = {k: bellman(PATIENT, able, willing, k, states=30).sum() for k in range(-1, 20)}
    assert learners.thresholds().tolist() == [max(worth, key=worth.get)]


def test_learners_keep_a_scarce_supply_and_abandon_a_large_one():
    mix = (("best-response", 500),)
    kept = simulate(Scenario(500, 1000, 7, 400, environment=PATIENT, mix=mix))
    assert max(kept.learned, key=kept.learned.get) == 7
    assert kept.efficiency == pytest.approx(kept.predicted, abs=0.02)
    # An equilibrium, but so near the cliff that errors in the learners' estimates unravel it.
    assert check(PATIENT, 3, 5).equilibrium
    slipped = simulate(Scenario(500, 1500, 5, 400, environment=PATIENT, mix=mix))
    assert max(slipped.learned) < 5
    flooded = simulate(Scenario(500, 5000, 19, 400, environment=PATIENT, mix=mix))
    assert flooded.predicted > 0.9 and flooded.by_round[-1].trades == 0


def test_even_and_lopsided_starts():
    scenario = Scenario(5, 12, 4)
    assert sorted(start_holdings(replace(scenario, start="even"))) == [2, 2, 2, 3, 3]
    assert sorted(start_holdings(replace(scenario, start="lopsided"))) == [0, 0, 2, 5, 5]


@pytest.mark.parametrize("start", ["even", "lopsided"])
def test_holdings_converge_from_another_start(start):
    scenario = Scenario(10_000, 27_265, 6, 150, start=start)
    run = simulate(scenario)
    assert run.distances[0] > 0.3 and max(run.distances[50:]) < 0.03
    assert 5 < run.settled.round < 50 and not run.prediction_applies
    assert run.settled.efficiency == pytest.approx(run.predicted, abs=0.003)
    assert abs(run.efficiency - run.predicted) > 0.003
    brief = simulate(replace(scenario, rounds=4))
    assert brief.settled is None and "too short to judge" in headline(brief)


@pytest.mark.parametrize(
    ("text", "mix"),
    [
        ("free-rider=2,altruist=20%", {"free-rider": 2, "altruist": 3}),
        ("Free riders = 1, threshold_3=.4, hoarder=0", {"free-rider": 1, "threshold-3": 6}),
        ("altruist=50%,hoarder=50%", {"altruist": 8, "hoarder": 7}),
        ("compliant=0.8,altruist=0.2", {"altruist": 3}),
    ],
)
def test_a_mix_takes_counts_and_shares(text, mix):
    assert dict(parse_mix(text, 15)) == mix


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("altruist", "cannot read"),
        ("altruist=-1", "cannot read"),
        ("altruist=nan", "cannot read"),
        ("saint=1", "not a strategy"),
        ("altruist=1,altruists=2", "twice"),
        ("altruist=1%", "none of 15"),
        ("altruist=2.5", "% sign"),
        ("compliant=3,altruist=1", "adds up to 4"),
    ],
)
def test_a_bad_mix_names_its_fault(text, cause):
    with pytest.raises(BadInput, match=cause):
        parse_mix(text, 15)
