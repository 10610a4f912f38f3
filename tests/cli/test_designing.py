"""Ranges, the cliff, sweeps and figures, from the command line."""

import csv
import json
import re
import sys

import pytest

WIDE = "-r 2..20 --beta 0.8..0.99"


@pytest.fixture
def report(run):
    def report(line):
        code, out, err = run(f"{line} --json")
        assert code == 0, err
        return json.loads(out)

    return report


def test_design_shows_the_margin_the_cliff_and_the_other_equilibria(run, report):
    out = run("design -r 5 --beta 0.99")[1]
    assert re.search(r"margin +2% ", out)
    assert re.search(r"cliff +4\.468 +below that ratio, 10\.6% under 5", out)
    assert "also an equilibrium with thresholds 10, 11, 12, 13, 14." in out
    plan = report("design -r 5 --beta 0.99")
    assert plan["pure_thresholds"] == [10, 11, 12, 13, 14, 15]
    assert plan["bounds"]["optimal_floor"] < plan["efficiency"] < plan["bounds"]["ceiling_cap"]


@pytest.mark.parametrize("ranges", ["-r 4..6 --beta 0.94..0.96", "-r 4.9..5.1 --beta 0.95"])
def test_the_protocol_printed_for_ranges_passes_check(run, report, ranges):
    out = run(f"design {ranges}")[1]
    supply, threshold = re.search(r"Give out (\S+).*\n.*holding (\d+)", out).groups()
    assert "This is an equilibrium throughout" in out
    assert ("highest threshold" in out) == ranges.startswith("-r 4..6")
    assert report(f"check {ranges} --supply {supply} --threshold {threshold}")["equilibrium"]


def test_where_no_protocol_holds_throughout_design_says_so_and_hedges(run, report):
    code, out, _ = run(f"design {WIDE}")
    assert code == 0
    assert out.startswith("No protocol is an equilibrium throughout")
    assert "assumes the equilibrium with the highest threshold" in out
    plan = report(f"design {WIDE}")
    assert (plan["equilibrium"], plan["supply"]) == (False, plan["fallback"]["supply"])
    outlooks = report(f"check {WIDE} --supply {plan['supply']}")
    low, middle, high = (outlooks[end]["equilibria"][-1] for end in ("low", "middle", "high"))
    assert [low["threshold"], high["threshold"]] == plan["fallback"]["thresholds"]
    assert middle["threshold"] == plan["threshold"]
    assert low["efficiency"] == pytest.approx(plan["fallback"]["worst_efficiency"])


def test_ranges_that_reach_below_all_trade_fail_and_name_the_least_beta(run):
    code, out, err = run("design -r 1.2..5 --beta 0.7..0.9")
    assert (code, out) == (1, "")
    assert "Beta must be above 0.909" in err


def test_simulate_and_issue_take_ranges(run, report):
    plan = report(f"design {WIDE} --peers 8")
    _, out, err = run(f"simulate {WIDE} --peers 8 --rounds 5 --json")
    assert "no protocol is an equilibrium throughout" in err
    played = json.loads(out)
    assert (played["tokens"], played["threshold"]) == (plan["tokens"], plan["threshold"])
    issued = report("issue net --peers 8 -r 4..6 --beta 0.94..0.96")
    assert issued["threshold"] == 1


def test_a_supply_alone_lists_its_equilibria(run):
    out = run("check -r 5 --beta 0.99 --supply 7")[1]
    assert re.findall(r"pure +\S+ +(\d+)", out) == ["9", "10", "14", "15", "16"]
    assert len(re.findall(r"^  mixed", out, re.M)) == 5
    assert "no equilibrium with trade" in run("check -r 4 --beta 0.99 --supply 7")[1]


@pytest.mark.slow
def test_a_sweep_writes_what_design_and_simulate_give(run, report, tmp_path):
    line = "sweep beta 0.3,0.95 -r 5 --peers 8 --rounds 50 --csv a/b.csv --plot a/b.svg"
    assert run(line)[0] == 0
    none, row = csv.DictReader((tmp_path / "a/b.csv").read_text().splitlines())
    assert (none["efficiency"], none["supply"]) == ("0.0", "")
    assert "Beta must be above" in none["note"]
    played = report("simulate -r 5 --beta 0.95 --peers 8 --rounds 50")
    for ours, theirs in (("tokens", "tokens"), ("simulated", "efficiency"), ("predicted",) * 2):
        assert float(row[ours]) == played[theirs]
    assert [float(row["simulated_low"]), float(row["simulated_high"])] == played["interval"]
    assert "simulated, 95% interval" in (tmp_path / "a/b.svg").read_text()

    (tmp_path / "a/b.csv").write_text("mine")
    code, _, err = run(line)
    assert (code, (tmp_path / "a/b.csv").read_text()) == (2, "mine")
    assert "--force" in err
    assert run("sweep beta 0.9,0.95 -r 5 --csv a/b.csv --force")[0] == 0
    assert (tmp_path / "a/b.csv").read_text().startswith("ratio,beta,")


