"""What users may rely on is pinned in public.txt, a fact a line. A release adds lines, only.

`python tests/test_public.py` adds the facts that are new. It never removes one.
"""

import csv
import dataclasses
import inspect
import json
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack, chdir
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import get_args, get_type_hints
from unittest.mock import patch

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from kit.networks import homes
from scripnet.cli.app import app
from scripnet.designer import NoEquilibrium
from scripnet.lab.containers.image import base_image
from scripnet.lab.hosts.broker import embedded_broker
from scripnet.lab.sweeps.values import AXES, find_varied
from scripnet.node import Node
from scripnet.node.membership.status import read_status
from scripnet.node.transport.address import brokers
from scripnet.protocol.counters import activity_topic, counters_topic, cut_short_topic
from scripnet.protocol.topics import Calls, Topics, index_topic

PINS = Path(__file__).with_name("public.txt")
REFERENCE = Path(__file__).parents[1] / "docs/reference.md"
PACKAGES = ("scripnet.designer", "scripnet.node", "scripnet.node.events", "scripnet.lab")
APP = """
import contextlib
async def main(node):
    with contextlib.suppress(Exception):
        await node.request("none", timeout=0.01)
"""
TRADER = """
import asyncio, contextlib
from scripnet.lab import record
async def main(node, pause=1.0):
    node.service("echo")(lambda argument: argument)
    while True:
        await asyncio.sleep(pause)
        record("turn", 1)
        with contextlib.suppress(Exception):
            await node.request("echo")
"""
USERS_KEYS = (".mix", ".logs", ".faults", ".holdings", ".settings")
KINDS = {bool: "bool", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def python():
    with tempfile.TemporaryDirectory() as folder:
        node = Node(homes(Path(folder), [1, 1], 1)[0])
    yield from (f"python scripnet.node.Node.{name}" for name in vars(node) if name[0] != "_")
    for package in PACKAGES:
        module = import_module(package)
        for name in module.__all__:
            thing, path = getattr(module, name), f"python {package}.{name}"
            yield path
            yield from (f"{path} may be {kind.__name__}" for kind in get_args(thing))
            if inspect.isfunction(thing):
                yield from _signature(path, thing)
            elif inspect.isclass(thing):
                yield from _class(path, thing)


def _class(path, kind):
    if issubclass(kind, Exception):
        error = kind("why", 0.5) if kind is NoEquilibrium else kind("why")
        yield from (f"{path}.{name}" for name in (*vars(error), *inspect.get_annotations(kind)))
        yield from (f"{path} is a {base.__name__}" for base in kind.__mro__[1:-3])
        return
    if kind.__name__ in ("Environment", "Ranges", "Node"):  # the rest are only ever returned
        yield from _signature(path, kind)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = [field.name for field in fields] or inspect.get_annotations(kind)
    yield from (f"{path}.{name}" for name in names if not name.startswith("_"))
    for name, member in vars(kind).items():
        if name.startswith("_") and name not in ("__aenter__", "__aexit__"):
            continue
        if isinstance(member, property | cached_property):
            yield f"{path}.{name}"
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            yield from _signature(f"{path}.{name}", getattr(kind, name))


def _signature(path, function):
    """The first fact names all that is required, so a new parameter must have a default."""
    parameters = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "_")
    ]
    for count in range(1 + sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)):
        given = (p.name for at, p in enumerate(parameters) if p.default is p.empty or at < count)
        call = f"{path}({', '.join(given)}){' async' * inspect.iscoroutinefunction(function)}"
        # A parameter that was required may gain a default, if it keeps its name and its place.
        if count == 0 or call in PINS.read_text():
            yield call
    for place, parameter in enumerate(parameters, 1):
        if parameter.default is not parameter.empty:
            default = getattr(parameter.default, "__name__", repr(parameter.default))
            how = "by name" if parameter.kind is parameter.KEYWORD_ONLY else f"in place {place}"
            yield f"{path} takes {parameter.name}={default} {how}"


def command():
    group = get_command(app)
    yield from (f"command {flag}" for param in group.params for flag in param.opts)
    for name, each in group.commands.items():
        yield " ".join(["command", name, *(p.metavar for p in each.params if p.required)])
        arguments = (p.metavar for p in each.params if p.param_type_name == "argument")
        if (whole := " ".join(["command", name, *arguments])) in pinned("command"):
            yield whole  # an argument that was required may become optional
        for param in each.params:
            default = getattr(param.default, "value", param.default)
            shown = "" if default in (None, False, "") else f" (default {default})"
            if param.param_type_name == "option":
                value = "" if param.is_flag else " VALUE"
                yield from (f"command {name} {flag}{value}{shown}" for flag in param.opts)
            elif not param.required:
                yield f"command {name} [{param.metavar}]"
        hints = get_type_hints(each.callback.__wrapped__)
        for argument, hint in hints.items():
            for kind in (hint, *get_args(hint)):
                for choice in getattr(kind, "__members__", ()):
                    yield f"command {name} {argument} may be {choice}"
    yield from (f"command sweep parameter may be {find_varied(name, {}).name}" for name in AXES)


