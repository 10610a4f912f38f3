"""What a user is told when a protocol is chosen, and the options that choose it."""

import json
import logging
import shlex

import pytest
from typer import Typer
from typer.testing import CliRunner

from scripnet.cli import options as cli
from scripnet.cli.commands import design as commands
from scripnet.designer import BadInput
from scripnet.designer.model.environment import Conditions
from scripnet.designer.options import ScripnetWarning, protocol

RANGES = {"ratio": "4..6", "beta": "0.94..0.96"}

pytestmark = pytest.mark.filterwarnings("error")


def run(line):
    app = Typer()
    app.command()(commands.design)
    app.command()(commands.check)
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def test_a_design_that_a_spread_hardly_hurts_is_a_remark_and_no_warning(caplog, capsys):
    with caplog.at_level(logging.INFO, "scripnet.designer"):
        terms = protocol(100, {"ratio": 5, "beta": 0.95})
    assert terms.conditions == Conditions()
    assert "this supply serves 73.1%" in caplog.text
    with cli.warnings_shown():
        protocol(100, {"ratio": 5, "beta": 0.95})
    assert capsys.readouterr().err == f"{terms.remark}\n"


@pytest.mark.slow
def test_a_fragile_design_names_the_command_for_a_safe_one():
    with pytest.warns(ScripnetWarning, match="serves 0.0%, not 68") as caught:
        protocol(100, {"ratio": 3, "beta": 0.95})
    safe = json.loads(run(str(caught[0].message).split("scripnet ")[1] + " --json").stdout)
    terms = protocol(100, {"ratio": 3, "beta": 0.95, "spread": 0.1})
    assert (terms.tokens, terms.threshold, terms.conditions.spread) == (safe["tokens"], 4, 0.1)
    assert safe["efficiency"] > 0.65


def test_json_stays_alone_on_stdout():
    result = run("design -r 3 --beta 0.95 --json")
    assert not {"spread", "tries"} & json.loads(result.stdout).keys()
    assert "--spread 0.1" in result.stderr


def test_the_papers_bounds_are_left_out_with_tries():
    report = json.loads(run("design -r 5 --beta 0.95 --tries 3 --json").stdout)
    assert (report["tries"], report["threshold"], "bounds" in report) == (3, 4, False)


@pytest.mark.slow
def test_check_says_where_unequal_peers_settle():
    assert "65.5% of requests" in run("check -r 3 --beta 0.95 --supply 1.8 --spread 0.1").stdout
    said = run("check -r 3 --beta 0.95 --supply 2.1 --threshold 2 --spread 0.1").stdout
    assert "Try fewer tokens" in said and "No threshold enters these figures" in said


def test_a_named_supply_that_a_spread_would_stop_is_warned_of():
    with pytest.warns(ScripnetWarning, match="all trade stops"):
        protocol(10, {"ratio": 3, "beta": 0.95, "supply": 2.1, "threshold": 4, "spread": 0.1})


def test_ranges_point_to_a_better_fallback_and_the_flag_takes_it():
    with pytest.warns(ScripnetWarning, match=r"serves 29\.2%.*--fallback.*69\.\d% or more"):
        assert protocol(100, RANGES).threshold == 1
    with pytest.warns(ScripnetWarning, match="spread of 0.1"):  # it stands on the low end's cliff
        assert protocol(100, RANGES | {"fallback": True}).tokens == 238


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"ratio": 5, "beta": 0.95, "fallback": True}, "is for ranges"),
        (RANGES | {"fallback": True, "spread": 0.1}, "drop --fallback"),
        (RANGES | {"fallback": True, "method": "balanced"}, "leave out --method"),
        (RANGES | {"fallback": True, "supply": 2, "threshold": 3}, "leave out --supply"),
        ({"supply": 2, "threshold": 3, "spread": 0.1}, "needs their median"),
        ({"supply": 2, "threshold": 3, "tries": 0}, "number of tries"),
        (RANGES | {"spread": "10%"}, "no percent sign"),
    ],
)
def test_options_that_do_not_go_together_are_refused(given, words):
    with pytest.raises(BadInput, match=words):
        protocol(16, given)
