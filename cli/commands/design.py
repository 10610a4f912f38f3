"""`scripnet design` and `scripnet check`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands import lab
from scripnet.cli.terminal import Json, emit, interruptible, note, progress, say, warn
from scripnet.cli.text.design import (
    show_check,
    show_design,
    show_outlooks,
    show_spread,
    show_trace_design,
)
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer import Environment, Ranges, SpreadPlan
    from scripnet.designer.search.optimal import Method
    from scripnet.lab import TracePlan


# The progress bar's total. It is a guess, since the search for a supply cannot know beforehand how
# many replays of the trace it will need.
_USUAL_REPLAYS = 60


def refuse_without_trace(**given: object) -> None:
    for name, value in given.items():
        if value not in (None, False):
            flag = name.replace("_", "-")
            raise BadInput(f"--{flag} is for a design from a log: give --trace too")


def designed(protocol: dict[str, Any], **keywords: Any) -> TracePlan:
    """Design from a trace, with a progress bar.

    `protocol` holds the values of `options.protocol_options`, and `keywords` are passed on to
    `design_from_trace`.
    """
    from scripnet.designer.options import RHO
    from scripnet.lab import design_from_trace
    from scripnet.lab.traces.design import read_margin

    given = {name: value for name, value in protocol.items() if value is not None}
    given = {k: v for k, v in given.items() if (k, v) not in (("rho", RHO), ("fallback", False))}
    for name in ("supply", "threshold"):
        if name in given:
            raise BadInput(f"a design from a trace chooses the {name}: leave out --{name}")
    if keywords["half_life"] is None:
        raise BadInput(
            "a design from a trace needs the delay that halves a gain, in place of --beta. "
            "Give it as in: -r 5 --half-life 90d"
        )
    keywords |= {"ratio": given.get("ratio"), "tries": given.get("tries")}
    margin = read_margin(given)
    with options.warnings_shown(), interruptible(), progress("Replays") as advance:
        return design_from_trace(
            margin=margin,
            progress=lambda done: advance(done, max(done + 1, _USUAL_REPLAYS)),
            **keywords,
        )


def design(
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    method: options.Method = None,
    margin: options.Margin = None,
    peers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Find a whole number of tokens for this many peers."),
    ] = None,
    spread: options.Spread = None,
    tries: options.Tries = None,
    trace: options.Trace = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    encoding: options.Encoding = None,
    half_life: options.HalfLife = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With --trace: draw both curves in a .png, .svg or .pdf."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file of --plot.")] = False,
    json: Json = False,
) -> None:
    """Find the best token supply and serving threshold.

    Needs -r and --beta, as in: scripnet design -r 5 --beta 0.95 --spread 0.1

    Either may be a range, as in: scripnet design -r 4..6 --beta 0.94..0.96

    Or design from a community's log, as in: scripnet design --trace log.csv -r 5 --half-life 90d
    """
    of_log: dict[str, Any] = {"columns": columns, "encoding": encoding, "half_life": half_life}
    of_log |= {"skip_bad_rows": skip_bad_rows, "plot": plot, "force": force}
    if trace:
        if peers is not None:
            raise BadInput("a trace says who the members are: leave out --peers or --trace")
        protocol = {"ratio": ratio, "beta": beta, "rho": rho, "method": method, "margin": margin}
        protocol |= {"spread": spread, "tries": tries}
        _design_from_trace(protocol, json, trace=trace, **of_log)
        return
    refuse_without_trace(**of_log)
    from scripnet.designer.options import spread_and_tries
    from scripnet.designer.search.advice import advise, warning_for_spread
    from scripnet.designer.search.plans import spread_design

    community = options.community(ratio, beta, rho)
    spread, tries = spread_and_tries({"spread": spread, "tries": tries})
    how: Method = (method or options.Methods.optimal).value
    if spread:
        _report_spread(spread_design(community, how, margin, peers, spread, tries), True, json)
        return
    advice = advise(community, how, margin, peers, tries)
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


def check(
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    spread: options.Spread = None,
    tries: options.Tries = None,
    json: Json = False,
) -> None:
    """Say whether selfish peers would follow a protocol.

    Needs -r, --beta and --supply. With no --threshold, lists every equilibrium of that supply.
    With --spread, says where peers settle when each keeps its own best threshold.
    Exits 0 whichever the verdict.
    """
    from scripnet.designer import check
    from scripnet.designer.options import spread_and_tries
    from scripnet.designer.search.advice import assess
    from scripnet.designer.search.plans import spread_check

    community = options.community(ratio, beta, rho)
    if supply is None:
        raise BadInput(
            "name the protocol to check, as in: --supply 3 --threshold 5. "
            "A supply alone gives all its equilibria"
        )
    spread, tries = spread_and_tries({"spread": spread, "tries": tries})
    if spread:
        _report_spread(spread_check(community, supply, threshold, spread, tries), False, json)
        return
    if threshold is None:
        _check_supply(community, supply, tries, json)
        return
    advice = assess(check(community, supply, threshold, tries=tries))
    if json:
        emit(advice.to_json())
    else:
        show_check(advice)


def _design_from_trace(protocol: dict[str, Any], json: bool, **keywords: Any) -> None:
    from scripnet.lab.traces.design import CAVEAT

    def show(plan: TracePlan, json: bool) -> None:
        if json:
            emit(plan.to_json())
            note(CAVEAT)
        else:
            show_trace_design(plan)

    with lab.shown_if_unsaved(show, json):
        plan = designed(protocol, **keywords)
    show(plan, json)
    if keywords["plot"]:
        note(f"Wrote {keywords['plot']}")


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
