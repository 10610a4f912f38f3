"""A sweep over several axes: its rows, its folder, its plot, and what a large one costs."""

import json
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from scripnet.lab import simulate, sweep
from scripnet.lab.runners import workers
from scripnet.lab.sweeps import plot
from scripnet.lab.sweeps.grid import Axis, Grid
from scripnet.lab.sweeps.table import tables
from scripnet.lab.sweeps.tally import Forecast
from scripnet.lab.sweeps.values import find_varied, read_values
from scripnet.protocol.errors import BadInput, ScripnetError

SMALL = {"peers": 8, "rounds": 30, "threshold": 3}
AXES = {"supply": [1, 2], "tries": [1, 2, 3]}
APP = """
import asyncio
from scripnet.lab import record

async def main(node, cache=1, colour="red", trades=0):
    record("size", cache * len(colour) - trades)
    node.service("echo")(lambda argument: argument)
    await asyncio.sleep(0.3)
    await node.request("echo", b"")
"""

pytestmark = pytest.mark.filterwarnings("ignore::scripnet.designer.options.ScripnetWarning")


@pytest.fixture
def made(monkeypatch):
    """The scenario of each run that is made in this process."""
    found, real = [], workers.perform_here

    def noted(experiment, *rest):
        found.append(experiment.scenario)
        return real(experiment, *rest)

    monkeypatch.setattr(workers, "perform_here", noted)
    return found


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app.py").write_text(APP)
    protocol = {"supply": 1, "threshold": 2, "start": "even"}
    return {"app": tmp_path / "app.py", "peers": 2, "seconds": 1, **protocol}


def test_each_row_is_the_single_run_and_each_point_has_its_mean():
    swept = sweep(AXES, **SMALL, seeds=3, mix="free-rider=2")
    every = list(product([1, 2], [1, 2, 3], [1, 2, 3]))
    assert [(row["supply"], row["tries"], row["seed"]) for row in swept.rows] == every
    for row, (supply, tries, seed) in zip(swept.rows, every, strict=True):
        single = simulate(**SMALL, supply=supply, tries=tries, seed=seed, mix="free-rider=2")
        assert row["simulated"] == single.efficiency
    by_point = pd.DataFrame(swept.rows).groupby(swept.axes)["share_compliant"]
    means = pd.DataFrame(swept.means).set_index(swept.axes)
    assert means["share_compliant"].tolist() == pytest.approx(by_point.mean().tolist())
    low, _ = stats.t.interval(0.95, 2, by_point.mean(), by_point.sem())
    assert means["share_compliant_low"].tolist() == pytest.approx(np.maximum(low, 0))
    assert swept.to_json()["axes"] == tables(swept)[1][0][:2] == ["supply", "tries"]


def test_a_dict_of_one_axis_is_the_plain_sweep():
    plain = sweep("supply", [1, 2], **SMALL, seeds=2).to_json()
    assert sweep({"supply": [1, 2]}, **SMALL, seeds=2).to_json() == plain
    assert list(plain) == ["parameter", "rows", "means"]
    assert list(plain["means"][0]) == ["supply", "seeds", "mean", "low", "high"]


def test_a_swept_supply_stays_as_given_where_whole_tokens_round_it():
    rows = sweep({"supply": [1.5], "peers": [7, 8]}, rounds=5, threshold=3).rows
    assert [(row["supply"], row["tokens"]) for row in rows] == [(1.5, 10), (1.5, 12)]


def test_a_groups_keys_are_axes_and_its_columns_have_its_name():
    axes = {"crowd.strategy": "compliant,free-rider", "crowd.peers": "25%,50%"}
    swept = sweep(axes, **SMALL, supply=2, groups={"crowd": {"peers": 1}})
    assert len(swept.rows) == 4
    for row in swept.rows:
        crowd = {"peers": round(8 * row["crowd.peers"]), "strategy": row["crowd.strategy"]}
        single = simulate(**SMALL, supply=2, groups={"crowd": crowd})
        assert all(row[f"share_{group['name']}"] == group["share"] for group in single.groups)
    assert tables(swept)[0][1][-1][:2] == ["free-rider", "50%"]


@pytest.mark.slow
def test_settings_are_axes_and_an_apps_measure_is_drawn(app, tmp_path):
    axes = {"cache": "1..2", "colour": "red,green", "set.trades": [4]}
    swept = sweep(axes, **app, seeds=2, show="size_median", plot=tmp_path / "a.svg")
    assert [mean["size_median"] for mean in swept.means] == [-1, 1, 2, 6]
    assert swept.means[0]["size_median_low"] == -1
    assert "size_median against cache" in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
