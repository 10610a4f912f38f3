"""Checks the options of a command or a function, and turns them into an `Experiment`."""

import inspect
import math
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from scripnet.designer import options
from scripnet.designer.options import ProtocolOptions
from scripnet.designer.search.terms import Terms
from scripnet.lab import option_table
from scripnet.lab.containers.engine import require_ports
from scripnet.lab.experiment import App, Experiment, Place
from scripnet.lab.hosts.app import Main, check, check_function
from scripnet.lab.hosts.settings import require_taken
from scripnet.lab.option_table import OPTIONS, Scope, read_half_life, read_seconds, within
from scripnet.lab.scenario import groups
from scripnet.lab.scenario.groups import GivenGroups, GivenSettings, Traits
from scripnet.lab.scenario.lines import Lines
from scripnet.lab.scenario.pickling import pack
from scripnet.lab.scenario.population import Stakes
from scripnet.lab.scenario.scenario import Scenario
from scripnet.lab.scenario.strategies import (
    BEST_RESPONSE,
    GivenMix,
    parse_mix,
    spell_mix,
    usual_name,
)
from scripnet.lab.supplies import read_margin
from scripnet.lab.traces import design, replay
from scripnet.lab.traces.names import ANYONE
from scripnet.lab.traces.reader import GivenTrace, Trace, read_trace
from scripnet.node.transport.address import Broker
from scripnet.protocol import limits
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import has_unit, parse_size

Range = str | tuple[str, str] | None


class SharedOptions(ProtocolOptions, total=False):
    """The rows of `option_table.py`, written out for type checkers and editors."""

    peers: int | None
    rounds: int
    seed: int
    mix: GivenMix | None
    groups: GivenGroups | None
    settings: GivenSettings | None
    bytes_per_token: int | str | None
    start: str
    roster: str | os.PathLike[str] | None
    encoding: str | None
    out: str | os.PathLike[str] | None
    force: bool
    requests: bool
    baseline: bool
    trace: GivenTrace | None
    columns: str | Sequence[str] | None
    skip_bad_rows: bool
    half_life: float | str | None
    latency: Range
    uplink: Range
    downlink: Range


class Options(SharedOptions, total=False):
    """The shared options, and those that `run` names in its signature."""

    app: str | os.PathLike[str] | Main | None
    seconds: float | str | None
    witnesses: int
    uptime: float | None
    docker: bool
    direct: bool
    broker: str | None


