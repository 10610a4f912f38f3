"""`scripnet design` and `scripnet check`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands import lab
from scripnet.cli.commands.sweep import Dask, running
from scripnet.cli.terminal import Json, emit, interruptible, note, progress, say, warn
from scripnet.cli.text.curve import doubts, show_app_design, show_trace_design
from scripnet.cli.text.design import show_check, show_design, show_outlooks, show_spread
from scripnet.lab.option_table import OPTIONS, Option, Scope, named, within
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer import Environment, Ranges, SpreadPlan
    from scripnet.designer.search.optimal import Method
    from scripnet.lab import AppPlan, TracePlan
    from scripnet.protocol.documents import Design


# The progress bar's total. It is a guess, since the search for a supply cannot know beforehand how
# many replays of the trace it will need.
_USUAL_REPLAYS = 60


# What a design from a log needs to know of it, beside the file.
LOG_OPTIONS = named("columns", "skip_bad_rows", "half_life")
# What only a design for an app takes: the setting of its runs, and where they are kept.
_APP_OPTIONS = (
    *within(Scope.NODES),
    *named("groups", "mix", "roster", "seed"),
    replace(OPTIONS["app"], help="Design for this Python file, which has `async def main(node)`."),
    replace(OPTIONS["start"], default="even"),
    replace(OPTIONS["out"], help="With --app: save each run here, and resume from those saved."),
)


def pop_options(given: dict[str, Any], rows: Iterable[Option]) -> dict[str, Any]:
    return {row.name: given.pop(row.name) for row in rows if row.name in given}


def refuse_without_trace(**given: object) -> None:
    for name, value in given.items():
        if value not in (None, False):
            flag = name.replace("_", "-")
            raise BadInput(f"--{flag} is for a design from a log: give --trace too")


def designed(protocol: dict[str, Any], **keywords: Any) -> TracePlan:
    """Design from a trace, with a progress bar.

    `protocol` holds the options about the protocol that were typed, and `keywords` are passed on to
    `design_from_trace`.
    """
    from scripnet.designer.options import RHO
    from scripnet.lab import design_from_trace
    from scripnet.lab.supplies import LOG, read_margin, require_open

    given = {name: value for name, value in protocol.items() if (name, value) != ("rho", RHO)}
    require_open(given | keywords, LOG)
    keywords |= {"ratio": given.get("ratio"), "tries": given.get("tries")}
    margin = read_margin(given)
    with options.warnings_shown(), interruptible(), progress("Replays") as advance:
        return design_from_trace(
            margin=margin,
            progress=lambda done: advance(done, max(done + 1, _USUAL_REPLAYS)),
            **keywords,
        )


def numbers_of(plan: TracePlan) -> Design:
    """What the designer's folder keeps of a design from a log."""
    from scripnet.protocol.documents import Design

    ratio = plan.ratio, plan.ratio
    return Design(ratio, half_life=plan.half_life, cliff=plan.cliff)


@options.takes(
    within(Scope.PROTOCOL, without=("supply", "threshold", "fallback")),
    named("trace", "encoding"),
    LOG_OPTIONS,
    _APP_OPTIONS,
)
def design(
    peers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Find a whole number of tokens for this many peers."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With --trace or --app: draw both curves in a .png, .svg or .pdf."
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        typer.Option(
            "--seeds",
            metavar="SEEDS",
            help="With --app: choose on so many seeds, and measure on as many more. By default 3.",
        ),
    ] = None,
    dask: Dask = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
    json: Json = False,
    **given: Any,
) -> None:
    """Find the best token supply and serving threshold.

    Needs -r and --beta, as in: scripnet design -r 5 --beta 0.95 --spread 0.1

    Either may be a range, as in: scripnet design -r 4..6 --beta 0.94..0.96

    Or design from a community's log, as in: scripnet design --trace log.csv -r 5 --half-life 90d

    Or for your own program, as in:
    scripnet design --app swarm.py -r 5 --half-life 2m --peers 20 --seconds 20m
    """
    given |= {name: it for name, it in (("seeds", seeds), ("dask", dask)) if it is not None}
    if "app" in given:
        _design_for_app(json, peers=peers, plot=plot, force=force, **given)
        return
    flags = {row.name: row.flag for row in _APP_OPTIONS} | {"seeds": "--seeds", "dask": "--dask"}
    if idle := [flag for name, flag in flags.items() if name in given]:
        remedy = "leave it out" if "trace" in given else "give --app too"
        raise BadInput(f"{idle[0]} is for a design for an app: {remedy}")
    of_log = pop_options(given, [*LOG_OPTIONS, OPTIONS["encoding"]])
    of_log |= {"plot": plot, "force": force}
    if trace := given.pop("trace", None):
        if peers is not None:
            raise BadInput("a trace says who the members are: leave out --peers or --trace")
        _design_from_trace(given, json, trace=trace, **of_log)
        return
    for name in ("half_life", "plot", "force"):
        if of_log.get(name):
            raise BadInput(
                f"--{name.replace('_', '-')} is for a design from a log or for an app: "
                "give --trace too, or --app"
            )
    refuse_without_trace(**of_log)
    from scripnet.designer.options import conditions
    from scripnet.designer.search.advice import advise, warning_for_spread
    from scripnet.designer.search.plans import spread_design

    community, beyond = _community(given), conditions(given)
    how: Method = given["method"].value if "method" in given else "optimal"
    margin = given.get("margin")
    if beyond.departures:
        _report_spread(spread_design(community, how, margin, peers, beyond), True, json)
        return
    advice = advise(community, how, margin, peers, beyond.tries)
    if json:
        emit(advice.to_json())
    else:
        show_design(advice, margin, peers)
    hedged = advice.fallback if not advice.plan.equilibrium else None
    text, much_less = warning_for_spread(advice.plan, hedged.worst_efficiency if hedged else None)
    if json:
        (warn if much_less else note)(text)
    else:
        say(f"Warning: {text}" if much_less else text)


