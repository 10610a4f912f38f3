import math
from collections import Counter
from dataclasses import replace
from itertools import chain, permutations, product

import numpy as np
import pytest

from scripnet import lab
from scripnet.designer import Environment, check, design
from scripnet.designer.model import finite
from scripnet.designer.model.finite import Rates, finite_efficiency, finite_efficiency_unequal
from scripnet.lab.options import plan
from scripnet.lab.scenario import population
from scripnet.lab.scenario.population import DrawnPeers
from scripnet.lab.scenario.scenario import Scenario, start_holdings
from scripnet.lab.traces.demand import generate
from scripnet.lab.traces.replay import batches
from scripnet.protocol.errors import BadInput

PLACE = Environment(5, 0.95)
EQUAL = {"ratio": 5, "beta": 0.95, "spread": 0.1}
DEMAND = {"popularity": 0.5, "activity": 0.4}
UNEQUAL = EQUAL | DEMAND | {"supply": 1, "threshold": 4}
FEW = Scenario(4, 6, 3, 20_000, environment=PLACE, popularity=0.8, activity=0.8)
RATES = Rates(np.array([1.0, 1, 2, 2, 4]), np.array([5.0, 4, 3, 2, 1]))


def allocations(thresholds, tokens, rates):
    every = [h for h in product(*(range(k + 2) for k in thresholds)) if sum(h) == tokens]
    weights = np.prod((rates.asked / rates.asking) ** np.array(every), axis=1)
    return dict(zip(every, weights / weights.sum(), strict=True))


def test_five_unequal_peers_have_the_reference_efficiency():
    assert finite_efficiency_unequal([3] * 5, 10, rates=RATES) == pytest.approx(0.29916, abs=5e-6)
    assert finite_efficiency_unequal([3] * 5, 10, 2, RATES) is None


@pytest.mark.parametrize("seed", range(8))
def test_the_exact_efficiency_is_the_sum_over_allocations(seed):
    random = np.random.default_rng(seed)
    thresholds = [2, *random.integers(-1, 4, 4)]
    tokens = int(random.integers(1, sum(thresholds) + 5))
    rates = Rates(*random.lognormal(0, 2, (2, 5)))
    pairs = {(i, j): rates.asking[i] * rates.asked[j] for i, j in permutations(range(5), 2)}
    served = sum(
        chance * rate
        for held, chance in allocations(thresholds, tokens, rates).items()
        for (i, j), rate in pairs.items()
        if held[i] and held[j] <= thresholds[j]
    )
    found = finite_efficiency_unequal(thresholds, tokens, rates=rates)
    assert found == pytest.approx(served / sum(pairs.values()), abs=1e-10)


@pytest.mark.parametrize("tokens", [1, 9000, 17_999])
def test_thousands_of_equal_rates_give_the_figure_for_equal_peers(tokens):
    found = finite_efficiency_unequal([5] * 3000, tokens, rates=Rates(*np.ones((2, 3000))))
    assert found == pytest.approx(finite_efficiency(3000, tokens, 5), abs=1e-9)


def test_the_start_and_the_steady_state_weigh_allocations_by_the_rates():
    drawn = DrawnPeers(np.ones(5), np.array([2, -1, 0, 1, 1]), 4, 0, RATES)
    chances = allocations(drawn.thresholds, 4, RATES)
    steady = sum(chance * np.bincount(held, minlength=4) for held, chance in chances.items()) / 5
    assert drawn.steady_state() == pytest.approx(steady)
    random = np.random.default_rng(1)
    seen = Counter(tuple(drawn.start("steady", random)) for _ in range(2000))
    assert {held: seen[held] / 2000 for held in chances} == pytest.approx(chances, abs=0.03)


def test_a_network_too_large_for_exact_sums_gets_close_figures_and_says_so(monkeypatch):
    exact = lab.simulate(**UNEQUAL, peers=600, rounds=2)
    monkeypatch.setattr(finite, "_MOST_RATES", 0)
    monkeypatch.setattr(population, "_EXACT", 0)
    monkeypatch.setattr(population, "_MOST_DRAWN", 0)
    near = lab.simulate(**UNEQUAL, peers=600, rounds=2)
    assert exact.predicted_exact and not near.predicted_exact
    assert near.predicted == pytest.approx(exact.predicted, abs=0.002)
    assert near.steady_state[:6] == pytest.approx(exact.steady_state[:6], abs=0.002)
    held = start_holdings(scenario := near._run.scenario)
    assert held.sum() == near.tokens and held.min() >= 0 and (held <= scenario.thresholds + 1).all()


def test_pairs_meet_at_the_product_of_their_rates():
    trace, rates = generate(FEW), FEW.population.rates
    expected = np.outer(*rates) * (1 - np.eye(4))
    seen = np.bincount(trace.clients * 4 + trace.servers, minlength=16).reshape(4, 4)
    assert len(trace) == 40_000 and not seen.diagonal().any()
    assert seen / len(trace) == pytest.approx(expected / expected.sum(), abs=0.006)


def test_later_tries_ask_other_peers_by_their_popularity():
    scenario = replace(FEW, tries=3)
    asked = [(c, *servers) for c, servers in chain(*batches(scenario, generate(scenario)))]
    assert all(sorted(each) == [0, 1, 2, 3] for each in asked)
    ((order, times),) = Counter(asked).most_common(1)
    rates = scenario.population.rates.asked[list(order[2:])]
    alike = sum(each[:2] == order[:2] for each in asked)
    assert times / alike == pytest.approx(rates[0] / rates.sum(), abs=0.02)


