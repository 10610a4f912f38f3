import csv
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest

from scripnet.designer import NoEquilibrium
from scripnet.lab import design_for_app, design_from_trace, sweep
from scripnet.lab.scenario.population import Stakes
from scripnet.lab.supplies import climb, up_to_cliff
from scripnet.lab.sweeps.trials import Trial, Trials
from scripnet.lab.traces.design import log_spread
from scripnet.node import BadInput, ScripnetError

APP = """
import asyncio, contextlib, random
from scripnet.node import ScripnetError

async def main(node, wait=False, crash=False, idle=False):
    @node.service("shout")
    async def shout(words):
        return words.upper()

    while not idle:
        await asyncio.sleep(random.expovariate(1))
        with contextlib.suppress(ScripnetError):
            await node.request("shout", b"hello", wait=wait)
        if crash:
            raise KeyError("lost")
"""
SETTING = {"ratio": 5, "half_life": 4, "peers": 4, "seconds": 50}


@pytest.fixture
def app(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("app.py").write_text(APP)
    return "app.py"


def test_a_climb_stops_past_the_peak_and_looks_under_one_only_from_there():
    ladder = [0.25, 0.5, 1, 2, 3, 4, 6]
    assert [*climb(ladder, {1: 5, 2: 10, 3: 9, 4: 8}.__getitem__)] == [1, 2, 3, 4]
    assert [*climb(ladder, {0.25: 1, 0.5: 9, 1: 5, 2: 1}.__getitem__)] == [1, 2, 0.25, 0.5]
    assert [*climb(ladder, float, lambda supply: supply >= 3)] == [1, 2, 3]
    served = {1: 0, 2: 100, 3: 11, 4: 10}.__getitem__
    assert up_to_cliff([1, 2, 3, 4, 6], 2, served) == ([1, 2, 3, 4], 4)
    assert up_to_cliff([1, 2, 3, 4, 6], 2, served, lambda supply: True) == ([1, 2, 3], None)


@pytest.mark.parametrize("sigma", [0, 0.5, 1])
def test_the_spread_of_rates_is_told_from_the_noise_of_small_counts(sigma):
    random = np.random.default_rng(1)
    counts = random.poisson(3 * random.lognormal(-(sigma**2) / 2, sigma, 50_000))
    assert 0 in counts and log_spread(counts) == pytest.approx(sigma, abs=0.06)


def test_a_design_from_a_log_gives_its_popularity_and_activity():
    random = np.random.default_rng(1)
    weights = random.lognormal(0, 0.7, 200)
    pairs = zip(
        random.integers(200, size=4000),
        random.choice(200, 4000, p=weights / weights.sum()),
        strict=True,
    )
    rows = [(f"p{c}", f"p{s}", time) for time, (c, s) in enumerate(pairs) if c != s]
    implied = design_from_trace(rows, ratio=5, half_life=1000).implied
    assert implied["popularity"] == pytest.approx(np.log(weights).std(), abs=0.12)
    assert implied["activity"] < 0.15
    to_anyone = [(client, None, time) for client, _, time in rows[:500]]
    assert design_from_trace(to_anyone, ratio=5, half_life=1000).implied["popularity"] is None


@pytest.mark.parametrize(
    ("given", "said"),
    [
        *(
            ({name: 0.5}, f"no use for --{name.replace('_', '-')}")
            for name in ("beta", "rho", "spread", "popularity", "activity", "free_service")
        ),
        ({"failure_rate": 0.1}, "no use for --failure-rate"),
        ({"tries": 2}, "no use for --tries"),
        ({"baseline": True}, "no use for --baseline"),
        ({"supply": 2}, "chooses the supply"),
        ({"half_life": None}, "delay that halves a gain"),
        ({"ratio": "4..6"}, "one number"),
        ({"rounds": 9}, "leave out --rounds"),
        ({"settings": {"cache": 2}}, "cache"),
        ({"seeds": 0}, "number of seeds"),
        ({"mix": "altruist=100%"}, "each peer is given a strategy"),
        ({"groups": "all=4,tokens=2"}, "no supply to choose"),
        ({"force": True}, "give --plot or --out"),
        ({"plot": "curve.txt"}, "must end in"),
        ({"executor": 3}, "has a `submit`"),
    ],
)
def test_what_makes_no_sense_is_refused_before_any_run(app, given, said):
    with pytest.raises(BadInput, match=said):
        design_for_app(app, **SETTING | given)


def test_only_peers_with_no_conduct_of_their_own_are_made_self_interested(app):
    groups = ["a=1,strategy=compliant", "b=1,threshold=1", "c=1,tokens=3", "best-response=1"]
    given = {"app": app, "peers": 6, "groups": groups, "mix": "altruist=1"}
    trials = Trials(given, Stakes(5, 4), None, None, print, print)
    selfish = trials.plan(Trial(2, 4, 4.5), 1).scenario
    assert selfish.best_responders() == dict.fromkeys([2, 3, 5], (4.5, 4))
    assert selfish.strategies[:2] == ["compliant"] * 2 and selfish.strategies[4] == "altruist"
    assert [*trials.plan(Trial(2, 4, 5, obedient=True), 1).scenario.best_responders()] == [3]


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_design_trades_most_keeps_its_promise_and_resumes(app):
    told, progress = [], []

    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    given = SETTING | {"seeds": 2, "out": "runs", "tell": told.append}
    with pytest.raises(KeyboardInterrupt):
        design_for_app(app, **given, progress=interrupt)
    assert told[-1] == "Stopped after 3 runs. The same command makes the rest."
    with ThreadPoolExecutor(2) as executor:
        plan = design_for_app(app, **given, executor=executor, plot="curve.svg")
    assert told[-1].startswith("3 of ") and Path("curve.svg").exists()
    assert json.loads(Path("runs/design.json").read_text()) == plan.to_json()
    assert design_for_app(app, **given, progress=lambda *both: progress.append(both)) == plan
    done, total = progress[-1]
    assert told[-1].startswith(f"{done} of {total} runs were already")
    with Path("runs/design.csv").open() as table:
        runs = [*csv.DictReader(table)]
    assert len(runs) == done

    lasting = [point for point in plan.tried if not point["stalled_seeds"]]
    assert plan.supply == max(lasting, key=lambda point: point["trades"])["supply"]
    assert (plan.seeds, plan.fresh_seeds, plan.tokens) == ([1, 2], [3, 4], 4 * plan.supply)
    stalled = [float(run["supply"]) for run in runs if run["stalled"] and run["seed"] == "3"]
    assert plan.supply < plan.cliff == min(stalled) == plan.curve[-1]["supply"]
    assert not (plan.too_short or plan.waits)
    protocol = {"app": app, "threshold": plan.threshold, "start": "even", "seeds": [3, 4]}
    selfish = sweep("supply", [plan.supply], **protocol, **SETTING, mix="best-response=100%")
    assert fmean(row["trades"] for row in selfish.rows) == plan.trades
    assert [selfish.means[0][end] for end in ("low", "high")] == plan.interval
    obedient = sweep("supply", [plan.supply], **protocol, peers=4, seconds=50)
    assert obedient.means[0]["mean"] == plan.obedient


def test_a_margin_that_leaves_no_gain_is_refused_before_any_run(app):
    with pytest.raises(NoEquilibrium, match=r"nobody serves at a ratio of 0\.5"):
        design_for_app(app, **SETTING, margin=0.9)


@pytest.mark.slow
def test_a_stall_is_a_cliff_although_the_first_trades_are_over_a_tenth(app):
    plan = design_for_app(app, **SETTING | {"half_life": 2, "seconds": 25}, seeds=1)
    assert (plan.supply, plan.cliff, plan.too_short) == (2, 3, False)
    assert plan.curve[-1]["trades"] > plan.trades / 10


@pytest.mark.slow
def test_a_short_run_says_so_and_no_supply_is_under_the_groups_own_tokens(app):
    plan = design_for_app(app, **SETTING | {"seconds": 3}, seeds=1, groups="rich=1,tokens=7")
    assert plan.too_short and plan.cliff is None and plan.tried[0]["supply"] == 7 / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "error", "said"),
    [
        ({"half_life": 0.05}, NoEquilibrium, "no supply sustains trade in app.py"),
        ({"settings": {"crash": True}}, ScripnetError, "(?s)with seed 1, the app failed.*KeyError"),
        ({"settings": {"idle": True}}, ScripnetError, "no request ended"),
    ],
)
def test_an_app_that_allows_no_design_is_told_why(app, given, error, said):
    with pytest.raises(error, match=said):
        design_for_app(app, **SETTING | {"seconds": 20} | given, seeds=1)
