"""A sweep is a loop over the single run, for any option and any workload."""

import asyncio
import csv
import json
import random
import subprocess
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from scripnet.designer import NoEquilibrium
from scripnet.designer.options import ScripnetWarning
from scripnet.lab import simulate, sweep
from scripnet.lab.api import perform
from scripnet.lab.measures.timing import Pace
from scripnet.lab.runners import workers
from scripnet.lab.sweeps import plot
from scripnet.lab.sweeps.table import COLUMNS, tables
from scripnet.lab.sweeps.values import AMOUNT, find_varied, read_values
from scripnet.protocol.errors import BadInput, ScripnetError

SMALL = {"peers": 8, "rounds": 30, "supply": 2, "threshold": 3}

pytestmark = pytest.mark.filterwarnings("ignore::scripnet.designer.options.ScripnetWarning")


def random_setting(chance):
    peers, threshold = chance.randrange(5, 24), chance.randrange(1, 7)
    setting = {"seed": chance.randrange(1000), "tries": chance.choice([1, 1, 2, 4])}
    setting["start"] = chance.choice(["steady", "even", "lopsided"])
    if chance.random() < 0.25:
        servers = [None, *range(peers)]
        others = [(chance.randrange(peers), chance.choice(servers)) for _ in range(80)]
        setting["trace"] = [(peer, None) for peer in range(peers)] + others
    else:
        setting |= {"peers": peers, "rounds": chance.randrange(5, 40)}
    if known := chance.random() < 0.5:
        setting |= {"ratio": chance.choice([3, 4.5, 8]), "beta": chance.choice([0.9, 0.95])}
        setting |= {"rho": chance.choice([0.5, 0.3]), "spread": chance.choice([0, 0, 0.1])}
    if not known or chance.random() < 0.7:
        setting |= {"threshold": threshold, "supply": chance.randrange(1, 4 * threshold) / 4}
    return setting, chance.choice([{}, {}, {"altruist": "20%"}, {"hoarder": 1, "threshold-1": 2}])


@pytest.mark.parametrize("batch", range(10))
@pytest.mark.slow
def test_rows_equal_simulate_on_random_settings(batch):
    chance = random.Random(batch)
    for _ in range(20):
        setting, mix = random_setting(chance)
        name = chance.choice([*sorted(setting.keys() - {"trace"}), "free-rider"])
        fixed = {key: value for key, value in setting.items() if key != name}
        value = setting.get(name, chance.choice([0, 1, "25%", 0.3]))
        (row,) = sweep(name, [value], **fixed, mix=mix).rows
        single = simulate(**setting, mix=mix if name in setting else mix | {name: value})
        ours = ("tokens", "supply", "threshold", "peers", "seed", "predicted")
        assert {key: row[key] for key in ours} == {key: getattr(single, key) for key in ours}
        assert (row["simulated"], row["requests"]) == (single.efficiency, single.matches)
        interval = getattr(single, "interval", [None, None])
        assert [row["simulated_low"], row["simulated_high"]] == interval
        if len(single.groups) > 1:
            assert all(row[f"share_{g['strategy']}"] == g["share"] for g in single.groups)


@pytest.mark.parametrize("more", [{"threshold": 3}, {}, {"spread": 0.1}])
def test_half_a_token_is_rounded_as_simulate_rounds_it(more):
    community = {"peers": 7, "rounds": 20, "ratio": 5, "beta": 0.95}
    (row,) = sweep("supply", [2.5], **community, **more).rows
    single = simulate(**community, **more | {"supply": 2.5, "threshold": row["threshold"]})
    assert (row["tokens"], row["simulated"]) == (single.tokens, single.efficiency)
    assert row["tokens"] == 17


def test_a_value_with_no_equilibrium_has_a_note_where_simulate_fails():
    with pytest.raises(NoEquilibrium) as failure:
        simulate(ratio=5, beta=0.3, peers=8)
    swept = sweep("beta", [0.3, 0.95], ratio=5, peers=8, rounds=20, seeds=2)
    assert [row["seed"] for row in swept.rows] == [None, 1, 2]
    assert (swept.rows[0]["note"], swept.rows[0]["simulated"]) == (str(failure.value), None)
    assert [(mean["seeds"], mean["mean"] is None) for mean in swept.means] == [(0, 1), (2, 0)]


