"""Numbers, choices and files as users give them."""

import json

import pytest
from typer.main import get_command

from scripnet.cli.app import app
from scripnet.cli.terminal import LongJobNotice

TERMS = "--supply 2 --threshold 3"
TYPED = [
    f"{name} {param.opts[0]}"
    for name, command in get_command(app).commands.items()
    for param in command.params
    if param.param_type_name == "option" and param.metavar in ("N", "FORMAT", "METHOD", "START")
]


@pytest.mark.slow
def test_no_number_or_choice_is_refused_in_a_librarys_words(run):
    assert {"lab --peers", "figures --format"} <= set(TYPED)
    for line in (*(f"{flag} jpg" for flag in (*TYPED, "issue net --cheats")), "sweep jpg 1,2"):
        code, _, err = run(line)
        assert code == 2 and ", not 'jpg'" in err, line


def test_a_whole_number_is_understood_unless_it_is_ambiguous(run):
    line = f"simulate {TERMS} --rounds 2 --start EVEN --json --peers"
    for text in ("1,000", "1e3", "1000.0"):
        assert json.loads(run(f"{line} {text}")[1])["peers"] == 1000
    for text in ("1.000", "1,00", "2.5", "1e999999999"):
        assert "give a whole number" in run(f"{line} {text}")[2]
    assert "1,000,000,000" in run(f"{line} 1e9")[2].replace("1000000000", "1,000,000,000")


def test_a_card_may_come_in_a_file(run, tmp_path):
    run(f"issue net {TERMS} --peers 2")
    _, card, words = run("keygen ada")
    (tmp_path / "card1.txt").write_text(f"{words}{card[:60]}\r\n> {card[60:]}Bye", "utf-16")
    (tmp_path / "two").write_text(card + run("keygen bob")[1])
    for file, complaint in (("two", "2 cards"), ("ada/key", "no card"), ("/dev/zero", "64 KiB")):
        code, _, err = run(f"admit net ada --card {file}")
        assert code == 2 and complaint in err
    assert run("admit net ada --card card1.txt")[0] == 0
    assert (tmp_path / "net/passes/ada.pass").exists()


def test_a_huge_file_is_not_taken_for_a_pass(run, tmp_path):
    run("keygen ada")
    with (tmp_path / "film").open("wb") as file:
        file.truncate(1 << 30)
    code, _, err = run("join ada film")
    assert code == 2 and "larger than 64 MiB" in err


def test_force_replaces_a_report_and_nothing_else(run, tmp_path):
    line, out = f"simulate {TERMS} --out out --rounds", tmp_path / "out"
    assert run(f"{line} 2")[0] == 0
    (out / "notes").write_text("mine")
    assert "--force to replace" in run(f"{line} 3")[2]
    assert run(f"{line} 3 --force")[0] == 0
    assert json.loads((out / "result.json").read_text())["rounds"] == 3
    ours = {"report.html", "result.json", "peers.csv", "rounds.csv", "holdings.csv"}
    assert {path.name for path in out.iterdir()} == ours | {"notes"}
    (out / "peers.csv").write_text("name\nada\n")
    assert run(f"{line} 4 --force")[0] == 2
    assert (out / "peers.csv").read_text() == "name\nada\n"


@pytest.mark.parametrize(("total", "told"), [(150, []), (300, ["20 minutes at its pace so far"])])
def test_a_job_is_called_long_once_by_its_pace(total, told):
    said, now = [], 0
    pace = LongJobNotice(said.append, clock=lambda: now)
    for done in range(total + 1):
        now = 100 + 4 * done
        pace.advance(done, total)
        due = told if done >= 2 else []  # one step alone does not show a steady pace
        assert said == [f"This is a long job: roughly {t}. Ctrl-C stops it." for t in due]


def test_a_long_simulation_says_so_before_it_starts(run, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("scripnet.lab.runners.arrays.simulate", interrupted)
    assert "long job" in run(f"simulate {TERMS} --peers 1e6 --rounds 1e5")[2]
    assert "long job" not in run(f"simulate {TERMS}")[2]
