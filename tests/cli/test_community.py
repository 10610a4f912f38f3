import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from scripnet.cli.app import app
from scripnet.designer.committees import committee_risk
from scripnet.node import BadInput
from scripnet.node.membership.network import read_network
from scripnet.protocol.notation import parse_size

PAGE = (Path(__file__).parents[2] / "docs/community.md").read_text()
PROTOCOL = ["--supply", "2", "--threshold", "3"]


def scripnet(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_the_pages_table_of_risks_is_right():
    rows = re.findall(r"^\| (\d+) \| \d+ \| (\S+)% \| (\S+)% \| (\S+)% \|$", PAGE, re.MULTILINE)
    assert len(rows) == 4
    for size, *shown in rows:
        exact = [100 * committee_risk(int(size), share) for share in (0.01, 0.05, 0.1)]
        assert list(map(float, shown)) == pytest.approx(exact, rel=0.05, abs=0)


def test_issue_takes_a_committee_and_a_size_and_reports_the_risk(tmp_path):
    options = ["--committee", 7, "--cheats", 0.5, "--bytes-per-token", "1.5 MiB", "--json"]
    report = json.loads(scripnet("issue", tmp_path, "--peers", 8, *PROTOCOL, *options))
    assert report["risk"] == (128 - 1 - 7 - 21) / 128
    charter = read_network(tmp_path).charter
    assert (charter.committee, charter.bytes_per_token) == (7, 1_572_864)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--cheats", "10"], "0.1 for 10%"),
        (["--cheats", "nan"], "share of cheats"),
        (["--committee", "17"], "1 to 16"),
        (["--bytes-per-token", "64M"], "not a size"),
        (["--bytes-per-token", "9999999TiB"], "bytes a token buys"),
        (["--peers", "3", "--roster", "r.csv"], "give one"),
        (["--roster", "r.csv"], "marks nobody"),
    ],
)
def test_bad_options_issue_nothing(tmp_path, monkeypatch, options, complaint):
    monkeypatch.chdir(tmp_path)
    Path("r.csv").write_text("name,witness\nada,\nbob,no\n")
    with pytest.raises(BadInput, match=complaint):
        scripnet("issue", "net", *PROTOCOL, *options)
    assert not Path("net").exists()


@pytest.mark.parametrize(
    ("text", "size"), [("4096", 4096), ("64MiB", 2**26), (" 2 gb", 2 * 10**9), ("1.1kB", 1100)]
)
def test_sizes(text, size):
    assert parse_size(text) == size


def test_the_audit_names_the_wallets_that_it_could_not_see(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    card = scripnet("keygen", "ada").strip()
    Path("r.csv").write_text(f"name,card,witness\nbob,,\ncy,,x\nada,{card},x\n")
    assert "chance that a committee" in scripnet("issue", "net", "--roster", "r.csv", *PROTOCOL)
    assert [card.name for card in read_network("net").charter.witnesses] == ["cy", "ada"]
    partial = scripnet("audit", "net")
    assert "6 issued, 4 held" in partial and "0 lost, 2 unaccounted" in partial
    assert "could not see the wallets of: ada." in partial
    scripnet("join", "ada", "net/passes/ada.pass")
    whole = json.loads(scripnet("audit", "net", "ada", "./ada", "net/peers/cy", "--json"))
    assert whole == {"issued": 6, "held": 6, "pending": 0, "duplicated": 0, "lost": 0}


@pytest.mark.skipif(sys.platform != "linux", reason="file names are always Unicode elsewhere")
def test_a_name_that_the_locale_cannot_spell_is_reported(tmp_path):
    (tmp_path / "r.csv").write_text("name\nbob\nZoë\n", encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "scripnet.cli", "issue", "net", "--roster", "r.csv", *PROTOCOL],
        cwd=tmp_path,
        env={**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        capture_output=True,
    )
    assert done.returncode == 2 and b"line 3" in done.stderr and b"PYTHONUTF8" in done.stderr