def test_a_folder_beside_the_app_is_reused_until_the_app_changes(app, tmp_path):
    def again():
        news = []
        rows = sweep("cache", [2], **app, out=tmp_path / "grid", tell=news.append).rows
        return rows[0]["size_median"], any("already" in text for text in news)

    app["app"].write_text(f"{APP}    print(__file__, '.csv .json')\n")
    assert [again(), again()] == [(6, False), (6, True)]
    app["app"].write_text(APP.replace("red", "blue"))
    assert again() == (8, False)


@pytest.mark.parametrize(
    ("axes", "more", "why"),
    [
        ({"supply": [1, 2], "tries": [1, 0]}, {}, "at supply 1, tries 0: .*tries"),
        ({"supply": [1], "free-rider": [1, 5], "altruist": [0, 4]}, {}, "only 8"),
        ({"supply": np.linspace(1, 2, 40), "tries": [*range(1, 20), 0, *range(20, 30)]}, {}, "0"),
        ({"supply": [1], "Supply": [2]}, {}, "swept twice"),
        ({"supply": [1], "crowd.stay": [2]}, {}, "there is no group"),
        ({"supply": [1], "crowd.stay": "2,5m"}, {"groups": "crowd=2"}, "counts rounds"),
        ({"supply": [1], "crowd.stay": [2]}, {"groups": "crowd=2,stay=3"}, "out of --group"),
        ({"supply": [1], "crowd.strategy": "compliant,odd"}, {"groups": "crowd=2"}, "odd"),
        ({"supply": [1], "cache": [2]}, {}, "with --app, a setting"),
        ({"supply": [1], "witnesses": [1, 10**8]}, {}, "witnesses"),
        ({}, {}, "one dict"),
        (AXES, {"show": "trade"}, "--show takes one of"),
        (AXES, {"executor": 4}, "submit"),
        (AXES | {"rho": "0.1..0.5"}, {"plot": "never.png"}, "at most 12 panels"),
        ({"supply": "1..2", "rho": "0.1..0.5"}, {"steps": 10**4, "seeds": 10**4}, "hold at most"),
    ],
)
def test_bad_input_on_any_axis_is_refused_before_any_run(made, tmp_path, axes, more, why):
    with pytest.raises(BadInput, match=why):
        sweep(axes, **SMALL, **more, out=tmp_path / "grid")
    assert not made and not (tmp_path / "grid").exists()


def test_a_setting_that_the_app_lacks_is_refused(app):
    with pytest.raises(BadInput, match="cash"):
        sweep({"cache": [1], "cash": [2]}, **app)
    with pytest.raises(BadInput, match=r"write set\.trades"):
        sweep({"trades": [1]}, **app)
    with pytest.raises(BadInput, match="NAME_median"):
        sweep({"cache": [1]}, **app, show="size")


@pytest.mark.slow
def test_planning_a_million_runs_takes_no_more_memory_than_a_thousand():
    def peak(values, seeds):
        ranges = {"supply": "1..3", "rho": "0.2..0.5"}
        varied = {find_varied(name, {}): text for name, text in ranges.items()}
        axes = [Axis(it, read_values(it, text, values, int)) for it, text in varied.items()]
        tracemalloc.start()
        grid = Grid(axes, SMALL | {"peers": 1000}, range(1, seeds + 1), False)
        grid.check()
        first = next(grid.jobs())
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert first.experiment
        return grid.size, most

    peak(10, 1)  # fills the caches of the model
    (thousand, small), (million, large) = peak(10, 10), peak(40, 625)
    assert (thousand, million) == (10**3, 10**6)
    assert large < 1.25 * small


def test_only_what_is_missing_is_run_again(made, tmp_path):
    files = {"out": tmp_path / "grid", "csv": tmp_path / "a.csv"}
    first = sweep(AXES, **SMALL, seeds=2, **files)
    assert sweep(AXES, **SMALL, seeds=2, **files) == first and len(made) == 12
    damaged, lost, *_ = (tmp_path / "grid/runs").glob(f"{'[0-9a-f]' * 8}*.json")
    damaged.write_text('{"columns": {"simul')
    lost.unlink()
    wider = sweep(AXES, **SMALL, seeds=3, **files)
    assert len(made) == 12 + 2 + 6
    assert wider == sweep(AXES, **SMALL, seeds=3)
    for name, rows in (("rows", wider.rows), ("means", wider.means)):
        read = pd.read_csv(tmp_path / f"grid/{name}.csv")
        assert (list(read), len(read)) == (list(rows[0]), len(rows))