@options.takes(within(Scope.PROTOCOL, without=("method", "margin", "fallback")))
def check(json: Json = False, **given: Any) -> None:
    """Say whether selfish peers would follow a protocol.

    Needs -r, --beta and --supply. With no --threshold, lists every equilibrium of that supply.
    With --spread or the like, says where peers settle when each keeps its own best threshold.
    Exits 0 whichever the verdict.
    """
    from scripnet.designer import check
    from scripnet.designer.options import conditions
    from scripnet.designer.search.advice import assess
    from scripnet.designer.search.plans import spread_check

    community, supply, threshold = _community(given), given.get("supply"), given.get("threshold")
    if supply is None:
        raise BadInput(
            "name the protocol to check, as in: --supply 3 --threshold 5. "
            "A supply alone gives all its equilibria"
        )
    beyond = conditions(given)
    if beyond.departures:
        _report_spread(spread_check(community, supply, threshold, beyond), False, json)
        return
    if threshold is None:
        _check_supply(community, supply, beyond.tries, json)
        return
    advice = assess(check(community, supply, threshold, tries=beyond.tries))
    if json:
        emit(advice.to_json())
    else:
        show_check(advice)


def _community(given: dict[str, Any]) -> Environment | Ranges:
    from scripnet.designer.options import RHO, community

    return community(given.get("ratio"), given.get("beta"), given.get("rho", RHO))


def _design_from_trace(protocol: dict[str, Any], json: bool, **keywords: Any) -> None:
    from scripnet.lab.supplies import LOG

    def show(plan: TracePlan, json: bool) -> None:
        if json:
            emit(plan.to_json())
            note(LOG.caveat)
        else:
            show_trace_design(plan)

    with lab.shown_if_unsaved(show, json):
        plan = designed(protocol, **keywords)
    show(plan, json)
    if keywords["plot"]:
        note(f"Wrote {keywords['plot']}")


def _design_for_app(json: bool, dask: str | None = None, **given: Any) -> None:
    from scripnet.lab import design_for_app

    def show(plan: AppPlan, json: bool) -> None:
        if not json:
            show_app_design(plan)
            return
        emit(plan.to_json())
        for doubt in doubts(plan):
            warn(doubt)

    stakes = {name: given.pop(name, None) for name in ("ratio", "half_life")}
    with (
        lab.shown_if_unsaved(show, json),
        options.warnings_shown(),
        interruptible(),
        running(dask) as how,
    ):
        plan = design_for_app(**stakes, **how, **given)
    show(plan, json)
    for path in filter(None, (given.get("out"), given["plot"])):
        note(f"Wrote {path}")


def _report_spread(plan: SpreadPlan, designed: bool, json: bool) -> None:
    from scripnet.designer.search.advice import SpreadAdvice

    advice = SpreadAdvice.of(plan)
    if json:
        emit(advice.to_json())
    else:
        show_spread(advice, designed)


def _check_supply(community: Environment | Ranges, supply: float, tries: int, json: bool) -> None:
    from scripnet.designer import Environment
    from scripnet.designer.search.advice import Outlook

    if isinstance(community, Environment):
        places = [community]
    else:
        places = [community.low, community.middle, community.high]
    outlooks = [Outlook.of(place, supply, tries) for place in places]
    if json:
        reports = [outlook.to_json() for outlook in outlooks]
        if len(reports) == 1:
            emit(reports[0])
        else:
            emit(dict(zip(("low", "middle", "high"), reports, strict=True)))
    else:
        show_outlooks(outlooks)
