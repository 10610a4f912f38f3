import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from typer.testing import CliRunner

from kit.networks import homes
from scripnet.cli.app import app
from scripnet.node import BadInput


@contextmanager
def started(*arguments):
    command = [sys.executable, "-m", "scripnet.cli", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_watch_shows_members_who_ask_and_report(tmp_path, mosquitto_url, monkeypatch):
    monkeypatch.setenv("SCRIPNET_BROKER", mosquitto_url)
    with ExitStack() as stack:
        members = [
            stack.enter_context(started("run", home, "--ask-every", "0.02", "--report"))
            for home in homes(tmp_path, [1, 1], 1)
        ]
        watcher = stack.enter_context(started("watch", tmp_path))
        rows = (line.split() for line in watcher.stdout if line[0].isdigit())
        row = next(row for row in rows if row[1] == "2" and row[3] != "0")
        for process in (watcher, *members):
            process.terminate()
            assert process.wait() == 0
        assert row[-1] == "66.7%" and "reported by 2 members" in watcher.stdout.read()
    with started("watch", tmp_path / "charter", "--json", "--seconds", "0.5") as watcher:
        report = json.load(watcher.stdout)
    assert report["totals"]["trades"] >= int(row[3].replace(",", ""))
    assert report["efficiency"] == report["totals"]["trades"] / report["totals"]["asked"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["watch", "nowhere"], "not a network's id"),
        (["watch", "mqtt://ada:hunter2@127.0.0.1"], "--broker"),
    ],
)
def test_bad_input_is_named(arguments, cause, monkeypatch):
    monkeypatch.setattr("scripnet.cli.commands.watch.log_warnings", lambda: None)
    error = CliRunner().invoke(app, arguments).exception
    assert isinstance(error, BadInput) and cause in str(error) and "hunter" not in str(error)
