import json
import re

import pytest


def test_design_answers_in_words(run):
    code, out, _ = run("design -r 5 --beta 0.95 --margin 0.01")
    assert code == 0
    for words in ("2.756 tokens a peer", "holding 6 or fewer", "74.6% of requests"):
        assert words in out


@pytest.mark.parametrize("options", ["--beta 0.95 --margin 0", "--beta 0.9999", "--beta 0.334"])
def test_the_printed_design_passes_check(run, options):
    out = run(f"design -r 5 {options}")[1]
    supply = re.search(r"Give out (\S+)", out)[1]
    threshold = json.loads(run(f"design -r 5 {options} --json")[1])["threshold"]
    beta = options.split()[1]
    out = run(f"check -r 5 --beta {beta} --supply {supply} --threshold {threshold}")[1]
    assert "This is an equilibrium" in out


@pytest.mark.parametrize(("threshold", "words"), [(7, "rather refuse"), (4, "rather serve")])
def test_check_says_which_way_peers_would_stray(run, threshold, words):
    assert words in run(f"check -r 5 --beta 0.95 --supply 2.5 --threshold {threshold}")[1]


@pytest.mark.slow
def test_design_says_when_the_default_margin_is_dear(run):
    assert "--margin 0 would serve 99.6%" in run("design -r 5 --beta 0.99999")[1]
    assert "--margin" not in run("design -r 5 --beta 0.95")[1]


def test_design_for_a_network_gives_whole_tokens(run):
    report = json.loads(run("design -r 5 --beta 0.95 --margin 0.01 --peers 8 --json")[1])
    assert (report["tokens"], report["threshold"], report["ceiling"]) == (22, 6, 7)
    assert report["predicted"] == pytest.approx(0.769633415268)
    assert report["equilibrium"] is True


def test_design_says_which_beta_would_sustain_trade(run):
    code, out, err = run("design -r 1.2 --beta 0.7")
    assert (code, out) == (1, "")
    assert "Beta must be above 0.909" in err


def test_simulate_reports_json_and_keeps_notes_on_stderr(run):
    code, out, err = run("simulate --peers 8 -r 5 --beta 0.95 --supply 3.01 --threshold 6 --json")
    report = json.loads(out)
    assert (code, report["tokens"], sum(report["holdings"]), report["matches"]) == (0, 24, 24, 800)
    assert report["efficiency"] == report["trades"] / 800
    assert "Warning: tokens are whole" in err
    assert "no equilibrium" in err


def test_simulate_says_when_a_run_is_too_short(run):
    assert "too short to judge" in run("simulate -r 5 --beta 0.95 --rounds 5")[1]
    assert "too short to judge" not in run("simulate -r 5 --beta 0.95")[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("design -r 5", "--beta is missing"),
        ("design -r 5 --beta 95", "write 0.95"),
        ("check -r 5 --beta 0.95", "--supply 3"),
        ("simulate", "no protocol is given"),
        ("simulate --supply 3", "go together"),
        ("simulate --supply nan --threshold 3", "below 4"),
        ("simulate --supply 2 --threshold 3 --margin 0.1", "nothing to design"),
        ("simulate --supply 2 --threshold 3 --peers 0", "from 2"),
    ],
)
def test_bad_usage_exits_2_and_says_what_to_do(run, line, words):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert words in err
