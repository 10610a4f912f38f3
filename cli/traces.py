"""`--trace`: its options, and a replay in words and tables."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli.telling.measurement import show_endings
from scripnet.cli.telling.output import count, say, table

if TYPE_CHECKING:
    from scripnet.lab.traces.result import Replayed

Trace = Annotated[
    Path | None,
    typer.Option(
        "--trace", metavar="FILE", help="Replay who asked whom from this file: CSV, text or gzip."
    ),
]
Columns = Annotated[
    str | None,
    typer.Option(
        "--columns",
        metavar="NAMES",
        help="The trace's columns in order, as in server,client,time, with - for one to skip. "
        "Or their headings, as in client=Pupil,server=Tutor.",
    ),
]
_NAMED = 5


def trace_options(context: typer.Context, trace: Trace = None, columns: Columns = None) -> None:
    """For `options.takes`. What arrives goes through `keywords`."""


def keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Random matching's defaults are not a trace's, so with one only what was typed counts."""
    context = given["context"]
    unused = ("rounds", "start") if given["trace"] else ()
    untyped = [name for name in unused if context.get_parameter_source(name).name == "DEFAULT"]
    return {name: value for name, value in given.items() if name not in ("context", *untyped)}


def show(run: Replayed) -> None:
    from scripnet.lab.reporting.wording import endings
    from scripnet.lab.traces import wording

    scenario = run.scenario
    say(
        f"{count(scenario.peers, 'peer')}, {count(scenario.tokens, 'token')}, "
        f"threshold {scenario.threshold}; {count(run.matches, 'request')}, seed {scenario.seed}."
    )
    say(wording.verdict(run))
    say("\nEfficiency: the share of requests that ended in trade")
    table(wording.figures(run).items())
    for remark in wording.notes(run):
        say(remark)
    say(f"\nHow {count(run.matches, 'request')} ended")
    show_endings(endings(run))
    tables = {"How unequal the peers are": wording.inequality(run), **wording.stuck(run)}
    for title, (headings, rows) in tables.items():
        say(f"\n{title}")
        table([headings, *rows[:_NAMED]])
    if scenario.mix:
        say("\nBy strategy: the mean for a peer")
        means = (
            (g.strategy, f"{g.peers:,}", f"{g.bought.mean:,.1f}", f"{g.served.mean:,.1f}")
            for g in run.groups
        )
        table([("strategy", "peers", "bought", "served"), *means])


def show_best(trace: dict[str, Any]) -> None:
    """Below a sweep's table."""
    say("\n`simulated` is the replay. The other shares are the model's, for equal peers.")
    if best := trace["best"]:
        say(
            f"Of these, supply {best['supply']:.6g} with threshold {best['threshold']} serves "
            f"the trace best: {best['efficiency']:.1%}."
        )
    say(
        "This assumes compliance: peers serve up to the threshold whether or not it pays them. "
        "`scripnet check` says whether equal peers would."
    )
