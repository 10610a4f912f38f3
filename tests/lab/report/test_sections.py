"""What the terminal and the report say of real nodes. The runs are made up, so that none starts."""

import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest

from scripnet.cli.text.results import show
from scripnet.designer import Environment
from scripnet.lab import Result
from scripnet.lab.measures.audit import Audit
from scripnet.lab.measures.counts import Absences, MatchOutcome
from scripnet.lab.measures.diagnosis import diagnose
from scripnet.lab.measures.recorder import Recorder
from scripnet.lab.measures.run import AppRun, Run
from scripnet.lab.measures.timing import Pace, Percentiles, Timing
from scripnet.lab.report.blocks import Chart
from scripnet.lab.report.efficiency import efficiency, headline
from scripnet.lab.report.html import share_axis
from scripnet.lab.report.output import render
from scripnet.lab.runners.apps import unlike_the_model
from scripnet.lab.runners.arrays import simulate
from scripnet.lab.scenario.lines import Lines
from scripnet.lab.scenario.scenario import Scenario

TIMING = Timing(Percentiles(0.082, 1.5), None, Percentiles(0, 0.25), 1_234_567, 0)
SCENARIO = Scenario(4, 8, 3, environment=Environment(5, 0.95))


def app_run(endings, scenario=SCENARIO):
    """Each peer has one request of each ending. They fall in slices 2 to 5 of 10, over 5 s."""
    recorder = Recorder(scenario, workload="app")
    for part in range(10):
        outcomes = np.array(endings if 1 <= part <= 4 else (), np.int8)
        clients, servers = np.full(len(outcomes), part - 1), np.full(len(outcomes), part % 4)
        recorder.add(clients, servers, outcomes, np.full(4, 2))
    measured = recorder.result()
    demand = measured.accounts.asked, recorder.was_asked, recorder.dry, recorder.full
    measured = replace(
        measured,
        seconds=5.0,
        unlike=tuple(unlike_the_model(measured, [0] * 4, 0, 0, 0)),
        diagnosis=diagnose(["peer1", "peer2", "peer3", "peer4"], *demand, 2),
    )
    app = AppRun("app.py", 5.0, {"peer1": "hello"}, {})
    return Run(measured, "scripnet lab", audit=Audit(8, 8, 0, 0, 0), app=app, timing=TIMING)


@pytest.fixture
def told(capsys):
    """Gives what the terminal and the page say of a run, each with single spaces."""

    def told(run):
        show(run)
        page = unescape(re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", render(run)))
        return [" ".join(text.split()) for text in ("".join(capsys.readouterr()), page)]

    return told


def test_an_app_is_told_in_time_and_without_a_prediction_that_cannot_apply(told):
    lines = Lines.from_options({"latency": "80ms", "uplink": "2Mbit"})
    scenario = replace(SCENARIO, mix=(("free-rider", 1),), lines=lines)
    run = app_run([MatchOutcome.TRADE, *[MatchOutcome.FAILED] * 3], scenario)
    for text in told(run):
        for words in (
            "4 of the app's 16 requests (25.0%) ended in trade.",
            "does not apply, because requests failed, 12 times; "
            "1 of 4 peers followed a strategy from --mix.",
            "duration 82 ms 1.50 s",
            "wait for a token 0 ms 250 ms",
            "Bytes moved: 1,234,567.",
            "cut short by the end of the run, which are in no other count: 0.",
            "Lines: latency 80ms, uplink 2Mbit",
            "free-rider 1 4 25.0%",
            "app 3 12 25.0%",
            "peer2 app 4 1 25.0% 1 2 80ms 2Mbit",
        ):
            assert words in text
        assert not re.search("(?i)round|match|payoff|predicted|steady state|--seconds", text)
    assert "round" not in repr(Result(run))


def test_an_app_like_the_model_has_the_prediction_below_its_headline(told):
    run = app_run([MatchOutcome.TRADE, MatchOutcome.NO_TOKEN])
    assert "predict" not in headline(run.measurement)
    for text in told(run):
        assert f"predicted {run.measurement.predicted:.1%}" in text and "more --seconds" in text
        assert not re.search("(?i)round|match|payoff", text)


def test_an_app_that_began_off_the_steady_state_is_told_so(told):
    for text in told(app_run([MatchOutcome.TRADE], replace(SCENARIO, start="even"))):
        assert "because tokens had the even start." in text and "--seconds" not in text


def test_an_apps_chart_is_over_seconds_and_skips_those_without_a_request():
    shown = efficiency(app_run([MatchOutcome.TRADE, MatchOutcome.FAILED]).measurement)
    (chart,) = (block for block in shown if isinstance(block, Chart))
    recent, so_far = chart.curves
    assert (chart.length, chart.unit) == (5, "seconds")
    assert recent.points == [(seconds, 0.5) for seconds in (1, 1.5, 2, 2.5)]
    assert (so_far.points[0], so_far.points[-1]) == ((1, 0.5), (5, 0.5))


@pytest.mark.parametrize("busy", [0.2, 0.95])
def test_a_busy_cpu_heads_the_page_and_is_left_to_a_warning_in_the_terminal(told, busy):
    run = replace(app_run([MatchOutcome.TRADE]), pace=Pace.judge(busy, 0, 0))
    assert ("set the pace" in render(run).partition("</header>")[0]) == (busy > 0.9)
    assert "set the pace" not in told(run)[0]


def test_rounds_with_churn_keep_the_prediction_out_of_the_headline(told):
    scenario = replace(SCENARIO, rounds=3, lines=Lines(uptime=0.6))
    measured = replace(simulate(replace(SCENARIO, rounds=3)), scenario=scenario)
    measured = replace(measured, absences=Absences(0, 0, 6, 0, 7))
    assert "online 60%" in headline(measured) and "predict" not in headline(measured)
    for text in told(Run(measured, "", audit=Audit(8, 8, 0, 0, 0), timing=TIMING)):
        assert "Lines: uptime 0.6" in text and "--rounds" not in text
        assert "the client was away, and in no other count: 7." in text


@pytest.mark.parametrize(("low", "high"), [(1, 1), (0, 0), (0.99999, 1), (0.3, 1), (0.5, 0.5)])
def test_an_axis_of_shares_holds_its_values_and_stays_within_100_percent(low, high):
    up = share_axis(low, high)
    assert 0 <= up.low <= low <= high <= round(up.high, 9) <= 1 and up.low < up.high