@pytest.mark.parametrize(("peers", "rounds"), [(9, 4000), (40, 2000)])
def test_a_run_agrees_with_what_its_own_table_of_peers_predicts(peers, rounds):
    result = lab.simulate(**UNEQUAL, peers=peers, rounds=rounds)
    assert result.matches == peers * rounds / 2 and result.prediction_applies
    assert not result.too_short
    assert result.interval[0] < result.predicted < result.interval[1] < result.predicted + 0.03
    assert result.distribution[:5] == pytest.approx(result.steady_state[:5], abs=0.015)
    names = "threshold", "asking_rate", "asked_rate"
    thresholds, *rates = (np.array([peer[name] for peer in result.by_peer]) for name in names)
    assert np.mean(rates, axis=1) == pytest.approx([1, 1])
    assert result.predicted == finite_efficiency_unequal(
        thresholds, result.tokens, 1, Rates(*rates)
    )
    assert result.continuum == pytest.approx(check(PLACE, 1, None, spread=0.1, **DEMAND).efficiency)


def test_with_tries_the_prediction_is_close_but_not_called_exact():
    result = lab.simulate(**UNEQUAL, peers=200, rounds=500, tries=3)
    assert result.efficiency == pytest.approx(result.predicted, abs=0.015)
    page = result._repr_html_()
    assert not result.predicted_exact and "approximate, for" in page and "exact, for" not in page


@pytest.mark.slow
def test_real_nodes_make_the_trades_of_the_replay():
    setting = UNEQUAL | {"peers": 7, "rounds": 12, "tries": 2, "mix": "best-response=3"}
    replayed, real = lab.simulate(**setting), lab.simulate(**setting, witnesses=4)
    assert real.audit["held"] == 7 and real.matches == 42 and real.trades
    assert (real.by_round, real.holdings) == (replayed.by_round, replayed.holdings)


@pytest.mark.slow
def test_a_group_arrives_in_its_round():
    late = "late=4,arrive=6,tokens=1"
    result = lab.simulate(**UNEQUAL, peers=7, rounds=10, witnesses=4, groups=late)
    assert [row["online"] for row in result.by_round] == [3] * 6 + [7] * 4
    assert result.matches + result.absences["client_away"] == 35


def test_learners_take_their_half_life_from_beta_unless_it_is_given():
    setting = UNEQUAL | {"mix": "best-response=100%"}
    scenario = plan("simulate", setting).scenario
    ratios, lives = zip(*scenario.best_responders().values(), strict=True)
    assert list(ratios) == scenario.population.ratios.tolist() and len(set(ratios)) == 16
    assert lives == pytest.approx([19 * math.log(2)] * 16)
    assert lab.simulate(**setting, half_life=0.01).trades == 0 < lab.simulate(**setting).trades
    with pytest.raises(BadInput, match="counts rounds"):
        lab.simulate(**setting, half_life="90d")


def test_a_supply_past_the_cliff_is_stuck_and_its_baseline_is_not():
    with pytest.warns(match="all trade stops"):
        result = lab.simulate(**UNEQUAL | {"supply": 3}, baseline=True)
    assert (result.trades, result.predicted, result.continuum) == (0, 0, 0)
    free = result.baseline_run
    assert free.efficiency == 1
    assert [peer["asked"] for peer in free.by_peer] == [peer["asked"] for peer in result.by_peer]


def test_free_service_and_failures_steer_the_protocol_but_are_not_acted_out():
    setting = EQUAL | {"free_service": 0.2, "failure_rate": 0.1}
    result = lab.simulate(**setting, peers=200, rounds=500)
    planned = design(PLACE, peers=200, spread=0.1, free_service=0.2, failure_rate=0.1)
    assert result.tokens == planned.tokens and result.failed == 0
    assert 0.2 + 0.8 * 0.9 * result.continuum == pytest.approx(planned.efficiency)
    assert result.interval[0] < result.predicted < result.interval[1]
    assert result.not_acted_out == ["free_service", "failure_rate"]
    assert "does not act them out" in result._repr_html_()
    assert "--free-service 0.2 --failure-rate 0.1" in result._run.command


def test_a_trace_keeps_its_own_demand():
    rows = [(str(n % 9), str(n % 7 + 9)) for n in range(50)]
    result = lab.simulate(ratio=5, beta=0.95, popularity=1, trace=rows)
    assert result.tokens == design(PLACE, peers=16, popularity=1).tokens and result.matches == 50
    assert result.predicted == finite_efficiency(16, result.tokens, result.threshold)
    assert result.not_acted_out == ["popularity"] and "asked_rate" not in result.by_peer[0]


@pytest.mark.slow
def test_a_sweep_takes_them_as_axes_and_as_fixed_options():
    protocol = EQUAL | {"supply": 2, "activity": 0.1}
    rows = lab.sweep("popularity", [0, 0.3], **protocol, peers=20, rounds=50, seeds=2).rows
    assert [(row["popularity"], row["activity"]) for row in rows[::2]] == [(0, 0.1), (0.3, 0.1)]
    options = protocol | {"popularity": 0.3, "threshold": rows[3]["threshold"]}
    alone = lab.simulate(**options, peers=20, rounds=50, seed=2)
    assert (rows[3]["simulated"], rows[3]["predicted"]) == (alone.efficiency, alone.predicted)
    rows = lab.sweep("free_service", [0.1, 0.5], **EQUAL, supply=2.6).rows
    expected = check(PLACE, 2.6, None, spread=0.1, free_service=0.1).efficiency
    assert [row["efficiency"] for row in rows] == [expected, 0.5]
