"""What every command has in common: its help, and how it turns away bad arguments."""

import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from typer.main import get_command

from scripnet.cli.app import app

COMMANDS = list(get_command(app).commands)
LOGIN = "ada:hunter2@127.0.0.1:1"


def test_the_version_is_the_projects_whether_or_not_it_is_installed(run, monkeypatch):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    expected = 0, f"scripnet {project['version']}\n", ""
    assert run("--version") == expected
    monkeypatch.setattr(metadata, "version", lambda name: metadata.distribution("not installed"))
    assert run("--version") == expected


def test_each_command_is_listed_on_one_whole_line(run):
    lines = run("-h")[1].partition("Commands:\n")[2].splitlines()
    assert [line.split()[0] for line in lines] == COMMANDS
    assert not any(line.endswith("...") for line in lines)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_spells_values_one_way(run, command):
    code, out, _ = run(f"{command} --help")
    assert code == 0 and "--json" in out and not re.search("[<>{}]", out)
    usage = rf"Usage: scripnet {command}( [A-Z_]+(\.\.\.)?| \[[A-Z_]+\](\.\.\.)?)* \[OPTIONS\]\n"
    assert re.match(usage, out)


def test_help_loads_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "scripnet.cli", "--help"]
    log = subprocess.run(line, capture_output=True, text=True, check=True).stderr
    loaded = {row.split("|")[-1].strip() for row in log.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "aiomqtt", "cryptography", "asyncio"}


@pytest.mark.parametrize(
    "line",
    [
        f"run home mqtt://{LOGIN}",
        f"run home {LOGIN}",
        f"run mqtts://{LOGIN}",
        f"keygen tcp://{LOGIN}",
        f"join home ws://{LOGIN}",
        f"lab --peers mqtt://{LOGIN}",
        f"keygen home --broker=mqtt://{LOGIN}",
        f"mqtt://{LOGIN}",
    ],
)
def test_a_misplaced_url_keeps_its_password(run, line, tmp_path):
    code, out, err = run(line)
    assert code == 2 and "Error" in err and "hunter" not in out + err
    assert not any(tmp_path.iterdir())


def test_an_extra_argument_is_named(run):
    code, _, err = run("status two words")
    assert code == 2 and "'words'" in err and "quotes" in err


@pytest.mark.parametrize("value", ["0", "-1", "nan", "inf", "5s"])
@pytest.mark.parametrize(
    "line",
    [
        "publish net --timeout",
        "join home file --timeout",
        "restore home --timeout",
        "get home file --timeout",
        "watch net --seconds",
        "run home --ask-every",
    ],
)
def test_every_time_is_a_number_of_seconds_above_zero(run, line, value):
    code, _, err = run(f"{line} {value}")
    assert code == 2 and line.split()[-1] in err and "seconds above 0" in err


@pytest.mark.parametrize("line", ["issue net -r 5 --beta 0.95", "admit net ada", "simulate", "lab"])
def test_an_encoding_needs_a_roster(run, line):
    code, _, err = run(f"{line} --encoding cp1250")
    assert code == 2 and "give --roster too" in err
