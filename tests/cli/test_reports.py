import csv
import json
import shlex
from html.parser import HTMLParser
from pathlib import Path

import pytest

from scripnet.cli.app import main
from scripnet.lab.measures.audit import Audit
from scripnet.lab.measures.run import Run
from scripnet.lab.report.output import render
from scripnet.lab.runners.arrays import simulate
from scripnet.lab.scenario.scenario import Scenario

PROTOCOL = "-r 5 --beta 0.95 --supply 3 --threshold 5"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr("sys.argv", ["scripnet", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.texts, self.attributes = {}, set()
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.latest = self.texts.setdefault(tag, [])
        self.attributes |= dict(attributes).keys()

    def handle_data(self, data):
        if data.strip():
            self.latest.append(data)


def rows(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_report_agrees_with_the_run_and_its_command_repeats_it(run):
    options = f"{PROTOCOL} --seed 7 --rounds 30 --mix 'free rider=2' --mix hoarder=1 --start even"
    code, out, _ = run(f"simulate {options} --json --out deep/out")
    result, page = json.loads(out), Page("deep/out/report.html")
    assert code == 0 and result == json.loads(Path("deep/out/result.json").read_text())
    assert result["mix"] == {"free-rider": 2, "hoarder": 1}
    rounds, peers = rows("deep/out/rounds.csv"), rows("deep/out/peers.csv")
    assert [int(row["round"]) for row in rounds] == list(range(1, 31))
    for key in ("matches", "trades", "no_token", "refused", "hoarded"):
        assert sum(int(row[key]) for row in rounds) == result[key] > 0
    assert [int(row["holding"]) for row in peers] == result["holdings"]
    (verdict,) = page.texts["h1"]
    assert f"{result['efficiency']:.1%}" in verdict and "predicted" not in verdict
    assert any("so they do not apply" in note for note in page.texts["p"])
    again = " ".join(page.texts["code"]).removeprefix("scripnet ")
    assert json.loads(run(f"{again} --json")[1]) == result


def test_names_stay_text_in_the_page_and_the_table(run):
    names = ["<script>", "=1+1", "@SUM(A1)", "-2", "a;=2+2", '"><img src=x>', "Zoë, PhD"]
    with Path("<b>.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([name] for name in ["name", *names])
    assert run(f"simulate {PROTOCOL} --roster '<b>.csv' --out out")[0] == 0
    page = Page("out/report.html")
    assert page.texts["bdi"][-7:] == names
    assert not {"script", "img", "b", "link"} & page.texts.keys()
    assert not {"src", "href"} & page.attributes
    assert [row["name"] for row in rows("out/peers.csv")] == [
        *("<script>", "'=1+1", "'@SUM(A1)", "'-2", "a;'=2+2"),
        *names[5:],
    ]
    code, _, err = run(f"issue net {PROTOCOL} --roster '<b>.csv'")
    assert code == 2 and "cannot be a member's name" in err


@pytest.mark.parametrize(
    "options",
    [
        "--supply 1 --threshold 1 --peers 2 --rounds 1",
        f"{PROTOCOL} --mix free-rider=100%",
        f"{PROTOCOL} --mix best-response=50% --rounds 20",
        f"{PROTOCOL} --start lopsided --peers 300",
    ],
)
def test_unusual_runs_still_make_a_whole_report(run, options):
    code, out, _ = run(f"simulate {options} --out out")
    page = Page("out/report.html")
    assert code == 0 and page.texts["h1"][0] in out
    efficiency = "Efficiency: the share of matches that ended in trade"
    assert {efficiency, "Payoff by strategy", "Audit"} <= set(page.texts["h2"])


def test_a_failed_audit_heads_the_page():
    measurement = simulate(Scenario(4, 4, 1, 5))
    for lost in (0, 1):
        page = render(Run(measurement, "", audit=Audit(4, 4 - lost, 0, 0, lost)))
        assert ("The audit failed" in page.partition("</header>")[0]) == bool(lost)


@pytest.mark.parametrize("command", ["simulate", "lab"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out used", "already holds peers.csv"),
        ("--out used/peers.csv", "is not one"),
        ("--out used/peers.csv/below", "cannot write"),
        ("--out new/out --mix altruist=17", "only 16"),
        ("--roster used/peers.csv", "taken on line 2"),
        ("--roster used/peers.csv --peers 2", "give one"),
    ],
)
def test_bad_options_are_found_before_a_run_that_would_never_end(run, command, options, cause):
    Path("used").mkdir()
    Path("used/peers.csv").write_text("name\nada\nada\n")
    code, out, err = run(f"{command} {PROTOCOL} --rounds 1000000000 {options}")
    assert (code, out) == (2, "") and cause in err
    assert sorted(map(str, Path().rglob("*"))) == ["used", "used/peers.csv"]
    assert Path("used/peers.csv").read_text() == "name\nada\nada\n"


def test_the_lab_sends_learners_to_the_simulator(run):
    code, _, err = run(f"lab {PROTOCOL} --mix best-response=1")
    assert code == 2 and "scripnet simulate" in err
