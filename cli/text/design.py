"""What `design` and `check` found from the model, in words and tables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from scripnet.cli.terminal import count, say, table

if TYPE_CHECKING:
    from scripnet.designer import Environment, Hedge, Plan, Ranges, SpreadPlan
    from scripnet.designer.search.advice import Advice, Outlook, SpreadAdvice
    from scripnet.designer.search.cliffs import Cliffs


def show_design(advice: Advice, margin: float | None, peers: int | None) -> None:
    from scripnet.designer.search.hedge import beats
    from scripnet.designer.search.optimal import DEFAULT_MARGIN

    plan, fallback = advice.plan, advice.fallback
    if fallback and not (plan.equilibrium and plan.margin >= (margin or 0)):
        scope = "these ranges and margin" if margin else "these ranges"
        say(f"No protocol is an equilibrium throughout {scope}.")
        _describe_hedge(fallback, peers)
        say(f"In the middle of the ranges, they serve while holding {_rule(plan)}.")
        table([_cliff(advice.collapse_ratio, _lowest(plan))])
        _other_cliffs(advice.cliffs, plan)
        return
    _give_out(plan, _supply(plan))
    say(f"Tell peers to serve while holding {_rule(plan)}.")
    _describe(advice)
    if most := advice.without_margin:
        if plan.margin < DEFAULT_MARGIN:
            say(f"The usual margin of {DEFAULT_MARGIN:.0%} cannot be had here.")
        elif most.efficiency > plan.efficiency + 0.01:
            served = most.predicted or most.efficiency
            say(f"The margin has a price: --margin 0 would serve {served:.1%}.")
    if fallback and beats(fallback, plan.efficiency):
        say()
        say("One threshold for all of the ranges has a price.")
        _describe_hedge(fallback, peers)
        say("`issue`, `lab` and `simulate` take that supply with --fallback.")
    _other_cliffs(advice.cliffs, plan)


def show_spread(advice: SpreadAdvice, designed: bool) -> None:
    plan = advice.plan
    low, median, high = (str(k) if k >= 0 else "never serving" for k in plan.thresholds)
    if designed:
        _give_out(plan, f"{plan.supply:.4g}")
        say(f"Tell peers to serve while holding {_rule(plan)}.")
    else:
        say(f"The supply is {plan.supply:.10g} a peer.")
        say("No threshold enters these figures. Peers that keep a lower one serve less.")
    where = " in the middle of the ranges" if plan.ranges else ""
    around = f"around a median ratio of {plan.environment.ratio:.10g}"
    rows = [("spread", f"{plan.spread:g}", around)] if plan.spread else []
    if trades := plan.nu < 1:
        say(f"If each keeps its own best threshold{where}, {_served(plan)}.")
        most = "the same for" if low == high else f"from {low} to {high} for"
        rows.append(("threshold", median, f"for the median peer; {most} four peers in five"))
    else:
        say(f"If each keeps its own best threshold{where}, all trade stops. Try fewer tokens.")
    if plan.free_service:
        say(f"Of all requests, {plan.free_service:.1%} are served for free in any case.")
    if plan.margin:
        rows.append(("margin", f"{plan.margin * 100:.3g}%", "all ratios may be this much lower"))
    if plan.margin or plan.ranges:
        scope = "at the worse end of the ranges" if plan.ranges else "within that margin"
        rows.append(("worst", f"{plan.worst_efficiency:.1%}", f"of requests get served {scope}"))
    rows.append(_cliff(advice.collapse_ratio, _lowest(plan)))
    if trades and (plan.popularity or plan.activity):
        rows.append(("no token", f"{plan.mu:.1%}", "of requests come from a peer that cannot pay"))
        rows.append(("full", f"{plan.nu:.1%}", "of requests go to a peer at its own ceiling"))
    elif trades:
        rows.append(("no token", f"{plan.mu:.1%}", "of peers cannot pay"))
        rows.append(("full", f"{plan.nu:.1%}", "of peers are at their own ceilings, and refuse"))
    say()
    table(rows)
    _other_cliffs(advice.cliffs, plan)


def _other_cliffs(cliffs: Cliffs, plan: Plan | SpreadPlan | None = None) -> None:
    """Say how much unequal demand, free service and failure the supply bears."""
    from scripnet.designer.model.environment import DEPARTURES

    rows = []
    for name, cliff in cliffs.items():
        departure, now = DEPARTURES[name], getattr(plan, name, 0)
        most = f"over {departure.most:g}" if cliff is None else f"{cliff:.3f}"
        past = "past the cliff" if cliff is not None and now > cliff + 0.001 else ""
        if cliff != 0:  # or else there is no trade even without this one
            rows.append((departure.words, f"{now:g}", most, past))
    if rows:
        where = "At the low end of the ranges, each" if plan and plan.ranges else "Each"
        say(f"\n{where} of these, by itself, stops all paid trade above its cliff:")
        table([("", "taken as", "cliff", ""), *rows])


def _give_out(plan: Plan | SpreadPlan, supply: str) -> None:
    if plan.tokens and plan.peers:
        say(f"Give out {count(plan.tokens, 'token')} among {plan.peers:,} peers ({supply} a peer).")
    else:
        say(f"Give out {supply} token{'s' if plan.supply != 1 else ''} a peer.")


def _served(plan: Plan | SpreadPlan) -> str:
    served = "of requests get served" + (f" within {plan.tries} tries" if plan.tries > 1 else "")
    if plan.predicted is None:
        where = " in a very large network" if plan.peers else ""
        return f"{plan.efficiency:.1%} {served}{where}"
    return f"{plan.predicted:.1%} {served} ({plan.efficiency:.1%} in a very large network)"


def show_check(advice: Advice) -> None:
    plan = advice.plan
    say(f"The supply is {plan.supply:.10g} a peer, and peers serve while holding {_rule(plan)}.")
    _describe(advice)
    _other_cliffs(advice.cliffs, plan)


def show_outlooks(outlooks: Sequence[Outlook]) -> None:
    for outlook in outlooks:
        _describe_outlook(outlook)
        say()
    if any(each.share_above for outlook in outlooks for each in outlook.equilibria):
        say("A mixed equilibrium is a tipping point: if a few more peers go one way, all follow.")
    say("That nobody serves is an equilibrium at any supply.")


def _describe_outlook(outlook: Outlook) -> None:
    place = outlook.environment
    where = f"At ratio {place.ratio:.10g} and beta {place.beta:.10g}"
    has = "these equilibria with trade:" if outlook.equilibria else "no equilibrium with trade."
    say(f"{where}, a supply of {outlook.supply:.10g} has {has}")
    rows = [("kind", "served", "threshold")]
    for each in outlook.equilibria:
        rule = str(each.threshold)
        if each.share_above:
            rest = f"{rule} for the rest" if each.threshold >= 0 else "the rest never serve"
            rule = f"{each.threshold + 1} for {each.share_above:.1%} of peers, {rest}"
        rows.append(("mixed" if each.share_above else "pure", f"{each.efficiency:.1%}", rule))
    if outlook.equilibria:
        table(rows)
    _, ratio, words = _cliff(outlook.collapse_ratio, place)
    say(f"The cliff is at {ratio}: {words}.")
    _other_cliffs(outlook.cliffs)


def _describe_hedge(hedge: Hedge, peers: int | None) -> None:
    tokens = f"{hedge.supply:.5g} token{'s' if hedge.supply != 1 else ''} a peer"
    if peers:
        tokens = f"{count(round(hedge.supply * peers), 'token')} among {peers:,} peers"
    low, high = hedge.thresholds
    say(f"If peers pick their own thresholds, {tokens} has the best worst case:")
    large = " in a very large network" if peers else ""
    say(f"at least {hedge.worst_efficiency:.1%} of requests get served{large}.")
    say(
        "That assumes the equilibrium with the highest threshold, "
        + (f"which is {low}." if low == high else f"from {low} to {high} across the ranges.")
    )


def _lowest(plan: Plan | SpreadPlan) -> Environment:
    return plan.ranges.low if plan.ranges else plan.environment


def _cliff(collapse: float, place: Environment) -> tuple[str, str, str]:
    if collapse > place.ratio:
        words = f"this supply sustains trade only above that ratio, not at {place.ratio:.10g}"
    else:
        distance = f"{(1 - collapse / place.ratio) * 100:.3g}% under {place.ratio:.10g}"
        words = f"below that ratio, {distance}, all trade stops"
    return "cliff", f"{collapse:.4g}" if math.isfinite(collapse) else "over 1e308", words


def _rule(plan: Plan | SpreadPlan) -> str:
    return f"{plan.threshold} or fewer" if plan.threshold else "no token"


def _supply(plan: Plan) -> str:
    """The supply in the fewest digits that, typed back in, still keep most of the margin."""
    from scripnet.designer import check

    for digits in range(len(str(int(plan.supply))) + 2, 17):
        text = f"{plan.supply:.{digits}g}"
        if float(text) < plan.ceiling:
            typed = check(
                plan.ranges or plan.environment, float(text), plan.threshold, tries=plan.tries
            )
            if typed.margin > 0.9 * plan.margin:
                return text
    return repr(plan.supply)


def _span(low: float, high: float, room: float) -> str:
    """An interval in words, with enough digits to show both its width and a gap of `room`."""
    if math.isinf(low):
        return "above 1e308"
    gap = max(min(high - low, room) / low, 1e-14) if low else 1
    digits = max(3, math.ceil(-math.log10(gap)) + 2)
    return f"from {low:.{digits}g} to {high:.{digits}g}"


def _describe(advice: Advice) -> None:
    from scripnet.designer.model.continuum import bounds
    from scripnet.designer.model.environment import as_ranges

    plan = advice.plan
    ranges = plan.ranges or as_ranges(plan.environment)
    say(f"If they do, {_served(plan)}.")
    say()
    _verdict(plan, ranges)
    holds = "holds" if plan.equilibrium else "would hold"
    rows = []
    for name, (low, high), (least, most), room in (
        ("ratio", ranges.ratio, plan.ratio_interval, plan.ratio_interval[0]),
        ("beta", ranges.beta, plan.beta_interval, 1 - plan.beta_interval[1]),
    ):
        given = f"{low:.10g}" if low == high else f"{low:.10g}..{high:.10g}"
        if least > most:
            rows.append((name, given, f"no one {name} suits all of the other range"))
        else:
            rows.append((name, given, f"it {holds} for {name}s {_span(least, most, room)}"))
    if plan.equilibrium:
        margin = f"{round(plan.margin, 9) * 100:.3g}%"
        rows.append(("margin", margin, "the ratio may be this far wrong, either way"))
    rows += [
        _cliff(advice.collapse_ratio, ranges.low),
        ("no token", f"{plan.mu:.1%}", "of peers cannot pay"),
        ("full", f"{plan.nu:.1%}", f"of peers hold {plan.ceiling}, the ceiling, and refuse"),
    ]
    if plan.tries == 1:  # the paper's theorems are for one try
        limits = bounds(plan.environment, plan.supply, plan.threshold)
        cap = min(limits.supply_cap, limits.ceiling_cap)
        rows.append(
            ("cap", f"{cap:.1%}", "no protocol with this supply and ceiling can serve more")
        )
    table(rows)
    described = plan.threshold if plan.equilibrium else None
    if others := [k for k in advice.pure_thresholds or () if k != described]:
        where = "In the middle of the ranges, this" if plan.ranges else "This"
        listed = ", ".join(
            map(str, others if len(others) < 9 else [*others[:4], "...", others[-1]])
        )
        say(
            f"{where} supply is {'also ' if plan.equilibrium else ''}an equilibrium "
            f"with threshold{'s' if len(others) > 1 else ''} {listed}."
        )


def _verdict(plan: Plan, ranges: Ranges) -> None:
    scope = " throughout" if plan.ranges else ""
    if plan.equilibrium:
        say(f"This is an equilibrium{scope}: no peer gains by serving more or less.")
        return
    if ranges.low.ratio <= plan.ratio_interval[0]:
        peer = f"{'at the low end ' if scope else ''}a peer holding {plan.threshold}"
        say(f"This is not an equilibrium{scope}: {peer} would rather refuse,")
        say("since one more token is not worth the work. Try fewer tokens or a lower threshold.")
    if ranges.high.ratio >= plan.ratio_interval[1]:
        peer = f"{'at the high end ' if scope else ''}a peer holding {plan.ceiling}"
        say(f"This is not an equilibrium{scope}: {peer} would rather serve on,")
        say("since one more token is still worth the work. Try more tokens or a higher threshold.")
