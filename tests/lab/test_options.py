"""An option is used or refused, and never ignored."""

import json
import re

import pytest
from typer.testing import CliRunner

from scripnet.cli.app import app
from scripnet.lab import run, simulate
from scripnet.lab.options import plan
from scripnet.lab.scenario.lines import QUANTITIES, Lines
from scripnet.node import BadInput

NAMED = {"supply": 2, "threshold": 3}


async def idle(node):
    pass


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"app": idle, "rounds": 200}, "--rounds"),
        ({"app": idle, "mix": "hoarder=1"}, "never asks"),
        ({"app": idle, "rho": 0.2}, "--rho"),
        ({"app": idle, "trace": [("a", "b")]}, "--app or --trace"),
        ({"app": idle, "seconds": "soon"}, "number of seconds"),
        ({"app": idle, "seconds": True}, "number of seconds"),
        ({"app": lambda node: None}, "async function"),
        ({"app": 7}, "async function"),
        ({"seconds": 5}, "--app"),
        ({"docker": True, "broker": "127.0.0.1:1"}, "--broker"),
        ({"latency": 80}, "a number and a unit"),
        ({"latency": "200ms..20ms"}, "LOW..HIGH"),
        ({"latency": "80s"}, "from 0ms to 5s"),
        ({"uplink": "2Mb"}, "Mbit"),
        ({"downlink": "0Mbit"}, "from 8kbit"),
        ({"uptime": "half"}, "at most 1"),
        ({"direct": True, "latency": "80ms"}, "leave out --direct or --latency"),
        ({"direct": True, "downlink": "2Mbit"}, "leave out --direct or --downlink"),
        ({"direct": "no"}, "True or False"),
        ({"out": 7}, "folder"),
    ],
)
def test_what_cannot_apply_is_refused(given, complaint):
    with pytest.raises(BadInput, match=complaint):
        run(**NAMED, **given)


def test_simulate_refuses_what_needs_real_time():
    with pytest.raises(BadInput, match="--docker"):
        simulate(**NAMED, docker=True)


@pytest.mark.parametrize("rounds", ["199", "200"])
def test_a_typed_default_is_refused_like_any_other_value(rounds, tmp_path):
    (file := tmp_path / "app.py").write_text("async def main(node): pass")
    words = ["lab", "--app", str(file), "--rounds", rounds, "--supply", "2", "--threshold", "3"]
    with pytest.raises(BadInput, match="--rounds"):
        CliRunner().invoke(app, words, catch_exceptions=False)


@pytest.mark.parametrize(
    ("name", "text", "value", "spelled"),
    [
        ("latency", "0ms", 0, "0ms"),
        ("latency", "0.08 s", 0.08, "80ms"),
        ("latency", "1500MS", 1.5, "1.5s"),
        ("uplink", "2mbit/s", 2e6, "2Mbit"),
        ("uplink", "256 kbps", 256e3, "256kbit"),
        ("downlink", "1.5MB", 12e6, "12Mbit"),
        ("downlink", "100kB/s", 8e5, "800kbit"),
    ],
)
def test_a_lines_units_are_read_and_written(name, text, value, spelled):
    assert QUANTITIES[name].parse(text) == pytest.approx(value)
    assert QUANTITIES[name].spell(value) == spelled


def test_each_peer_draws_its_line_from_the_seed_alone():
    alone = Lines.from_options({"latency": "20ms..200ms"})
    both = Lines.from_options({"latency": ("20ms", "200ms"), "uplink": "1Mbit..2Mbit"})
    drawn = [alone.draw(1, peer)["latency"] for peer in range(500)]
    assert drawn == [both.draw(1, peer)["latency"] for peer in range(500)]
    assert drawn != [alone.draw(2, peer)["latency"] for peer in range(500)]
    assert 0.02 <= min(drawn) < 0.03 and 0.19 < max(drawn) <= 0.2


def test_compose_gives_each_peer_the_threshold_and_line_that_a_lab_would(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")  # with no Docker, it gathers no wheels
    given = {"peers": 6, "ratio": 5, "beta": 0.95, "spread": 0.4, "seed": 2}
    given |= {"latency": "20ms..200ms", "uplink": "2Mbit", "uptime": 0.6}
    words = [word for name, value in given.items() for word in (f"--{name}", str(value))]
    CliRunner().invoke(app, ["compose", str(tmp_path), *words], catch_exceptions=False)
    text, scenario = (tmp_path / "compose.yaml").read_text(), plan("run", given).scenario
    commands = [json.loads(found) for found in re.findall(r"command: (\[.*--report.*)", text)]
    assert len(commands) == 6 and len(set(scenario.thresholds)) > 1
    for peer, command in enumerate(commands):
        latency = QUANTITIES["latency"].spell(scenario.lines.draw(2, peer)["latency"])
        own = f"--threshold={scenario.thresholds[peer]} --latency {latency}"
        assert " ".join(command).endswith(f"{own} --uplink 2Mbit --uptime 0.6")
    assert "scripnet watch /charter --tries 1 --spread 0.4 " in text
