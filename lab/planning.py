"""From the keywords of `simulate` and `run` to an experiment, with every fault found before it."""

import os
import shlex
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scripnet.designer import options
from scripnet.designer.options import ProtocolOptions
from scripnet.lab.measuring.audit import Audit
from scripnet.lab.measuring.measure import Measurement
from scripnet.lab.measuring.requests import RequestLog
from scripnet.lab.measuring.result import AppRun, Run
from scripnet.lab.reporting import folder
from scripnet.lab.results import Result, saving
from scripnet.lab.scenario.matching import Scenario
from scripnet.lab.scenario.mix import GivenMix, parse_mix, spell_mix
from scripnet.lab.traces.keywords import given_trace, require_no_learners
from scripnet.lab.traces.reading import Trace
from scripnet.protocol.errors import BadInput


class Options(ProtocolOptions, total=False):
    """Each is named as the commands' option, which `cli.experiment.run_options` declares."""

    peers: int | None
    rounds: int
    seed: int
    mix: GivenMix | None
    start: str
    roster: str | os.PathLike[str] | None
    encoding: str | None
    out: str | os.PathLike[str] | None
    force: bool
    requests: bool
    trace: str | os.PathLike[str] | None
    columns: str | Sequence[str] | None


_DEFAULTS = {"rounds": 200, "seed": 1, "rho": options.RHO, "start": "steady"}
_TRACE_DEFAULTS = {"seed": 1, "rho": options.RHO, "start": "even"}
_COMMANDS = {"simulate": "simulate", "run": "lab"}
_NOT_REPEATED = ("out", "force", "requests")  # these do not change the result


class Experiment(NamedTuple):
    scenario: Scenario
    command: str
    out: Path | None
    force: bool
    log: RequestLog | None
    trace: Trace | None = None

    def conclude(
        self, measurement: Measurement, audit: Audit | None = None, app: AppRun | None = None
    ) -> Result:
        run = Run(measurement, self.command, self.scenario.names or None, audit, self.log, app)
        result = Result(run)
        if self.out:
            with saving(result):
                result.report = folder.write(self.out, run, self.force)
        return result


def plan(function: str, keywords: Mapping[str, Any], **own: Any) -> Experiment:
    """`own` is what else decides the result of `function`, for the command that repeats it."""
    given = options.keywords(function, keywords, Options.__annotations__)
    defaults = _TRACE_DEFAULTS if "trace" in given else _DEFAULTS
    given |= {name: value for name, value in defaults.items() if name not in given}
    out = Path(given["out"]) if "out" in given else None
    force, requests = bool(given.get("force")), bool(given.get("requests"))
    if out:
        folder.require_room(out, force, requests, logs=bool(own.get("app")))
    elif force:
        raise BadInput("--force replaces a report: give --out too")
    if isinstance(given.get("columns"), list | tuple):
        given["columns"] = ",".join(given["columns"])
    if trace := given_trace(given | own):
        peers, names = len(trace.names), trace.names
    else:
        peers, roster = options.members(
            given.get("peers"), given.get("roster"), given.get("encoding"), labels=True
        )
        names = tuple(member.name for member in roster.members) if roster else ()
    terms = options.protocol(peers, given)
    mix, functions = spell_mix(given.get("mix"))
    scenario = Scenario(
        peers,
        terms.tokens,
        terms.threshold,
        given.get("rounds", 1),
        given["seed"],
        options.number("rho", given["rho"]),
        terms.environment,
        () if mix is None else parse_mix(mix, peers, functions),
        str(given["start"]),
        functions,
        names,
        terms.spread,
        terms.tries,
        **{name: own[name] for name in ("witnesses", "uptime") if own.get(name) is not None},
    )
    if trace:
        require_no_learners(scenario.groups)
    repeated = {
        name: value
        for name, value in (given | {"mix": mix} | own).items()
        if name not in _NOT_REPEATED and value is not None and value is not False
    }
    if own.get("app"):  # it runs for a time instead
        del repeated["rounds"]
    command = _call(function, repeated, functions) if functions else _command(function, repeated)
    return Experiment(scenario, command, out, force, RequestLog() if requests else None, trace)


def _command(function: str, given: Mapping[str, object]) -> str:
    words = ["scripnet", _COMMANDS[function]]
    for name, value in given.items():
        text = "..".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        words += [f"--{name.replace('_', '-')}", *([] if value is True else [text])]
    return shlex.join(words)


def _call(function: str, given: Mapping[str, object], own: Container[str]) -> str:
    """No command can name a function of the user's, so such a run is repeated from Python."""
    spelled = {k: repr(os.fspath(v) if isinstance(v, os.PathLike) else v) for k, v in given.items()}
    parts = (part.split("=") for part in str(given["mix"]).split(","))
    pairs = (f"{name if name in own else repr(name)}: {amount!r}" for name, amount in parts)
    spelled["mix"] = f"{{{', '.join(pairs)}}}"
    return f"scripnet.lab.{function}({', '.join(f'{k}={v}' for k, v in spelled.items())})"
