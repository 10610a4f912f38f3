"""One row of the table of measures reaches every place that it names, and nothing else does."""

import json
from dataclasses import dataclass

import pytest

from scripnet.lab import simulate, sweep
from scripnet.lab.measures import table
from scripnet.lab.measures.run import Run
from scripnet.lab.measures.table import JSON, MEANS, PEERS, REPORT, ROUNDS, SWEEP, Measure, Shown
from scripnet.lab.runners import arrays
from scripnet.lab.scenario.scenario import Scenario
from scripnet.lab.sweeps.table import tables

SMALL = {"peers": 8, "rounds": 10, "supply": 2, "threshold": 3}


@pytest.fixture
def add(monkeypatch):
    return lambda row: monkeypatch.setattr(table, "MEASURES", [*table.MEASURES, row])


def richest(run):
    return run.measurement.holdings.max()


def test_a_new_row_reaches_the_json_the_report_and_a_sweep(add, tmp_path):
    add(Measure("richest", richest, JSON | REPORT | SWEEP | MEANS, spell="{:g} held".format))
    result = simulate(**SMALL, out=tmp_path)
    most = max(result.holdings)
    assert json.loads((tmp_path / "result.json").read_text())["richest"] == result.richest == most
    assert f"richest: {most} held." in result.report.read_text()
    swept = sweep("rho", "0.5", seeds=2, **SMALL)
    first, second = (row["richest"] for row in swept.rows)
    assert first == most and swept.means[0]["richest"] == (first + second) / 2
    headings, lines = tables(swept)[0]
    assert lines[0][headings.index("richest")] == f"{most} held"


def test_a_new_row_is_a_column_of_only_the_runs_that_have_it(add):
    def steps(run):
        return range(run.scenario.peers)

    add(Measure("place", steps, PEERS, when=lambda run: run.scenario.seed == 2))
    add(Measure("left", lambda run: reversed(range(run.measurement.rounds)), ROUNDS))
    result = simulate(**SMALL, seed=2)
    assert [row["place"] for row in result.by_peer] == [*range(8)]
    assert [row["round"] + row["left"] for row in result.by_round] == [10] * 10
    assert "place" not in simulate(**SMALL).by_peer[0]


def test_a_new_field_of_a_scenario_is_not_published():
    @dataclass(frozen=True)
    class Wider(Scenario):
        secret: int = 7

    usual, wider = (Run(arrays.simulate(kind(4, 4, 2, 5)), "") for kind in (Scenario, Wider))
    assert wider.to_json() == usual.to_json()


@pytest.mark.parametrize("shown", Shown)
def test_no_two_rows_share_a_name_in_one_place(shown):
    names = [row.name for row in table.measures(shown)]
    assert names and len(set(names)) == len(names)
