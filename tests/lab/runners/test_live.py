import pytest

from kit.labs import run_lab
from scripnet.designer import Environment
from scripnet.lab.measures.audit import Audit
from scripnet.lab.measures.run import Run
from scripnet.lab.runners.arrays import simulate
from scripnet.lab.scenario.scenario import Scenario


@pytest.mark.parametrize("fixture", ["broker", "mosquitto_url"])
def test_live_nodes_do_what_the_simulator_does(fixture, request):
    scenario = Scenario(peers=16, tokens=24, threshold=2, rounds=15, seed=3)
    told = []
    live, audit = run_lab(scenario, request.getfixturevalue(fixture), lambda *at: told.append(at))
    assert told == [(done, 15) for done in range(16)]
    model = simulate(scenario)
    assert live.by_round == model.by_round
    assert live.holdings.tolist() == model.holdings.tolist()
    assert live.totals.trades and live.totals.no_token and live.totals.refused
    assert audit == Audit(24, 24, 0, 0, 0)


@pytest.mark.slow
def test_live_nodes_follow_their_strategies_as_the_simulator_does(broker):
    mix = (("free-rider", 3), ("altruist", 2), ("hoarder", 1), ("threshold-0", 3))
    scenario = Scenario(16, 32, 2, 20, 3, environment=Environment(5, 0.95), mix=mix, start="even")
    live, audit = run_lab(scenario, broker)
    model = simulate(scenario)
    assert live.by_round == model.by_round
    assert list(Run(live, "").members()) == list(Run(model, "").members())
    assert live.groups == model.groups
    assert live.totals.hoarded and live.holdings.max() > scenario.ceiling
    assert audit == Audit(32, 32, 0, 0, 0)


@pytest.mark.slow
def test_a_long_run_agrees_with_the_finite_network_and_not_the_continuum():
    live, audit = run_lab(Scenario(peers=4, tokens=2, threshold=0, rounds=400))
    low, high = live.interval
    assert not live.too_short and not live.totals.failed and audit.clean
    assert low <= live.predicted <= high
    assert not low <= live.continuum <= high


@pytest.mark.parametrize("spread, tries", [(0, 3), (0.5, 1), (0.5, 3)])
@pytest.mark.slow
def test_live_nodes_try_again_and_keep_their_own_thresholds(broker, spread, tries):
    setting = {"environment": Environment(5, 0.95), "spread": spread, "tries": tries}
    scenario = Scenario(8, 20, 2, 8, 3, mix=(("free-rider", 1),), **setting)
    live, audit = run_lab(scenario, broker)
    model = simulate(scenario)
    assert live.by_round == model.by_round
    assert list(Run(live, "").members()) == list(Run(model, "").members())
    assert live.totals.trades and audit == Audit(20, 20, 0, 0, 0)
    assert bool(spread) == (live.holdings.max() > scenario.ceiling)