def topic():
    topics, member = Topics(b"\x11"), b"\x22"
    calls = Calls(b"\x11")
    for name in (
        topics.charter,
        topics.grant(member),
        topics.inbox(member),
        topics.presence(member, witness=True),
        topics.presence(member, witness=False),
        topics.frauds + member.hex(),
        counters_topic(b"\x11", member),
        cut_short_topic(b"\x11", member),
        activity_topic(b"\x11", member),
        index_topic(b"\x11"),
        index_topic(b"\x11") + "/DIGEST",
        calls.archive,
        calls.charter,
        calls.counters,
        calls.grant,
        calls.renewal,
        topics.succession,
        topics.settlement(member),
        topics.found(member),
        topics.seeks + "SUBJECT/AREA",
        topics.bucket("BUCKET"),
        topics.news + "SUBJECT/DISTRICT/CELL",
    ):
        yield "topic " + name.replace("11", "NETWORK").replace("22", "MEMBER")


def _keys(path, value):
    """A null has no kind, so that a later release may fill it."""
    yield f"{path}: {KINDS.get(type(value), '')}".rstrip()
    if isinstance(value, dict) and not path.endswith(USERS_KEYS):
        for key, inner in value.items():
            yield from _keys(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            if isinstance(inner, dict):
                yield from list(_keys(f"{path}[]", inner))[1:]


def report(broker):
    """Run every command for real, in the current folder."""
    facts = []

    def heard(line, text):
        found = json.loads(text)
        facts.extend(list(_keys(f"json {line.split()[0]} ", found))[1:])
        return found

    def ask(line):
        done = CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return heard(line, done.stdout)

    def headings(name, path):
        columns = next(csv.reader(Path(path).read_text().splitlines()))
        facts.extend(f"csv {name} {place:02} {column}" for place, column in enumerate(columns, 1))

    def start(line):
        words = [sys.executable, "-m", "scripnet.cli", *line.split(), "--json"]
        process = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE))
        stack.callback(process.terminate)
        return heard(line, process.stdout.readline())

    here, ranges, on = "-r 5 --beta 0.95", "-r 4..6 --beta 0.94..0.96", f"--broker {broker}"
    for community in (here, ranges):
        ask(f"design {community} --peers 8")
        ask(f"check {community} --supply 2")
        ask(f"check {community} --supply 2 --threshold 3")
    Path("names.csv").write_text("name\nada\nbob\n")
    ask(f"simulate {here} --peers 40 --start even")
    ask(f"simulate {here} --roster names.csv --mix best-response=1")
    ask(f"simulate {here} --mix best-response=4 --out out")
    ask(f"lab {here} --roster names.csv --rounds 20 {on}")
    Path("asked.csv").write_text("client,server\na,b\na,b\nc,b\n")
    ask("simulate --trace asked.csv --supply 1 --threshold 1")
    ask("sweep supply 1 --trace asked.csv --threshold 1")
    Path("app.py").write_text(APP)
    ask(f"lab --app app.py --seconds 0.5 --peers 2 --supply 1 --threshold 2 --start even {on}")
    ask("simulate --app app.py --seconds 1 --peers 2 --supply 1 --threshold 2 --baseline")
    ask(f"simulate {here} --peers 8 --rounds 20 --mix free-rider=2 --baseline")
    ask(f"sweep tries 1 {here} --peers 8 --rounds 5 --seeds 2")
    rows = (f"p{n % 7},p{(n * n + 1) % 7},{n}\n" for n in range(300) if n % 7 != (n * n + 1) % 7)
    Path("log.csv").write_text("client,server,time\n" + "".join(rows))
    ask("design --trace log.csv -r 5 --half-life 100")
    with patch.dict("os.environ", PATH=""):  # with no Docker, it gathers no wheels
        ask(f"compose project {here}")
    ask(f"sweep margin 0,0.01 {here} --peers 8 --rounds 5 --csv out/sweep.csv")
    with patch("scripnet.lab.report.figures.save"):
        ask("figures")
    facts += [f"file {path.name}" for path in Path("out").iterdir() if path.stem != "sweep"]
    for path in Path("out").glob("*.csv"):
        headings(path.stem, path)

    unequal = f"{here} --popularity 0.5 --free-service 0.1"
    ask(f"design {unequal}")
    ask(f"simulate {unequal} --peers 8 --rounds 5")
    Path("trader.py").write_text(TRADER)
    trader = "--app trader.py --peers 2 --seconds 3"
    ask(f"design {trader} -r 5 --half-life 100 --seeds 1 --out designed")
    trader += " --threshold 2 --baseline"
    ask(f"simulate {trader} --supply 1 --set pause=2 --bytes-per-token 9kB --out app --requests")
    ask(f"sweep supply 1 pause 1.0 {trader} --seeds 2 --out grid")
    ask(f"sweep supply 1 {trader} --csv app-sweep.csv")
    for path in ("app-sweep.csv", "app/requests.csv", "app/measures.csv"):
        headings(Path(path).stem, path)
    for folder in ("designed", "app", "grid"):
        facts += [f"file {path.name}" for path in Path(folder).glob("[!.]*.*")]

    card = ask("keygen ada")["card"]
    Path("members.csv").write_text(f"name,card,witness\nada,{card},no\nbob,,yes\n")
    network = ask("issue net --roster members.csv --supply 2 --threshold 3")["network"]
    ask("admit net cy")
    ask("audit net")
    Path("poems").mkdir()
    Path("poems/poem").write_text("so much depends")
    with ExitStack() as stack:
        start("broker --port 0")
        ask(f"doctor {on}")
        ask(f"publish net {on}")
        ask(f"invite net {on}")
        ask("roster net")
        start(f"run net/peers/bob {on}")
        ask(f"join ada {network} {on}")
        ask(f"restore ada --yes {on}")
        start(f"share net/peers/bob poems {on}")
        with (
            patch("scripnet.cli.commands.files.log_warnings"),
            patch("scripnet.cli.commands.watch.log_warnings"),
        ):
            ask(f"get ada poem --timeout 60 {on}")
            while not ask(f"search ada {on}")["files"]:
                pass
            while not ask(f"watch net --seconds 0.01 {on}")["attendance"]:
                pass
            while not ask(f"watch net --seconds 0.01 {on}")["health"]["witnessed_at"]:
                pass
            while not ask(f"members ada {on}")["members"]:
                pass
            ask(f"get ada sonnet --queue --timeout 1 {on}")
        ask("status ada")
        ask("discard ada --all")
        ask("unshare ada --all")
        ask("history ada --csv history.csv")
        headings("history", "history.csv")
        ask(f"status ada {on}")
        ask(f"audit net {on}")
        with patch("scripnet.cli.commands.renew.log_warnings"):
            ask(f"renew net --yes {on}")
    ask("status ada")
    waiting = dataclasses.replace(read_status("ada"), results=[("00", "echo")])
    heard("status", json.dumps(waiting.to_json()))
    return facts


