"""A design that was found by trying supplies on a trace, in words and tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from scripnet.cli.terminal import count, say, table

if TYPE_CHECKING:
    from scripnet.lab import TracePlan


_BAR = 20  # characters, for the largest share


def show_trace_design(plan: TracePlan) -> None:
    from scripnet.lab.traces.design import CAVEAT

    say(f"Give out {_tokens(plan.supply)} a peer.")
    say(f"Tell peers to serve while holding {plan.threshold} or fewer.")
    say(
        f"If each looks after itself, {plan.efficiency:.1%} of requests get served. "
        f"If all obey, {plan.obedient:.1%} do.\n"
    )
    cliff = ("cliff", "none", f"trade goes on with as many as {_tokens(plan.curve[-1]['supply'])}")
    if plan.cliff:
        cliff = ("cliff", f"{plan.cliff:g}", "with this many tokens a peer, trade all but stops")
    table(
        [
            ("margin", f"{100 * plan.margin:g}%", "the ratio may be this much lower"),
            ("worst", f"{plan.worst_efficiency:.1%}", "of requests get served at that ratio"),
            cliff,
        ]
    )
    say(f"{CAVEAT}\n")
    table(_chart(plan))
    say(f"\n{_halves(plan)}\n")
    trace = plan.trace
    say(f"The log's times run from {trace['span']['text']}.")
    if trace["bad_rows"]:
        say(f"Bad rows skipped: {trace['bad_rows']:,}.")
    say(f"The log has {count(trace['matches'], 'request')} among {count(plan.peers, 'peer')}:")
    table(_implied(plan))


def _tokens(supply: float) -> str:
    return f"{supply:g} token{'s' if supply != 1 else ''}"


def _chart(plan: TracePlan) -> Iterator[tuple[str, ...]]:
    curves = "self_interested", "obedient"
    largest = max(point[curve] for point in plan.curve for curve in curves)
    marks = {plan.supply: "design", plan.cliff: "cliff"}
    yield "tokens", "self-interested", "obedient, threshold 2 x tokens", ""
    for point in plan.curve:
        bars = (f"{point[c]:6.1%} {'#' * round(_BAR * point[c] / largest)}" for c in curves)
        yield f"{point['supply']:6g}", *bars, marks.get(point["supply"], "")


def _halves(plan: TracePlan) -> str:
    if not (halves := plan.halves):
        return "The log's first half allows no design, so none can be tried on the second."
    said = (
        f"The log's first half alone would choose {_tokens(halves['supply'])}. That serves "
        f"{halves['first']:.1%} there, and {halves['second']:.1%} of the second half"
    )
    if halves["second_supply"] is None:
        return f"{said}, which allows no design of its own."
    if halves["second_supply"] == halves["supply"]:
        return f"{said}, which would choose the same."
    own, share = halves["second_supply"], halves["second_best"]
    return f"{said}, whose own choice of {own:g} serves {share:.1%}."


def _implied(plan: TracePlan) -> Iterator[tuple[str, str, str]]:
    from scripnet.lab.traces.design import ROUNDS

    implied = plan.implied
    length = f"{implied['round']:g} of the log's units of time"
    length = ROUNDS.get(implied["round"], length) if implied["in_seconds"] else length
    yield "rho", f"{implied['rho']:.3g}", f"of peers ask in a round, if a round is {length}"
    beta = 1 - float(f"{1 - implied['beta']:.3g}")  # what matters is how far it is from 1
    yield "beta", f"{beta:.12g}", "is what the half-life leaves of a gain one round later"
    for side, what in (("asking", "come from"), ("serving", "go to")):
        unequal = plan.trace[side]
        said = f"of requests {what} the busiest tenth of peers (Gini {unequal['gini']:.2f})"
        yield side, f"{unequal['top_tenth']:.1%}", said