def test_seeds_give_a_mean_and_its_interval(tmp_path):
    files = {"csv": tmp_path / "a.csv", "plot": tmp_path / "a.svg"}
    swept = sweep("free-rider", "0,25%", **SMALL, seeds=5, **files)
    for mean, share in zip(swept.to_json()["means"], (0, 0.25), strict=True):
        mix = f"free-rider={share}"
        served = [simulate(**SMALL, seed=seed, mix=mix).efficiency for seed in range(1, 6)]
        ends = stats.t.interval(0.95, 4, np.mean(served), stats.sem(served))
        assert (mean["free-rider"], mean["seeds"]) == (share, 5)
        assert [mean["mean"], mean["low"], mean["high"]] == pytest.approx([np.mean(served), *ends])
    header, *lines = csv.reader(files["csv"].read_text().splitlines())
    assert header == [*COLUMNS, "free-rider", "requests", "share_compliant", "share_free-rider"]
    assert len(lines) == 10
    assert "mean of 5 seeds, 95% interval" in files["plot"].read_text()
    (axes,) = plot.plot({"free-rider": AMOUNT}, [swept.rows[:5], swept.rows[5:]], {}).axes
    drawn = [bar[:, 1].tolist() for bar in axes.collections[0].get_segments()]
    assert drawn == [[mean["low"], mean["high"]] for mean in swept.means]
    assert tables(swept)[1][0][:5] == ["free-rider", "seeds", "mean", "low", "high"]
    assert "means" not in sweep("free-rider", "0,25%", **SMALL).to_json()


@pytest.mark.parametrize(
    ("name", "text", "steps", "given", "cells"),
    [
        ("latency", "20ms..0.2s", 3, ["20ms", "110ms", "0.2s"], [0.02, 0.11, 0.2]),
        ("uplink", "125kB,2Mbit", 21, ["125kB", "2Mbit"], [1e6, 2e6]),
        ("seconds", "30..2m", 3, [30, 75, 120], [30, 75, 120]),
        ("witnesses", "0..2", 21, [0, 1, 2], [0, 1, 2]),
        ("Free riders", "0%..50%", 21, [0, 1, 2, 3, 4], [0, 0.125, 0.25, 0.375, 0.5]),
        ("threshold-2", "0..3", 21, [0, 1, 2, 3], [0, 1, 2, 3]),
        ("start", "even, Steady", 21, ["even", "steady"], ["even", "steady"]),
    ],
)
def test_values_are_read_as_their_option_is(name, text, steps, given, cells):
    values = read_values(find_varied(name, {}), text, steps, lambda: 8)
    assert [value.given for value in values] == given
    assert [value.cell for value in values] == pytest.approx(cells)


def test_a_functions_group_is_swept_beside_a_fixed_mix():
    def never(demand):
        return False

    own = sweep(never, [0, 2], **SMALL, mix="altruist=1")
    known = sweep("free-rider", [0, 2], **SMALL, mix="altruist=1")
    assert [(row["never"], row["simulated"], row["share_never"]) for row in own.rows] == [
        (row["free-rider"], row["simulated"], row["share_free-rider"]) for row in known.rows
    ]


def test_the_method_is_swept_with_no_run():
    rows = sweep("method", "optimal,balanced", ratio=2, beta=0.9, margin=0).rows
    assert [(row["method"], round(row["efficiency"], 2)) for row in rows] == [
        ("optimal", 0.44),
        ("balanced", 0.25),
    ]


def test_a_trace_is_read_once_and_only_a_sweep_of_protocols_names_a_best():
    rows = [(n % 5, (n * n + 1) % 7) for n in range(100)]
    swept = sweep("threshold", [1, 3], trace=iter(rows), seeds=2)
    assert swept.trace["best"]["efficiency"] == max(mean["mean"] for mean in swept.means)
    assert sweep("altruist", [0, 2], trace=rows, supply=1, threshold=1).trace["best"] is None


def test_a_warning_is_given_once_for_all_the_rows():
    with warnings.catch_warnings(record=True, action="always") as caught:
        sweep("supply", [1, 1.1, 1.2, 1.3], peers=8, rounds=5, threshold=3, seeds=2)
        sweep("rounds", [5, 6], peers=8, supply=1.1, threshold=3)
    first, second = (str(warning.message) for warning in caught)
    assert first.startswith("at supply 1.1 (and likewise at 2 more), tokens are whole")
    assert second.startswith("tokens are whole") and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("name", "values", "more", "why"),
    [
        ("docker", [1], {}, "varies one of .*latency"),
        ("compliant", [1], {}, "varies one of"),
        ("tries", [1, 2], {"steps": 21}, "--steps divides a range"),
        ("tries", [1, 2], {"rounds": None, "seed": 1}, "--seed is for a run"),
        ("tries", [1, 2], {"rounds": None, "start": "even"}, "--start is for a run"),
        ("seed", [1, 2], {"rounds": None}, "--seed is for a run"),
        ("seed", [1, 2], {"seeds": 2}, "Leave out --seeds"),
        ("seed", [1, 2], {"seed": 1}, "Leave out --seed$"),
        ("tries", [1, 2], {"seed": 3, "seeds": [1, 2]}, "these are listed"),
        ("tries", [1, 2], {"force": True}, "--csv or --plot"),
        ("tries", [1, 2], {"docker": True}, "--docker is for a run in real time.*add --live"),
        ("tries", [1, 0], {}, "tries(?!.*--live)"),
        ("seconds", [1, 2], {"live": True}, "give --app too"),
        ("latency", [20, 80], {"live": True}, "a number and a unit"),
        ("uptime", [1, 1.5], {"live": True}, "at most 1"),
        ("free-rider", [1, 9], {}, "only 8"),
        ("free-rider", "2,50%", {}, "only counts"),
        ("free-rider", "0%..200%", {}, "0% to 100%"),
        ("free-rider", [1], {"mix": "free-rider=2"}, "Leave it out of --mix"),
        ("start", "even..steady", {}, "list them"),
        ("start", "even,odd", {}, "not 'odd'"),
        ("tries", None, {}, "needs values"),
        ("supply", [9], {"supply": None, "mix": "hoarder=9"}, "only 8"),
    ],
)
def test_what_cannot_apply_is_refused_before_any_run(monkeypatch, name, values, more, why):
    monkeypatch.setattr(workers, "perform_here", lambda *_, **__: pytest.fail("a run began"))
    with pytest.raises(BadInput, match=why):
        sweep(name, values, **SMALL | more)


