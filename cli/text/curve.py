"""A design that was found by trying supplies on a trace or an app, in words and tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from scripnet.cli.terminal import count, say, table
from scripnet.cli.text.results import show_summary

if TYPE_CHECKING:
    from scripnet.lab import AppPlan, TracePlan


_BAR = 20  # characters, for the largest share


def show_trace_design(plan: TracePlan) -> None:
    from scripnet.lab.supplies import LOG

    _protocol(plan)
    say(
        f"If each looks after itself, {plan.efficiency:.1%} of requests get served. "
        f"If all obey, {plan.obedient:.1%} do.\n"
    )
    _safety(plan)
    say(f"{LOG.caveat}\n")
    table(_chart(plan))
    say(f"\n{_halves(plan)}\n")
    trace = plan.trace
    say(f"The log's times run from {trace['span']['text']}.")
    if trace["bad_rows"]:
        say(f"Bad rows skipped: {trace['bad_rows']:,}.")
    say(f"The log has {count(trace['matches'], 'request')} among {count(plan.peers, 'peer')}:")
    table(_implied(plan))
    say(
        "Do not design from these figures in place of the log. Its members also come and go, and "
        "favour some others, which only a replay sees."
    )


def show_app_design(plan: AppPlan) -> None:
    from scripnet.lab.supplies import APP

    _protocol(plan)
    runs = f"{count(plan.peers, 'peer')} for {plan.seconds:,.10g} s"
    say(f"With {runs}, on {count(len(plan.fresh_seeds), 'seed')} that had no part in the choice:\n")
    selfish = plan.efficiency, plan.interval, plan.trades, plan.trades_interval
    obedient = plan.obedient, plan.obedient_interval, plan.obedient_trades
    table(
        [
            ("", "requests served (95% interval)", "trades"),
            ("if each looks after itself", *_served(*selfish)),
            ("if all obey", *_served(*obedient, plan.obedient_trades_interval)),
        ]
    )
    say()
    _safety(plan)
    for doubt in doubts(plan):
        say(f"Warning: {doubt}")
    if plan.waits:
        say("This app asks less when it is not served, so compare trades, and not shares.")
    say(f"{APP.caveat}\n" if plan.cliff else "")
    table(_chart(plan, plan.waits))
    say("The design's self-interested figure is the mean above. Each other one is a single run.\n")
    _diagnosis(plan)


def doubts(plan: AppPlan) -> Iterator[str]:
    """The reasons not to rely on a design for an app."""
    if plan.too_short:
        yield (
            "the run is too short to show a cliff, if there is one. Trade goes on with "
            f"{_tokens(plan.curve[-1]['supply'])} a peer, enough to pay for the average peer's "
            "whole run. Give more --seconds before you rely on this supply."
        )
    if plan.stalled_seeds:
        yield (
            f"self-interested trade stalled at {plan.stalled_seeds} of "
            f"{count(len(plan.fresh_seeds), 'fresh seed')}, so this supply may not sustain it."
        )


def _protocol(plan: TracePlan | AppPlan) -> None:
    say(f"Give out {_tokens(plan.supply)} a peer.")
    say(f"Tell peers to serve while holding {plan.threshold} or fewer.")


def _safety(plan: TracePlan | AppPlan) -> None:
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


def _served(
    share: float, interval: Sequence[float], trades: float, span: Sequence[float] | None
) -> tuple[str, str]:
    between = f" ({span[0]:,.0f} to {span[1]:,.0f})" if span else ""
    return f"{share:.1%} ({interval[0]:.1%} to {interval[1]:.1%})", f"{trades:,.0f}{between}"


def _diagnosis(plan: AppPlan) -> None:
    from scripnet.lab.measures.diagnosis import Bottleneck, Diagnosis
    from scripnet.lab.report.blocks import Summary
    from scripnet.lab.report.diagnosis import causes

    fields = dict(plan.diagnosis)
    for name in ("ran_dry", "sat_full"):
        fields[name] = [Bottleneck(**peer) for peer in fields[name]]
    found, lost = Diagnosis(**fields), plan.unserved
    # A run's report may advise another command, to find a supply. This design has found it.
    sections = [
        section._replace(blocks=[it for it in section.blocks if "`scripnet" not in str(it)])
        for section in causes(
            found, lost["no_token"], lost["refused"], plan.peers, "sat full or declined"
        )
    ]
    ended = ", ".join(f"{number:,} {name.replace('_', ' ')}" for name, number in lost.items())
    run = f"The diagnosis is of the design's self-interested run with seed {plan.fresh_seeds[0]}."
    show_summary(Summary("", run, f"Unserved: {ended}.", [], sections))


def _tokens(supply: float) -> str:
    return f"{supply:g} token{'s' if supply != 1 else ''}"


def _chart(plan: TracePlan | AppPlan, by_trades: bool = False) -> Iterator[tuple[str, ...]]:
    from scripnet.lab.supplies import plotted

    curves, form = plotted(by_trades), "6,.0f" if by_trades else "6.1%"
    largest = max(point[curve] for point in plan.curve for curve in curves) or 1
    marks = {plan.supply: "design", plan.cliff: "cliff"}
    selfish = "self-interested trades" if by_trades else "self-interested"
    yield "tokens", selfish, "obedient, threshold 2 x tokens", ""
    for point in plan.curve:
        bars = (f"{point[c]:{form}} {'#' * round(_BAR * point[c] / largest)}" for c in curves)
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
    for name, what in (("activity", "asks"), ("popularity", "is asked")):
        if implied[name] is not None:
            said = f"is the standard deviation of the log of how often a peer {what}"
            yield name, f"{implied[name]:.2f}", said
