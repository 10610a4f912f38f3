from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chisquare

from scripnet.designer import Environment
from scripnet.designer.model.finite import draw_holdings
from scripnet.lab.measures.counts import MatchOutcome, Round
from scripnet.lab.measures.recorder import Recorder
from scripnet.lab.measures.run import Run
from scripnet.lab.runners.arrays import simulate
from scripnet.lab.scenario.scenario import Scenario, matches, start_holdings
from scripnet.protocol.errors import BadInput


def test_every_allocation_is_an_equally_likely_start():
    random = np.random.default_rng(1)
    seen = Counter(tuple(draw_holdings(3, 4, 2, random)) for _ in range(600))
    assert len(seen) == 12
    assert all(sum(start) == 4 and max(start) <= 3 for start in seen)
    assert chisquare(list(seen.values())).pvalue > 0.01


@pytest.mark.parametrize("tokens", [1, 275_000, 699_999])
def test_a_large_network_starts_with_exactly_its_tokens(tokens):
    holdings = start_holdings(Scenario(100_000, tokens, 6))
    assert (len(holdings), holdings.sum()) == (100_000, tokens)
    assert 0 <= holdings.min() <= holdings.max() <= 7


@pytest.mark.parametrize(("peers", "rho", "pairs"), [(7, 0.5, 3), (20, 0.25, 5), (2, 0.01, 1)])
def test_no_peer_is_matched_twice_in_a_round(peers, rho, pairs):
    rounds = list(matches(Scenario(peers, peers, 2, rounds=20, rho=rho)))
    assert len(rounds) == 20
    for clients, servers in rounds:
        assert len(clients) == len(servers) == pairs
        assert len({*clients, *servers}) == 2 * pairs


def test_simulation_is_the_rules_played_one_match_at_a_time():
    scenario = Scenario(9, 12, 2, rounds=100, seed=4)
    holdings, ended = start_holdings(scenario).tolist(), Counter()
    for clients, servers in matches(scenario):
        for client, server in zip(clients, servers, strict=True):
            if holdings[client] == 0:
                ended["no_token"] += 1
            elif holdings[server] > 2:
                ended["refused"] += 1
            else:
                ended["trades"] += 1
                holdings[client] -= 1
                holdings[server] += 1
    calls = []
    measurement = simulate(scenario, lambda *call: calls.append(call))
    assert measurement.totals == Round(**ended, failed=0)
    assert measurement.holdings.tolist() == holdings
    assert calls == [(done, 100) for done in range(1, 101)]
    assert simulate(replace(scenario, seed=5)).by_round != measurement.by_round


@pytest.mark.slow
def test_a_long_run_agrees_with_the_finite_network_and_not_the_continuum():
    measurement = simulate(Scenario(8, 16, 3, rounds=10_000))
    low, high = measurement.interval
    assert measurement.continuum < low < measurement.predicted < high
    assert measurement.distribution == pytest.approx(measurement.steady_state, abs=0.01)


@pytest.mark.slow
def test_interval_covers_the_exact_value_about_95_times_in_100():
    runs = [simulate(Scenario(16, 43, 6, seed=seed)) for seed in range(200)]
    assert not any(run.too_short for run in runs)
    assert 180 <= sum(run.interval[0] <= run.predicted <= run.interval[1] for run in runs) <= 198


@pytest.mark.parametrize("scenario", [Scenario(16, 43, 6, rounds=1), Scenario(16, 300, 37)])
def test_a_run_too_short_to_judge_says_so(scenario):
    measurement = simulate(scenario)
    assert measurement.too_short
    assert measurement.interval[0] < measurement.predicted < measurement.interval[1]
    assert not simulate(replace(scenario, rounds=2 * measurement.rounds_needed)).too_short


def test_recorder_counts_what_it_is_told_even_where_the_model_disagrees():
    recorder = Recorder(Scenario(4, 4, 1))
    clients, servers, holdings = np.array([0, 1]), np.array([2, 3]), np.array([0, 0, 1, 3])
    recorder.add(
        clients, servers, np.array([MatchOutcome.TRADE, MatchOutcome.FAILED], np.int8), holdings
    )
    holdings[:] = 1
    report = Run(recorder.result(), "").to_json()
    assert (report["rounds"], report["matches"], report["trades"], report["failed"]) == (1, 2, 1, 1)
    assert report["holdings"] == [0, 0, 1, 3]
    assert report["distribution"] == [0.5, 0.25, 0, 0.25]
    assert report["steady_state"][3] == 0


@pytest.mark.parametrize(
    "change",
    [
        {"peers": 1},
        {"tokens": 0},
        {"tokens": 32},
        {"threshold": -1},
        {"rounds": 0},
        {"seed": -1},
        {"rho": 0.6},
        {"start": "uneven"},
        {"mix": (("altruist", 9),)},
        {"mix": (("altruist", 1), ("altruist", 1))},
        {"mix": (("best-response", 1),)},
        {"environment": Environment(5, 0.95, 0.25)},
    ],
)
def test_impossible_scenarios_are_refused(change):
    with pytest.raises(BadInput, match=next(iter(change))):
        replace(Scenario(8, 16, 3), **change)
