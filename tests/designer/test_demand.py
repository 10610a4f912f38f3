"""Unequal demand, free service and failures, held to values and a solver from outside."""

import json
import shlex

import numpy as np
import pytest
from typer.testing import CliRunner

from kit import economy
from scripnet.cli.app import app
from scripnet.designer import (
    BadInput,
    Environment,
    NoEquilibrium,
    Ranges,
    check,
    cliffs,
    design,
    equilibria,
    issue,
)
from scripnet.designer.model.environment import Conditions
from scripnet.designer.model.population import outcome
from scripnet.designer.options import ScripnetWarning
from scripnet.designer.search import cliffs as searches

USUAL = Environment(5, 0.95)


def run(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("community", "supply", "served"),
    [
        ({"popularity": 0.25}, 2.35, 0.6698),
        ({"popularity": 0.5}, 1.95, 0.5535),
        ({"popularity": 1}, 1.25, 0.3329),
        ({"activity": 0.5}, 2.0, 0.5406),
        ({"popularity": 1, "activity": 0.5}, 1.15, 0.2850),
        ({"free_service": 0.2}, 2.25, 0.7622),
        ({"failure_rate": 0.1}, 2.25, 0.6342),
    ],
)
def test_designs_match_those_found_on_a_grid_of_supplies(community, supply, served):
    checked = check(USUAL, supply, None, spread=0.1, **community)
    assert checked.efficiency == pytest.approx(served, abs=5e-4)
    plan = design(USUAL, spread=0.1, margin=0.02, **community)
    assert plan.supply == pytest.approx(supply, abs=0.05)
    assert plan.efficiency == pytest.approx(served, abs=0.003)


def test_the_four_cliffs_of_the_usual_design():
    found = json.loads(run("check -r 5 --beta 0.95 --spread 0.1 --supply 2.6 --json"))["cliffs"]
    known = {"popularity": 0.226, "activity": 0.229, "free_service": 0.143, "failure_rate": 0.075}
    assert found == pytest.approx(known, abs=0.002)


def test_a_supply_past_one_cliff_is_told_where_that_is_and_that_the_others_cannot_help():
    words = run("check -r 5 --beta 0.95 --spread 0.1 --supply 2.6 --popularity 0.5")
    assert "all trade stops" in words
    rows = [line.split() for line in words.splitlines()]
    assert ["popularity", "0.5", "0.226", "past", "the", "cliff"] in rows
    assert not any(row[:1] == ["activity"] for row in rows)


def test_a_cliff_is_none_where_trade_survives_everything():
    assert cliffs(check(Environment(20, 0.99), 0.1, 0))["popularity"] is None


@pytest.mark.slow
def test_each_cliff_is_where_a_fresh_check_finds_that_trade_stops():
    given = {"popularity": 0.4, "activity": 0.2, "free_service": 0.1, "failure_rate": 0.05}
    ranges = Ranges((6, 9), (0.9, 0.95))
    for name, cliff in cliffs(check(ranges, 1.3, None, tries=2, **given)).items():
        near = (given | {name: cliff + step} for step in (-0.002, 0.002))
        verdicts = [check(ranges, 1.3, None, tries=2, **each).equilibrium for each in near]
        assert verdicts == [True, False], name


def test_a_design_in_passing_looks_for_no_cliff(tmp_path, monkeypatch):
    monkeypatch.setattr(searches, "_Slope", None)
    issued = issue(tmp_path / "net", peers=8, ratio=5, beta=0.95, spread=0.1, free_service=0.2)
    assert issued.tokens == 18


def test_issue_warns_of_a_supply_that_the_demand_would_stop(tmp_path):
    with pytest.warns(ScripnetWarning, match="popularity 0.5, all trade stops"):
        issue(tmp_path / "n", peers=5, ratio=5, beta=0.95, supply=3, threshold=5, popularity=0.5)


def test_free_service_and_failures_alone_leave_identical_peers_in_a_poorer_community():
    plan = check(USUAL, 2, None, free_service=0.2, failure_rate=0.1)
    highest = equilibria(Environment(5 * 0.9, 0.95, 0.5 * 0.8 * 0.9), 2)[-1]
    assert plan.thresholds == (highest.threshold,) * 3
    assert plan.efficiency == pytest.approx(0.2 + 0.8 * 0.9 * highest.efficiency)


def test_free_service_goes_on_when_trade_has_stopped_and_is_no_equilibrium():
    plan = check(USUAL, 4, None, spread=0.1, free_service=0.3)
    assert (plan.efficiency, plan.equilibrium) == (0.3, False)
    assert "all trade stops" in run("check -r 5 --beta 0.95 --supply 4 --free-service 0.3")


def test_each_peer_gets_the_best_threshold_for_its_own_rates():
    settled = outcome(USUAL, 1.2, Conditions(0.1, popularity=0.8, activity=0.4))
    ratios, asking, asked = np.array([[5, 5, 5, 1.2, 9], [1, 0.3, 1, 0.5, 1], [0.2, 1, 1.5, 1, 1]])
    rates = zip(ratios, settled.able * asked, settled.willing * asking, strict=True)
    replies = [economy.best_reply(r, 0.95, 0.5, earn, buy)[0].sum() - 1 for r, earn, buy in rates]
    assert list(settled.thresholds(ratios, asking, asked)) == replies
    assert len(set(replies)) == 5
    assert settled.holdings.sum() == pytest.approx(1)
    assert settled.holdings @ np.arange(len(settled.holdings)) == pytest.approx(1.2)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"popularity": -1}, BadInput, "popularity must be from 0 to 2"),
        ({"activity": float("nan")}, BadInput, "activity must be from 0 to 2"),
        ({"free_service": 20}, BadInput, "write 0.2"),
        ({"failure_rate": 1}, BadInput, "failure rate must be from 0 to 0.99"),
        ({"activity": 0.1, "method": "balanced"}, BadInput, "activity 0.1 the method must be"),
        ({"failure_rate": 0.85}, NoEquilibrium, "It takes a median ratio above 11.3"),
        ({"free_service": 0.98}, NoEquilibrium, "Beta must be above 0.96153846"),
    ],
)
def test_what_has_no_meaning_or_no_design_is_refused(keywords, error, words):
    with pytest.raises(error, match=words):
        design(USUAL, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_another_solver_confirms_a_design_and_finds_no_better_supply_near_it(seed):
    random, tries = np.random.default_rng(seed), 1 + seed % 3
    ratio, beta, rho, *demand = random.uniform((3, 0.85, 0.2, 0, 0), (15, 0.95, 0.5, 1.5, 1))
    demand[seed % 2] *= seed == 0  # with both rates, the other solver is slow
    keywords = dict(zip(("popularity", "activity"), demand, strict=True))
    plan = design(Environment(ratio, beta, rho), margin=0.02, spread=0.1, tries=tries, **keywords)

    def served(ratio, supply):
        return economy.settle_unequal(ratio, beta, rho, supply, 0.1, tries, *demand)

    assert plan.efficiency == pytest.approx(served(ratio, plan.supply), abs=0.001)
    others = [served(0.98 * ratio, plan.supply * step) for step in (0.8, 1.1, 1.4)]
    assert max(others) < plan.worst_efficiency + 0.001