def pinned(*sections):
    return [line for line in PINS.read_text().splitlines() if line.split()[0] in sections]


def lost(facts, *sections):
    facts = set(facts)
    facts |= {fact.partition(":")[0] + ":" for fact in facts}
    assert pinned(*sections)
    return [line for line in pinned(*sections) if line not in facts]


@pytest.mark.parametrize("facts", [python, command, topic])
def test_nothing_is_removed_or_renamed(facts):
    assert lost(facts(), facts.__name__) == []


@pytest.mark.slow
def test_reports_keep_their_keys_and_columns(broker, tmp_path):
    with chdir(tmp_path):
        facts = report(broker)
    assert lost(facts, "json", "csv", "file") == []
    assert {f.split()[1] for f in facts if f.startswith("json")} == set(get_command(app).commands)


def test_environment_variables_are_obeyed(monkeypatch, tmp_path):
    (secret := tmp_path / "secret").write_text("from a file\n")
    given = {"username": "ada", "password": "x", "ca": "a.pem", "cert": "b.pem", "key": "c.pem"}
    others = {"broker": "mqtts://127.0.0.1:1", "password_file": secret, "base_image": "mine"}
    for name, value in (given | others).items():
        monkeypatch.setenv(f"SCRIPNET_{name.upper()}", str(value))
    [found] = brokers(None)
    assert str(found) == others["broker"] and base_image() == "mine"
    assert {name: getattr(found, name) for name in given} == given
    monkeypatch.delenv("SCRIPNET_PASSWORD")
    assert brokers(None)[0].password == "from a file"


def test_the_reference_names_every_command_key_and_export():
    words = set(re.findall(r"\w+", " ".join(re.findall("`(.*?)`", REFERENCE.read_text()))))
    names = {name for package in PACKAGES for name in import_module(package).__all__}
    keys = {re.match(r"json \w+ \.(\w+)", line)[1] for line in pinned("json")}
    assert {*get_command(app).commands, *names, *keys} - words == set()


if __name__ == "__main__":
    with embedded_broker() as url, tempfile.TemporaryDirectory() as folder, chdir(folder):
        facts = {*python(), *command(), *topic(), *report(url)}
    facts -= {fact.partition(":")[0] + ":" for fact in facts if ": " in fact}
    PINS.write_text("\n".join(sorted({*PINS.read_text().splitlines(), *facts})) + "\n")
