"""What an app records reaches the rows, the JSON, the report and a sweep, from every place."""

import csv
import logging
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from scripnet.lab import record, run, simulate, sweep
from scripnet.lab.measures import readings
from scripnet.lab.measures.readings import Readings
from scripnet.node import BadInput

APP = """
import asyncio, threading
from contextlib import suppress
from scripnet.lab import record
from scripnet.node import ScripnetError

record("imported", 1)

async def main(node):
    me = int(node.name.removeprefix("peer"))

    @node.service("echo")
    def echo(argument):
        record("handler", me)
        return argument

    async def task():
        record("task", me)

    await asyncio.create_task(task())
    threading.Thread(target=record, args=("thread", me)).start()
    await asyncio.get_running_loop().run_in_executor(None, record, "pool", me)
    await asyncio.sleep(1)
    record("=<b>é", 10 * me)
    record("share_ratio", me)
    with suppress(ScripnetError):
        await node.request("echo", b"", peer=f"peer{me % 4 + 1}")
    try:
        await asyncio.Future()
    finally:
        record("ended", me)
"""
SMALL = {"peers": 4, "seconds": 2, "supply": 2, "threshold": 5, "start": "even"}
SMALL |= {"mix": {"threshold-9": 1}}


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app.py").write_text(APP, encoding="utf-8")
    return tmp_path / "app.py"


@pytest.mark.parametrize("place", [simulate, pytest.param(run, marks=pytest.mark.slow)])
def test_tasks_handlers_and_threads_record_as_their_own_peer(place, app, tmp_path):
    result = place(app=app, **SMALL, out=tmp_path / "out", requests=True)
    rows = result.measures
    for name in ("task", "thread", "pool", "handler", "ended"):
        found = sorted((r["peer"], r["value"]) for r in rows if r["name"] == name)
        assert found == [(f"peer{n}", n) for n in range(1, 5)], name
    assert [r["time"] for r in rows if r["name"] == "imported"] == [0] * 4
    assert all(1 <= r["time"] < 2 for r in rows if r["name"] == "share_ratio")
    assert {r["peer"] for r in rows if r["group"] == "threshold-9"} == {"peer1"}
    assert result.recorded["=<b>é"] == {
        "values": 4,
        "median": 25,
        "p95": 38.5,
        "groups": {
            "threshold-9": {"values": 1, "median": 10, "p95": 10},
            "app": {"values": 3, "median": 30, "p95": 39},
        },
        "complete": True,
    }
    with (tmp_path / "out/measures.csv").open(encoding="utf-8-sig") as file:
        saved = list(csv.DictReader(file))
    assert [r["name"] for r in saved] == [r["name"].replace("=", "'=") for r in rows]
    page = result.report.read_text(encoding="utf-8")
    assert "=&lt;b&gt;é" in page and "<b>" not in page and "38.5" in page
    assert {(r["service"], r["file"]) for r in result.by_request} == {("echo", None)}


@pytest.mark.slow
def test_a_sweep_has_each_measure_by_group_and_averages_it(app, tmp_path):
    setting = {name: value for name, value in SMALL.items() if name != "supply"}
    swept = sweep("supply", "2", app=app, seeds=2, csv=tmp_path / "rows.csv", **setting)
    for row in (*swept.rows, *swept.means):
        assert (row["task_median"], row["task_p95"], row["task_median_app"]) == (2.5, 3.85, 3)
        assert row["share_ratio_median"] == 2.5
    assert "median got" not in swept._repr_html_()
    assert ",'=<b>é_median," in (tmp_path / "rows.csv").read_text(encoding="utf-8")


def test_outside_a_lab_a_value_is_logged_and_numpy_is_not_imported(caplog):
    code = "import sys; from scripnet.lab import record; record('a', 2); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stderr == "recorded a = 2.0\n" and "numpy" not in done.stdout.split()
    for value in (np.float32(0.5), Fraction(1, 2), np.True_):
        record(np.str_("b"), value)
    assert caplog.record_tuples == [
        ("scripnet.lab.record", logging.INFO, f"recorded b = {value}") for value in (0.5, 0.5, 1.0)
    ]


@pytest.mark.parametrize("name", ["", " ", "a\nb", "\ud800", "x" * 65, 3, None, b"a", "duration"])
def test_a_bad_name_is_refused(name):
    with pytest.raises(BadInput, match="name"):
        record(name, 1)


@pytest.mark.parametrize(
    "value", ["1", None, [1], 1j, float("nan"), float("-inf"), 10**400, 1e308, np.ones(2)], ids=type
)
def test_a_bad_value_is_refused(value):
    with pytest.raises(BadInput, match="the value of 'a' must be a finite number"):
        record("a", value)


def test_values_beyond_the_limits_are_left_out_with_a_warning(monkeypatch):
    monkeypatch.setattr(readings, "MOST_OF_ONE", 3)
    monkeypatch.setattr(readings, "_MOST_VALUES", 5)
    kept = Readings()
    for value in range(3):
        kept.add(0, value, "busy", value)
    assert kept.warning is None
    for peer, name in ((0, "busy"), (0, "calm"), (1, "busy"), (1, "late")):
        kept.add(peer, 9, name, 9)
    found = kept.summary({"all": slice(0, 2)})
    assert {name: (it.overall.values, it.complete) for name, it in found.items()} == {
        "busy": (4, False),
        "calm": (1, True),
    }
    assert "'busy', 'late' were left out" in kept.warning


@pytest.mark.slow
def test_an_app_that_records_without_end_is_bounded_and_told():
    async def main(node):
        if node.name == "peer1":
            for value in range(readings.MOST_OF_ONE + 50):
                record("flood", value)
            for number in range(200):
                record(f"name{number}", 1)
        await node.request("missing", b"", timeout=0.1)

    with pytest.warns(UserWarning) as warned:
        result = simulate(app=main, peers=2, seconds=1, supply=1, threshold=2)
    assert any("'flood' were left out" in str(each.message) for each in warned)
    assert result.recorded["flood"]["values"] == readings.MOST_OF_ONE
    assert len(result.recorded) == 100 and "may have 100 measures" in result.app["faults"]["peer1"]
