"""A baseline is the same seed with tokens that never bind."""

import asyncio
import random
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

from scripnet.lab import run, simulate, sweep
from scripnet.lab.measures.baseline import judge
from scripnet.lab.runners import runner
from scripnet.node import BadInput, ScripnetError, best_response

pytestmark = pytest.mark.filterwarnings("ignore:this protocol is no equilibrium")

SCARCE = {"supply": 1, "threshold": 1, "baseline": True}
STAKES = {"ratio": 5, "beta": 0.95}
TRACE = [("ann", "bob")] * 30 + [("bob", "cy"), ("cy", "ann")] * 5


def sides(result, side="baseline"):
    return {group["strategy"]: group[side] for group in result.baseline["groups"]}


def modest(demand):
    return demand.holding < 1


def never(demand):
    return False


async def patient(node):
    """Tokens hide its demand: it waits for one."""
    node.service("echo")(lambda argument: argument)
    while True:
        await asyncio.sleep(random.uniform(0.1, 0.2))
        with suppress(ScripnetError):
            await node.request("echo", b"", wait=True, timeout=1000)


async def careful(node):
    """No request of its own ever lacks a token: it looks first."""
    node.service("echo")(lambda argument: argument)
    node.strategy = lambda demand: demand.holding < 3
    while True:
        await asyncio.sleep(random.uniform(0.1, 0.2))
        with suppress(ScripnetError):
            if node.holding:
                await node.request("echo", b"", tries=3)


async def selfish(node):
    node.strategy = best_response(ratio=5, half_life=600, rate=5)
    await patient(node)


def choosy(demand):
    return demand.peer_name != "nobody" and best_response(5, 600, 5)(demand)


async def choosy_app(node):
    node.strategy = choosy
    await patient(node)


def test_each_kind_serves_as_it_would_with_no_ceiling():
    mix = {"free-rider": 3, "best-response": 3, never: 3, "hoarder": 3, "threshold-0": 3, modest: 3}
    result = simulate(peers=24, rounds=80, spread=0.5, mix=mix, requests=True, **SCARCE, **STAKES)
    kind = {peer["name"]: peer["strategy"] for peer in result.by_peer}
    trades = [
        (kind[request["client"]], kind[request["server"]])
        for request in result.by_request
        if kind[request["client"]] != "hoarder"
        and kind[request["server"]] not in ("free-rider", "best-response", "never")
    ]
    assert len(sides(result)) == 7
    for name, side in sides(result).items():
        assert side["bought"] == sum(client == name for client, _ in trades)
        assert side["served"] == sum(server == name for _, server in trades)


def test_the_run_itself_is_unchanged():
    setting = {"peers": 10, "rounds": 30, "mix": "free-rider=3", **SCARCE}
    both = simulate(**setting).to_json()
    assert 0 < both.pop("of_baseline") < 1
    assert both.pop("baseline") and both == simulate(**setting | {"baseline": False}).to_json()


def test_a_trace_is_served_whole():
    result = simulate(trace=TRACE, **SCARCE)
    assert result.efficiency < 0.5 and result.baseline["efficiency"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("perform", "place"), [(simulate, {"latency": "10ms"}), (run, {})])
@pytest.mark.parametrize("workload", [{"peers": 6, "rounds": 40}, {"trace": TRACE}])
def test_real_nodes_agree_with_the_arrays(perform, place, workload):
    setting = {"mix": {"free-rider": 1, modest: 1}, **SCARCE, **workload}
    real = perform(**setting, **place)
    assert real.baseline["groups"] == simulate(**setting).baseline["groups"] != []


@pytest.mark.slow
@pytest.mark.parametrize("app", [patient, careful])
def test_an_app_that_hides_its_demand_is_run_again_with_more(app):
    result = simulate(app=app, peers=4, seconds=10, mix="free-rider=1", **SCARCE)
    assert result.baseline["runs"] > 1 and result.baseline["failure"] is None
    assert sides(result, "tokens")["free-rider"]["bought"] <= 2
    assert sides(result)["free-rider"]["bought"] > 40


