"""An option is used or refused, and never ignored."""

import inspect
import shlex
import threading
import warnings
from typing import get_args, get_type_hints

import pytest
import typer
from typer.main import get_command
from typer.testing import CliRunner

from scripnet.cli.app import app
from scripnet.cli.options import takes
from scripnet.designer import options as designer
from scripnet.designer.search.optimal import Method
from scripnet.lab import option_table, run, simulate, sweep
from scripnet.lab.option_table import OPTIONS, Kind, Option, Scope, taken_by, within
from scripnet.lab.options import Options, SharedOptions, plan, protocol_setting
from scripnet.lab.scenario.lines import QUANTITIES, Lines
from scripnet.lab.sweeps.values import AXES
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


def names(rows):
    return {option.name for option in rows}


def test_the_published_keywords_are_the_rows_of_the_table():
    assert Options.__annotations__.keys() == OPTIONS.keys()
    assert designer.ProtocolOptions.__annotations__.keys() == names(within(Scope.PROTOCOL))
    own = inspect.signature(run).parameters
    assert OPTIONS.keys() - SharedOptions.__annotations__.keys() == OPTIONS.keys() & own.keys()
    for name in OPTIONS.keys() & own.keys():
        assert own[name].default == OPTIONS[name].default
    for name, hint in get_type_hints(Options).items():
        is_number = bool({int, float} & {hint, *get_args(hint)})
        assert name in AXES or not is_number, f"a sweep cannot vary {name}"


def test_the_table_agrees_with_the_defaults_and_words_that_others_keep():
    assert OPTIONS["rho"].default == designer.RHO
    assert f"By default {designer.PEERS}." in OPTIONS["peers"].help
    assert [*option_table.Method] == [*get_args(Method)]
    assert inspect.signature(sweep).parameters["seed"].default == OPTIONS["seed"].default
    for start in option_table.Start:
        assert plan("simulate", NAMED | {"start": start}).scenario.start == start
    for option in OPTIONS.values():
        assert {*option.needs, *option.clashes} <= OPTIONS.keys()


@pytest.mark.parametrize("command", ["lab", "simulate", "sweep", "compose"])
def test_a_command_has_the_flags_of_its_rows(command):
    params = get_command(app).commands[command].params
    flags = {param.name for param in params if not getattr(param, "hidden", False)}
    own = {"force", "out"} if command == "sweep" else {"force"}
    assert flags & OPTIONS.keys() - own == names(taken_by(command)) - own


def test_a_new_row_is_a_flag_a_keyword_and_part_of_the_repeating_command(monkeypatch):
    row = Option("pet_name", Kind(str, "NAME", gather=list), Scope.RUN, "", needs={"mix": "helps"})
    monkeypatch.setitem(OPTIONS, row.name, row)
    heard, program = [], typer.Typer()

    @program.command()
    @takes(taken_by("simulate"))
    def command(**given):
        heard.append(given)

    given = NAMED | {"pet_name": ["a=1,b", "c"], "mix": "hoarder=1"}
    words = shlex.split(plan("simulate", given).command)[2:]
    CliRunner().invoke(program, words, catch_exceptions=False)
    assert heard == [given | {"rounds": 200, "seed": 1, "start": "steady"}]
    with pytest.raises(BadInput, match="--pet-name helps: give --mix too"):
        plan("simulate", NAMED | {"pet_name": ["c"]})


def test_the_repeating_command_keeps_no_password_and_no_folder():
    command = plan("run", NAMED | {"broker": "mqtt://a:hunter2@127.0.0.1:1", "out": "here"}).command
    assert command == "scripnet lab --supply 2 --threshold 3 --rounds 200 --seed 1 --start steady"


@pytest.mark.parametrize("text", ["{0}..", "..{1}", "{0}..{1}..{1}"])
def test_every_range_is_refused_in_the_same_words(text):
    for attempt in (
        lambda: simulate(ratio=text.format(4, 6), beta=0.9),
        lambda: simulate(**NAMED, latency=text.format("4ms", "6ms")),
        lambda: sweep("tries", text.format(4, 6), **NAMED),
    ):
        with pytest.raises(BadInput, match=r"two values and two dots, LOW\.\.HIGH"):
            attempt()


def test_a_lines_range_may_end_in_a_bare_fraction():
    assert QUANTITIES["latency"].parse_range("20ms...5s") == (0.02, 0.5)


def test_warnings_are_collected_only_from_the_thread_that_asked():
    with warnings.catch_warnings(record=True, action="always") as issued:
        with designer.warnings_heard() as heard:
            designer.warn("ours")
            (other := threading.Thread(target=designer.warn, args=["theirs"])).start()
            other.join()
        designer.warn("later")
    assert (heard, [str(each.message) for each in issued]) == (["ours"], ["theirs", "later"])


@pytest.fixture
def compose(tmp_path, monkeypatch):
    """Writes a project, and gives the scenario that it was written from."""
    monkeypatch.setenv("PATH", "")  # with no Docker, it gathers no wheels
    monkeypatch.chdir(tmp_path)
    planned = []

    def recorded(*given):
        planned.append(plan(*given))
        return planned[-1]

    def write(line):
        monkeypatch.setattr("scripnet.lab.options.plan", recorded)
        CliRunner().invoke(app, ["compose", "project", *line.split()], catch_exceptions=False)
        return planned[-1].scenario

    return write


def test_compose_plans_the_scenario_that_a_lab_would(compose, tmp_path):
    (tmp_path / "names.csv").write_text("name\nada\nbob\ncy\n")
    given = NAMED | {"roster": "names.csv", "mix": "hoarder=1", "seed": 7, "start": "lopsided"}
    scenario = compose(" ".join(f"--{name} {value}" for name, value in given.items()))
    assert scenario == plan("run", given).scenario and scenario.names == ("ada", "bob", "cy")


def test_compose_by_default_deals_evenly_to_eight_peers(compose):
    scenario = compose("--supply 2 --threshold 3")
    assert (scenario.peers, scenario.start) == (8, "even")


def test_composed_peers_best_respond_by_a_half_life(compose):
    line = "--supply 2 --threshold 3 -r 5 --mix best-response=2"
    with pytest.raises(BadInput, match="need -r and --half-life"):
        compose(f"{line} --beta 0.95")
    scenario = compose(f"{line} --half-life 1m")
    assert scenario.best_responders() == {0: (5, 60), 1: (5, 60)}
    setting = protocol_setting(NAMED | {"ratio": 5, "half_life": "1m"})
    assert designer.protocol(8, setting).tokens == scenario.tokens
