"""`scripnet design` and `scripnet check`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli import options
from scripnet.cli.measurement import count
from scripnet.cli.output import Json, emit, say, table
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer import Plan

commands = typer.Typer()


@commands.command()
def design(
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    method: options.Method = None,
    margin: options.Margin = None,
    peers: Annotated[
        int | None, typer.Option("--peers", help="Find a whole number of tokens for this many.")
    ] = None,
    json: Json = False,
) -> None:
    """Find the best token supply and serving threshold.

    Needs -r and --beta, as in: scripnet design -r 5 --beta 0.95
    """
    from scripnet.designer.search import DEFAULT_MARGIN, design

    environment = options.environment(ratio, beta, rho)
    method = method or options.Methods.optimal
    plan = design(environment, method.value, margin, peers)
    if json:
        emit(plan.to_json())
        return
    if plan.tokens and plan.peers:
        say(
            f"Give out {count(plan.tokens, 'token')} among {plan.peers:,} peers "
            f"({_supply(plan)} a peer)."
        )
    else:
        say(f"Give out {_supply(plan)} token{'s' * (plan.supply != 1)} a peer.")
    say(f"Tell peers to serve while holding {_rule(plan)}.")
    _describe(plan)
    if margin is None and plan.margin < DEFAULT_MARGIN:
        say(f"The usual margin of {DEFAULT_MARGIN:.0%} cannot be had here.")
    elif margin is None:
        most = design(environment, method.value, 0, peers)
        if most.efficiency > plan.efficiency + 0.01:
            served = most.predicted or most.efficiency
            say(f"The margin has a price: --margin 0 would serve {served:.1%}.")


@commands.command()
def check(
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    json: Json = False,
) -> None:
    """Say whether selfish peers would follow a protocol.

    Needs -r, --beta, --supply and --threshold. Exits 0 whichever the verdict.
    """
    from scripnet.designer import check

    environment = options.environment(ratio, beta, rho)
    if supply is None or threshold is None:
        raise BadInput("name the protocol to check, as in: --supply 3 --threshold 5")
    plan = check(environment, supply, threshold)
    if json:
        emit(plan.to_json())
        return
    say(f"The supply is {supply:.10g} a peer, and peers serve while holding {_rule(plan)}.")
    _describe(plan)


def _rule(plan: Plan) -> str:
    return f"{plan.threshold} or fewer" if plan.threshold else "no token"


def _supply(plan: Plan) -> str:
    """The fewest digits that, typed back in, still keep most of the margin."""
    from scripnet.designer import check

    for digits in range(len(str(int(plan.supply))) + 2, 17):
        text = f"{plan.supply:.{digits}g}"
        if float(text) < plan.ceiling:
            typed = check(plan.environment, float(text), plan.threshold)
            if typed.margin > 0.9 * plan.margin:
                return text
    return repr(plan.supply)


def _span(low: float, high: float, room: float) -> str:
    """An interval, with enough digits to tell its ends apart and from `room` away."""
    if math.isinf(low):
        return "above 1e308"
    gap = max(min(high - low, room) / low, 1e-14) if low else 1
    digits = max(3, math.ceil(-math.log10(gap)) + 2)
    return f"from {low:.{digits}g} to {high:.{digits}g}"


def _describe(plan: Plan) -> None:
    environment = plan.environment
    if plan.predicted is None:
        say(f"If they do, {plan.efficiency:.1%} of requests get served.")
    else:
        say(
            f"If they do, {plan.predicted:.1%} of requests get served "
            f"({plan.efficiency:.1%} in a very large network)."
        )
    say()
    if plan.equilibrium:
        say("This is an equilibrium: no peer gains by serving more or less.")
    elif environment.ratio <= plan.ratio_interval[0]:
        say(f"This is not an equilibrium: a peer holding {plan.threshold} would rather refuse,")
        say("since one more token is not worth the work. Try fewer tokens or a lower threshold.")
    else:
        say(f"This is not an equilibrium: a peer holding {plan.ceiling} would rather serve on,")
        say("since one more token is still worth the work. Try more tokens or a higher threshold.")
    ratios = _span(*plan.ratio_interval, room=plan.ratio_interval[0])
    betas = _span(*plan.beta_interval, room=1 - plan.beta_interval[1])
    holds = "holds" if plan.equilibrium else "would hold"
    rows = [
        ("ratio", f"{environment.ratio:.10g}", f"it {holds} for ratios {ratios}"),
        ("beta", f"{environment.beta:.10g}", f"it {holds} for betas {betas}"),
    ]
    if plan.equilibrium:
        margin = f"{plan.margin * 100:.3g}%"
        rows.append(("margin", margin, "the ratio may be this far wrong, either way"))
    rows += [
        ("no token", f"{plan.mu:.1%}", "of peers cannot pay"),
        ("full", f"{plan.nu:.1%}", f"of peers hold {plan.ceiling}, the ceiling, and refuse"),
    ]
    table(rows)
