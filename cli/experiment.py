"""What `lab` and `simulate` share: their options, the checks before a run and the output after."""

from __future__ import annotations

import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from scripnet.cli import options, rosters
from scripnet.cli.audit import show_audit
from scripnet.cli.measurement import show
from scripnet.cli.output import emit, note, say
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.lab.measuring.audit import Audit
    from scripnet.lab.measuring.measure import Measurement
    from scripnet.lab.scenario.matching import Scenario


class Starts(StrEnum):
    steady = "steady"
    even = "even"
    lopsided = "lopsided"


Roster = Annotated[
    Path | None,
    typer.Option("--roster", metavar="FILE", help="A CSV whose name column labels the peers."),
]
Mix = Annotated[
    list[str] | None,
    typer.Option(
        "--mix",
        metavar="STRATEGY=N,...",
        help="Peers that do not comply, as in free-rider=2,altruist=10%. Also hoarder, "
        "threshold-K and, in the simulator, best-response.",
    ),
]
Start = Annotated[
    Starts,
    typer.Option(
        "--start",
        metavar="START",
        help="How tokens begin: steady (the steady state), even, or lopsided (held by as few "
        "peers as the ceiling allows).",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Write JSON, CSV and an HTML report to this folder."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier report in --out.")]

# These do not change the result, and a broker's URL may hold a password.
_NOT_REPEATED = ("out", "force", "json", "broker")


class Experiment(NamedTuple):
    scenario: Scenario
    names: list[str] | None
    command: str
    out: Path | None
    force: bool
    json: bool

    def conclude(self, measurement: Measurement, audit: Audit | None = None) -> None:
        from scripnet.cli import reports
        from scripnet.lab.measuring.result import Run

        run = Run(measurement, self.command, self.names, audit)
        try:
            page = self.out and reports.write(self.out, run, self.force)
        finally:  # a full disk must not cost the result of a long run
            if self.json:
                emit(run.to_json())
            else:
                show(measurement)
                if audit:
                    say()
                    show_audit(audit)
        if page:
            note(f"The report is in {page}")


def prepare(context: typer.Context) -> Experiment:
    """From the command's options. Whatever is wrong with them is found here, before the run."""
    from scripnet.cli.reports import require_room
    from scripnet.lab.scenario.matching import Scenario
    from scripnet.lab.scenario.mix import parse_mix

    given = context.params
    out = None if given["out"] is None else Path(given["out"])
    if out:
        require_room(out, given["force"])
    elif given["force"]:
        raise BadInput("--force replaces a report: give --out too")
    roster = rosters.read(given["roster"], given["encoding"], given["peers"], labels=True)
    peers = rosters.size(roster, given["peers"])
    names = [member.name for member in roster.members] if roster else None
    chosen = options.protocol(
        peers,
        method=given["method"] and options.Methods(given["method"]),
        **{k: given[k] for k in ("ratio", "beta", "rho", "margin", "supply", "threshold")},
    )
    scenario = Scenario(
        peers,
        chosen.tokens,
        chosen.threshold,
        given["rounds"],
        given["seed"],
        given["rho"],
        chosen.environment,
        parse_mix(",".join(given["mix"]), peers) if given["mix"] else (),
        str(given["start"]),
    )
    return Experiment(scenario, names, _command(context), out, given["force"], given["json"])


def _command(context: typer.Context) -> str:
    words = ["scripnet", str(context.info_name)]
    for option in context.command.params:
        value = context.params[str(option.name)]
        if option.name in _NOT_REPEATED or value is None or value is False:
            continue
        for each in value if isinstance(value, list | tuple) else [value]:
            words += [option.opts[0]] if each is True else [option.opts[0], str(each)]
    return shlex.join(words)