def accept(function: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that are set. One that `function` does not know is a TypeError."""
    known = option_table.taken_by("sweep" if function == "sweep" else "lab")
    given = options.keywords(function, keywords, [option.name for option in known])
    return {name: it for name, it in given.items() if not option_table.is_unset(name, it)}


def plan(function: str, keywords: Mapping[str, Any]) -> Experiment:
    """Plan an experiment for `function`, which is "simulate", "run" or "compose"."""
    given = accept(function, keywords)
    if isinstance(given.get("columns"), list | tuple):
        given["columns"] = ",".join(map(str, given["columns"]))
    for name, read in (("groups", groups.read_groups), ("settings", groups.read_settings)):
        given[name] = read(given.get(name))
        if not given[name]:
            del given[name]
    _refuse_what_cannot_apply(function, given)
    app = _app(given) if "app" in given else None
    workload = checked_trace(given) if "trace" in given else app
    if workload is None:
        given.setdefault("rounds", OPTIONS["rounds"].default)
    given.setdefault("seed", OPTIONS["seed"].default)
    starts_even = isinstance(workload, Trace) or function == "compose"
    given.setdefault("start", "even" if starts_even else OPTIONS["start"].default)
    mix, functions = spell_mix(given.get("mix"))
    scenario = _scenario(given, workload, mix, functions, bool(app) or function == "compose")
    place = _place(function, given, scenario)
    _require_settings(scenario, app, given.get("app"))
    _require_strategies(scenario, workload, place)
    if place == "containers":
        require_ports(scenario.peers + scenario.witnesses, live_page=function == "compose")
    if "broker" in given:
        Broker.parse(given["broker"])
    command = _repeat(function, given | {"mix": mix}, workload, [*functions])
    requests = bool(given.get("requests"))
    if not isinstance(baseline := given.get("baseline", False), bool):
        raise BadInput(f"baseline is True or False, not {baseline!r:.40}")
    _warn_of_absences(scenario, app.seconds if app else given.get("rounds"), function)
    return Experiment(scenario, workload, place, given.get("broker"), requests, command, baseline)


def protocol_setting(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that gave the protocol, from which a Compose project can work it out again."""
    setting = {each.name: given.get(each.name, each.default) for each in within(Scope.PROTOCOL)}
    if "beta" not in given:  # then a ratio is only what best-responding peers have at stake
        del setting["ratio"]
    return {name: value for name, value in setting.items() if value is not None}


def _place(function: str, given: Mapping[str, Any], scenario: Scenario) -> Place:
    if function != "simulate":
        return "containers" if given.get("docker") or function == "compose" else "processes"
    for_nodes = any(option.name in given for option in within(Scope.NODES))
    by_group = any(own.lines or own.arrive or own.stay for own in scenario.traits.values())
    return "virtual" if for_nodes or by_group else "arrays"


def _refuse_what_cannot_apply(function: str, given: Mapping[str, Any]) -> None:
    if function == "simulate":
        option_table.refuse_real_time(given, "use `scripnet lab`, or in Python `run`")
    option_table.require_compatible(given)
    _require_half_life(function, given)
    if "bytes_per_token" in given and "app" not in given and function != "compose":
        raise BadInput(
            "--bytes-per-token prices files, and rounds and traces have none: give --app too"
        )
    rho = options.number("rho", given.get("rho", options.RHO))
    keys = {*given, *(key for values in given.get("groups", {}).values() for key in values)}
    steps_by_rho = "trace" in given and keys & {"uptime", "arrive", "stay"}
    workload = {"app", "trace"} & given.keys()
    if rho != options.RHO and workload and "beta" not in given and not steps_by_rho:
        raise BadInput(
            f"with --{workload.pop()}, --rho only helps to design or judge a protocol: "
            "give -r and --beta too, or leave it out"
        )


def _best_responds(given: Mapping[str, Any]) -> bool:
    # The mix is read as text, since a sweep's mix may name the group and give it no peers.
    mix, functions = spell_mix(given.get("mix"))
    names = {part.partition("=")[0].strip() for part in (mix or "").split(",")} - functions.keys()
    by_group = [groups.strategy_named(*group) for group in given.get("groups", {}).items()]
    return BEST_RESPONSE in (*map(usual_name, names), *by_group)


def _require_half_life(function: str, given: Mapping[str, Any]) -> None:
    """Check --half-life, which does for time what --beta does for rounds."""
    best_responds = _best_responds(given)
    timed = "trace" in given or "app" in given or function == "compose"
    if "half_life" not in given:
        if best_responds and timed:
            raise BadInput(
                f"in a trace, an app or a Compose project, {BEST_RESPONSE} peers need -r and "
                "--half-life, as in -r 5 --half-life 90d. "
                "--beta discounts only rounds of random matching"
            )
    elif not (timed or options.conditions(given).unequal_demand):
        raise BadInput("--half-life is for --trace or --app. Rounds are discounted by --beta")
    elif not timed and has_unit(given["half_life"]):
        raise BadInput("in drawn demand --half-life counts rounds, so it takes no unit")
    elif "trace" not in given and not best_responds:
        raise BadInput(
            f"without a trace, --half-life is for {BEST_RESPONSE} peers: "
            f"add them, as in --mix {BEST_RESPONSE}=100%, or leave it out"
        )


def read_stakes(ratio: Any, half_life: object) -> Stakes:
    if ratio is None:
        raise BadInput("--half-life discounts a service's benefit, so it needs -r too, as in: -r 5")
    low, high = options.span("ratio", ratio)
    if not (1 < low < math.inf and 1 < high < math.inf):
        raise BadInput(f"the ratio of benefit to cost must be a finite number above 1, not {ratio}")
    if low != high:
        raise BadInput("with --half-life the ratio is one number. --margin allows for doubt in it")
    return Stakes(low, read_half_life(half_life))


def checked_trace(given: Mapping[str, Any]) -> Trace:
    """The trace that the keywords name, if it allows their tries and their half-life."""
    how = given.get("columns"), given.get("encoding"), given.get("skip_bad_rows")
    trace = read_trace(given["trace"], *how, weighs_times="half_life" in given)
    if given.get("tries", 1) != 1 and ANYONE not in trace.servers:
        remedy = "Leave out --tries"
        if (trace.clients != trace.clients[0]).any():  # a lone client would have nobody to ask
            remedy += f", or ignore the servers with {trace.without_servers}"
        raise BadInput(
            f"--tries is for requests to any provider, but each row of {trace.file} names its "
            f"server. {remedy}"
        )
    if "half_life" in given:
        replay.require_times(trace, given["half_life"])
    return trace


def _app(given: dict[str, Any]) -> App:
    app, seconds = given["app"], read_seconds(given.setdefault("seconds", option_table.APP_SECONDS))
    if isinstance(app, str | os.PathLike):
        return App((path := check(app)).name, path, seconds)
    check_function(app)
    name = getattr(inspect.unwrap(getattr(app, "func", app)), "__name__", type(app).__name__)
    return App(name, pack(f"the app {name}", app, seeded=True), seconds)


def _scenario(
    given: Mapping[str, Any],
    workload: Trace | App | None,
    mix: str | None,
    functions: Mapping[str, bytes],
    in_seconds: bool,
) -> Scenario:
    if isinstance(workload, Trace):
        peers, names = len(workload.names), workload.names
    else:
        peers, roster = options.members(
            given.get("peers"), given.get("roster"), given.get("encoding"), labels=True
        )
        names = tuple(member.name for member in roster.members) if roster else ()
    drawn = Lines.from_options(given)
    stakes = read_stakes(given.get("ratio"), given["half_life"]) if "half_life" in given else None
    terms = _terms(peers, given, workload, stakes)
    in_rounds = not in_seconds and workload is None
    if in_rounds and terms.conditions.unequal_demand and _best_responds(given) and not stakes:
        stakes = Stakes.of(terms.environment) if terms.environment else None
    functions = dict(functions)
    traits = _traits(given.get("groups", {}), functions, drawn, in_seconds)
    amounts = spell_mix({name: own["peers"] for name, own in given.get("groups", {}).items()})[0]
    sizes = ",".join(text for text in (amounts, mix) if text is not None)
    flag = "--mix" if not traits else "--group" if mix is None else "--group with --mix"
    return Scenario(
        peers,
        terms.tokens,
        terms.threshold,
        given.get("rounds", 1),
        given["seed"],
        options.number("rho", given.get("rho", options.RHO)),
        terms.environment,
        parse_mix(sizes, peers, {*functions, *traits}, flag) if traits or mix is not None else (),
        str(given["start"]),
        functions,
        names,
        **asdict(terms.conditions),
        given_demand=terms.conditions.unequal_demand and not in_rounds,
        witnesses=given.get("witnesses", 0),
        lines=drawn,
        stakes=stakes,
        traits=traits,
        settings=given.get("settings", {}),
        bytes_per_token=parse_size(str(given.get("bytes_per_token", limits.BYTES_PER_TOKEN))),
    )


def _traits(
    given: Mapping[str, Mapping[str, Any]],
    functions: dict[str, bytes],
    lines: Lines,
    in_seconds: bool,
) -> dict[str, Traits]:
    """Each group's values. A strategy that is a function is added to `functions`."""
    traits = {}
    for name, values in given.items():
        if callable(strategy := groups.strategy_named(name, values)):
            functions |= (packed := spell_mix({**dict.fromkeys(functions, 0), strategy: 0})[1])
            (strategy,) = packed
        traits[name] = groups.read_traits(name, values, strategy, lines, in_seconds)
    return traits


def _require_settings(scenario: Scenario, app: App | None, main: Any) -> None:
    source = app.source if app and isinstance(app.source, Path) else main
    require_taken(source, scenario.settings)
    for name, own in scenario.traits.items():
        keys = f"A group's own keys are {', '.join(groups.KEYS)}"
        if own.settings and not app:
            key = next(iter(own.settings))
            raise BadInput(
                f"in the group {name}, {key[:40]!r} would be a setting, but there is no --app. "
                f"{keys}, and each group takes a --group of its own"
            )
        try:
            require_taken(source, own.settings)
        except BadInput as error:
            raise BadInput(f"in the group {name}, {error}. {keys}") from None


def _warn_of_absences(scenario: Scenario, length: float | None, function: str) -> None:
    if warning := scenario.witness_warning:
        options.warn(warning)
    for name in scenario.groups if length and function != "compose" else ():
        if (arrive := scenario.traits_of(name).arrive) and length and arrive[0] >= length:
            options.warn(f"the run ends before the group {name} arrives.")


def _terms(
    peers: int, given: Mapping[str, Any], workload: Trace | App | None, stakes: Stakes | None
) -> Terms:
    """The protocol to run, as named or designed.

    With --beta it is designed for random matching, and with a half-life alone from the trace.
    """
    if stakes is None or "beta" in given or (not workload and options.conditions(given).departures):
        return options.protocol(peers, given)
    if "supply" in given or "threshold" in given:
        return options.protocol(peers, {**given, "ratio": None})
    if not isinstance(workload, Trace):
        raise BadInput(
            "there is no log to design from. Name a protocol, as in --supply 3 --threshold 5, "
            "or give --beta to have one designed for random matching"
        )
    margin = read_margin({**given, "rho": None})  # here rho only paces --uptime
    conditions = options.conditions(given)
    search = design.SupplySearch(workload, stakes, margin, conditions.tries)
    supply, threshold = search.protocol()
    return Terms(search.tokens(supply), threshold, None, [], conditions)


def _require_strategies(scenario: Scenario, workload: Trace | App | None, place: Place) -> None:
    if scenario.playing(BEST_RESPONSE) and not scenario.stakes and place != "arrays":
        raise BadInput(
            f"in rounds, {BEST_RESPONSE} peers exist only on arrays: use `scripnet simulate` "
            "with no lines. Real nodes best-respond with --trace or --app"
        )
    if isinstance(workload, App) and scenario.playing("hoarder"):
        raise BadInput(
            "a hoarder never asks, but an app decides that itself: in --mix, use altruist"
        )


def _repeat(
    function: str, given: Mapping[str, Any], workload: Trace | App | None, own: Sequence[str]
) -> str:
    """The command line that repeats a run.

    If the run uses a function or a trace in memory, which no command line can name, the result is a
    Python call instead.
    """
    given = {
        option.name: given[option.name]
        for option in option_table.named(*given)
        if option.scope is not Scope.REPORT and not option.secret and given[option.name] is not None
    }
    objects: dict[str, str] = {}  # by keyword, as the call writes them
    if isinstance(workload, Trace):
        given["trace"] = workload.file
        if workload.in_memory:
            objects["trace"] = workload.file
    elif workload and isinstance(workload.source, bytes):
        objects["app"] = workload.name
    if own:
        parts = (part.split("=") for part in str(given["mix"]).split(","))
        pairs = (f"{name if name in own else repr(name)}: {amount!r}" for name, amount in parts)
        objects["mix"] = f"{{{', '.join(pairs)}}}"
    if not groups.can_be_typed(given.get("groups", {})):
        objects["groups"] = _spell_object(given["groups"])
    if objects:
        plain = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in given.items()}
        spelled = (f"{name}={objects.get(name) or repr(value)}" for name, value in plain.items())
        return f"scripnet.lab.{function}({', '.join(spelled)})"
    words = ["scripnet", "lab" if function == "run" else function]
    for name, value in given.items():
        words += OPTIONS[name].words(value)
    return shlex.join(words)


def _spell_object(value: Any) -> str:
    """A value as Python, with each function in it by its name."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key!r}: {_spell_object(it)}' for key, it in value.items())}}}"
    return next(iter(spell_mix({value: 0})[1])) if callable(value) else repr(value)