@pytest.mark.slow
@pytest.mark.parametrize("app", [patient, careful])
def test_a_run_in_which_tokens_bound_is_no_baseline(app, monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "_MOST_RUNS", 1)
    with pytest.warns(match="tokens still bound"):
        result = simulate(app=app, peers=4, seconds=10, mix="free-rider=1", out=tmp_path, **SCARCE)
    assert result.baseline["groups"] == [] and result.baseline["verdict"] is None
    assert "no baseline to compare with" in result.report.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("app", [selfish, choosy_app])
def test_an_app_that_best_responds_serves_only_for_tokens(app):
    result = simulate(app=app, peers=4, seconds=3, **SCARCE)
    assert result.efficiency > 0.5 and result.baseline["efficiency"] == 0


@pytest.mark.parametrize("strategy", [choosy, best_response(5, 600, 5)])
@pytest.mark.parametrize("workload", [{"peers": 3, "rounds": 20}, {"trace": TRACE}])
def test_a_function_that_best_responds_serves_only_for_tokens(strategy, workload):
    result = simulate(mix={strategy: 3}, **SCARCE, **workload)
    assert result.efficiency > 0 and result.baseline["efficiency"] == 0


def test_the_ratio_of_a_trace_with_a_half_life_gives_the_gain():
    timed = [(*row, time) for time, row in enumerate(TRACE)]
    (group,) = simulate(trace=timed, ratio=5, half_life=100, **SCARCE).baseline["groups"]
    bought, served = group["extra_bought"]["mean"], group["extra_served"]["mean"]
    assert group["gain"]["mean"] == pytest.approx(5 * bought - served)


@pytest.mark.parametrize(
    ("bought", "served", "gain", "expected"),
    [
        ([1, 1, 1], [0, 0, 0], [5, 6, 7], ("gained", None)),
        ([1, 1, 1], [0, 0, 0], [-5, -6, -7], ("lost", None)),
        ([1, 1, 1], [0, 0, 0], [-1, 9, 20], ("unclear", None)),
        ([9], [0], [45], ("unclear", None)),
        ([-9, -10, -11], [0, 0, 0], None, ("lost", None)),
        ([-9, -10, -11], [-30, -30, -30], None, ("gained_below", 3)),
        ([9, 10, 11], [20, 20, 20], None, ("gained_above", 2)),
        ([0, 0, 0], [-9, -10, -11], None, ("gained", None)),
        ([-9, 1, 11], [0, 0, 0], None, ("unclear", None)),
    ],
)
def test_a_verdict_claims_only_what_is_beyond_noise(bought, served, gain, expected):
    assert judge(bought, served, gain)[:2] == expected


@pytest.mark.slow
def test_a_sweep_has_the_single_runs_and_their_intervals(tmp_path):
    setting = {"peers": 20, "rounds": 60, **SCARCE, **STAKES}
    swept = sweep("free-rider", "0%,30%", seeds=4, plot=tmp_path / "plot.svg", **setting)
    single = [simulate(mix="free-rider=30%", seed=seed, **setting) for seed in range(1, 5)]
    works = [sides(each)["compliant"]["work"] for each in single]
    assert [row["baseline_work_compliant"] for row in swept.rows[4:]] == works
    none, some = swept.means
    ends = some["baseline_work_compliant_low"], some["baseline_work_compliant_high"]
    assert ends == pytest.approx(stats.t.interval(0.95, 3, np.mean(works), stats.sem(works)))
    assert none["baseline"] == 1 and none["verdict"] == "With tokens, compliant peers lost."
    assert "free-rider peers lost" in some["verdict"] and some["verdict"] in swept._repr_html_()
    assert "free-rider, baseline" in (tmp_path / "plot.svg").read_text()


def test_a_baseline_needs_a_run_and_a_yes_or_no():
    with pytest.raises(BadInput, match="--baseline is for a run"):
        sweep("supply", [1], threshold=2, baseline=True)
    with pytest.raises(BadInput, match="True or False"):
        simulate(supply=1, threshold=1, baseline="no")