def test_a_users_own_file_in_the_folder_is_not_replaced(tmp_path):
    (tmp_path / "rows.csv").write_text("mine")
    with pytest.raises(BadInput, match=r"already holds rows\.csv"):
        sweep(AXES, **SMALL, out=tmp_path)
    with pytest.raises(BadInput, match="is not one"):
        sweep(AXES, **SMALL, out=tmp_path / "rows.csv")
    assert (tmp_path / "rows.csv").read_text() == "mine"


def test_an_interrupted_sweep_writes_its_finished_rows(tmp_path):
    def interrupt(done, total):
        if done == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stopped:
        sweep(AXES, **SMALL, seeds=3, csv=tmp_path / "a.csv", progress=interrupt)
    kept, whole = stopped.value.result, sweep(AXES, **SMALL, seeds=3)
    assert len(kept.rows) == len(pd.read_csv(tmp_path / "a.csv")) == 8
    assert kept.rows == [row for row in whole.rows if row in kept.rows]
    assert sum(mean["seeds"] for mean in kept.means) == 8


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_the_same_command_finishes_a_sweep_that_was_stopped(tmp_path, stop):
    line = "sweep supply 1,2 tries 1,2 --threshold 3 --peers 20 --rounds 150 --seeds 6 --out grid"
    words = [sys.executable, "-m", "scripnet.cli", *line.split(), "--csv", "a.csv", "--json"]
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE) as child:
        while len(saved := list(tmp_path.glob("grid/runs/[0-9a-f]*.json"))) < 3:
            assert child.poll() is None
            time.sleep(0.005)
        child.send_signal(stop)
        printed = child.communicate()[0]
    if stop == signal.SIGINT:
        assert child.returncode == 130 and 2 <= len(json.loads(printed)["rows"]) < 24
    written = [path.stat().st_mtime_ns for path in saved]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert [path.stat().st_mtime_ns for path in saved] == written
    whole = sweep({"supply": [1, 2], "tries": [1, 2]}, threshold=3, peers=20, rounds=150, seeds=6)
    assert json.loads(done.stdout) == whole.to_json()


def test_an_executor_gives_the_same_rows():
    with ThreadPoolExecutor(2) as threads:
        assert sweep(AXES, **SMALL, executor=threads) == sweep(AXES, **SMALL)


def test_a_column_that_no_run_has_is_refused_and_the_rows_are_kept(tmp_path):
    with pytest.raises(ScripnetError, match=r"--show takes one of .*requests") as refused:
        sweep(AXES, **SMALL, show="share_odd", csv=tmp_path / "a.csv")
    assert len(refused.value.result.rows) == len(pd.read_csv(tmp_path / "a.csv")) == 6


def test_the_plot_has_a_line_for_each_value_and_the_intervals_of_the_means():
    swept = sweep(AXES, **SMALL, seeds=3, show="share_compliant", mix="hoarder=1")
    by_point = [swept.rows[place : place + 3] for place in range(0, 18, 3)]
    (axes,) = plot.plot(swept._units, by_point, {}, "share_compliant").axes
    assert (axes.get_xlabel(), [line.get_label() for line in axes.containers]) == (
        "tries",
        ["supply 1", "supply 2"],
    )
    drawn = [bar[:, 1] for line in axes.containers for bar in line[2][0].get_segments()]
    ends = [[mean[f"share_compliant_{end}"] for end in ("low", "high")] for mean in swept.means]
    assert np.allclose(drawn, ends)
    assert tables(swept)[1][0][-3:] == ["compliant got", "low", "high"]


@pytest.mark.parametrize(("values", "seeds"), [(21, 5), (2, 500), (300, 1), (50, 3)])
def test_the_estimate_is_within_a_factor_of_two_where_later_values_cost_more(values, seeds):
    varied = find_varied("rounds", {})
    axis = Axis(varied, read_values(varied, "10..1000", values, int))
    grid = Grid([axis], {"peers": 4, "supply": 1, "threshold": 2}, range(seeds), False)
    costs = [job.experiment.scenario.rounds / 100 for job in grid.jobs()]
    now, told = 0.0, []
    forecast = Forecast(lambda text: told.append((text, now)), lambda: now)
    for done, cost in enumerate(costs, 1):
        now += cost
        forecast.ended(len(costs) - done)
    ((text, when),) = told
    number, unit = text.split("roughly ")[1].split()[:2]
    assert 0.5 < int(number) * {"minutes": 60, "hours": 3600}[unit] / (now - when) < 2
    assert when < now / 10