@pytest.mark.parametrize(
    ("line", "column", "values"),
    [
        ("ratio 2..4 --steps 3 --beta 0.95 --margin 0.01", "ratio", [2, 3, 4]),
        ("rho 0.25,0.5 -r 5 --beta 0.99 --margin 0.01", "threshold", [10, 16]),
        ("margin 0.01,0.05 -r 2 --beta 0.95", "threshold", [3, 2]),
        ("supply 7,8 -r 5 --beta 0.99", "threshold", [16, None]),
        (
            "threshold 0..2 --supply 1",
            "efficiency",
            [0, pytest.approx(4 / 9), pytest.approx(0.5, 0.1)],
        ),
        ("threshold 5,6 --supply 3 -r 5 --beta 0.95", "equilibrium", [True, False]),
        ("threshold 6,99 -r 5 --beta 0.95 --margin 0.01", "supply", [pytest.approx(2.75641), None]),
        ("peers 4,20 --supply 2 --threshold 3", "predicted", pytest.approx([0.7058824, 0.6522626])),
    ],
)
def test_every_parameter_can_be_swept(report, line, column, values):
    assert [row[column] for row in report(f"sweep {line}")["rows"]] == values


@pytest.mark.slow
def test_figures_state_their_setting_and_replace_nothing_unasked(run, report, tmp_path):
    files = report("figures -r 3 --rho 0.4 --format svg")["files"]
    assert len(files) == 4
    for name in files:
        text = (tmp_path / name).read_text()
        assert "r = 3" in text
        assert "ρ = 0.4" in text
    code, _, err = run("figures --format svg")
    assert code == 2
    assert "already holds 1-pure-and-mixed.svg" in err and "--force" in err


@pytest.mark.slow
def test_the_first_figure_draws_the_computed_intervals():
    from scripnet.lab.report.figures import pure_and_mixed

    pure, mixed, *_ = pure_and_mixed(2, 0.5).axes[0].lines
    assert list(pure.get_xdata()) == pytest.approx([0.727272727, 0.878177829])
    # A share s serves when it has no token, where r = 1 + δ / (s − 1/4), for impatience δ.
    betas, means = mixed.get_data()
    assert means + 1 == pytest.approx(0.25 + 2 * (1 - betas) / betas)


@pytest.mark.parametrize(
    "line", ["figures", "sweep ratio 2..3 --beta 0.9 --csv a.csv --plot a.png"]
)
def test_without_matplotlib_the_error_names_the_extra(run, monkeypatch, tmp_path, line):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, out, err = run(line)
    assert (code, out, list(tmp_path.iterdir())) == (1, "", [])
    assert "[plot]" in err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("design -r 5 --beta 95%", "above 0 and below 1"),
        ("design -r 5 --beta 94..96", "write 0.94"),
        ("design -r 5 --beta 0.9..nan", "above 0 and below 1"),
        ("design -r 5 --beta 0,95", "as in 0.95"),
        ("design -r nan --beta 0.9", "above 1"),
        ("design -r 1..5 --beta 0.9", "above 1"),
        ("design -r 4-6 --beta 0.9", "above 1"),
        ("design -r 6..4 --beta 0.9", "write 4..6"),
        ("design -r 4.. --beta 0.9", "LOW..HIGH"),
        ("design -r 4...6 --beta 0.9", "LOW..HIGH"),
        ("design -r 5 --beta 0.9 --rho 0.6", "at most 0.5"),
        ("design -r 5 --beta 0.9 --rho 50%", "at most 0.5"),
        ("design -r 5 --beta 0.9 --rho nan", "at most 0.5"),
        ("design -r 5 --beta 0.9 --margin 2%", "at least 0 and below 1"),
        ("design -r 4..6 --beta 0.9 --margin 0.8", "below 0.75"),
        ("check -r 5 --beta 0.9 --supply nan", "above 0 and below 100,001"),
        ("sweep beta 90..99 -r 5", "above 0 and below 1"),
        ("sweep beta 0.9..nan -r 5", "finite"),
        ("sweep beta 0.9..0.8 -r 5", "low to a higher"),
        ("sweep beta 0.8..0.9", "-r is missing"),
        ("sweep beta 0.8..0.9 -r 5 --beta 0.9", "swept"),
        ("sweep beta 0.8..0.9 -r 5 --steps 1", "from 2"),
        ("sweep beta 0.8..0.9 -r 5 --rounds 9", "--peers"),
        ("sweep beta 0.8..0.9 -r 5 --plot a.txt", ".png"),
        ("sweep beta 0.8..0.9 -r 5 --plot a.png --csv a.png", "same file"),
        ("sweep peers 2.5,4 -r 5 --beta 0.9", "whole number"),
        ("sweep margin 0,0.1 -r 5 --beta 0.9 --supply 1", "steers a design"),
        ("figures -r 1e9", "from 1.01 to 100"),
    ],
)
def test_bad_input_exits_2_and_names_the_range(run, line, words):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert words in err