def test_a_lab_in_trouble_is_noted_and_the_other_rows_are_kept(monkeypatch):
    def troubled(experiment, tell):
        if experiment.scenario.seed == 1:
            raise ScripnetError("the broker went away")
        run = perform(replace(experiment, place="arrays"))
        return replace(run, pace=Pace(0.95, 0.05, experiment.scenario.seed == 2))

    monkeypatch.setattr(workers, "perform", troubled)
    with pytest.warns(ScripnetWarning) as caught:
        swept = sweep("tries", [1, 2], **SMALL, live=True, seeds=3)
    failed, slow, sound = swept.rows[:3]
    assert (failed["note"], failed["simulated"]) == ("the lab failed: the broker went away", None)
    assert [row["failed"] for row in swept.rows] == [True, False, False] * 2
    assert "CPU set the pace" in slow["note"] and "CPU" not in sound["note"]
    assert swept.means[0]["mean"] == (slow["simulated"] + sound["simulated"]) / 2
    assert len(caught) == 2


def test_an_audit_that_is_not_clean_fails_its_row(monkeypatch):
    def audited(experiment, tell):
        audit = SimpleNamespace(clean=experiment.scenario.tries == 1, duplicated=0, lost=2)
        return replace(perform(replace(experiment, place="arrays")), audit=audit)

    monkeypatch.setattr(workers, "perform", audited)
    with pytest.warns(ScripnetWarning, match="at tries 2, the audit is not clean: .* 2 lost"):
        rows = sweep("tries", [1, 2], **SMALL, live=True).rows
    assert [(row["failed"], "audit" in row["note"]) for row in rows] == [(0, 0), (1, 1)]


@pytest.mark.slow
def test_a_live_sweep_equals_the_simulated_one(broker):
    setting = {"peers": 4, "rounds": 10, "supply": 1, "threshold": 1}
    live = sweep("free-rider", [0, 1], **setting, live=True, broker=broker).rows
    simulated = sweep("free-rider", [0, 1], **setting).rows
    for ours, theirs in zip(live, simulated, strict=True):
        assert all(ours[column] == theirs[column] for column in theirs.keys() - {"note"})
        assert ours["duration_p95"] > 0 and not ours["failed"]


@pytest.mark.slow
def test_an_app_is_swept_over_latency(broker, tmp_path):
    async def main(node):
        node.service("echo")(lambda argument: argument)
        await asyncio.sleep(0.5)
        while True:
            try:
                await node.request("echo", b"hello", timeout=3)
            except ScripnetError:
                await asyncio.sleep(0.1)

    setting = {"peers": 3, "supply": 20, "threshold": 60, "start": "even", "seconds": 3}
    picture = tmp_path / "a.svg"
    swept = sweep(
        "latency", "10ms..150ms", steps=2, app=main, live=True, broker=broker, plot=picture,
        **setting,
    )  # fmt: skip
    near, far = swept.rows
    assert [(row["latency"], row["failed"]) for row in swept.rows] == [(0.01, 0), (0.15, 0)]
    assert far["duration_median"] > near["duration_median"] + 0.2
    assert near["requests"] > far["requests"] > 0
    ((headings, lines),) = tables(swept)
    assert lines[1][0] == "150ms" and not {"predicted", "efficiency"} & {*headings}
    assert "too short" not in near["note"] + far["note"]
    assert "very large" not in picture.read_text() and broker not in picture.read_text()


@pytest.mark.slow
def test_the_command_exits_1_when_an_app_fails_and_prints_every_row(tmp_path):
    (tmp_path / "app.py").write_text("async def main(node):\n    raise ValueError('no such luck')")
    line = "sweep supply 1,2 --threshold 3 --peers 2 --app app.py --seconds 0.5 --live --json"
    words = [sys.executable, "-m", "scripnet.cli", *line.split()]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "2 labs failed" in done.stderr
    rows = json.loads(done.stdout)["rows"]
    assert [row["failed"] and "no such luck" in row["note"] for row in rows] == [True, True]
