"""`scripnet design` and `scripnet check`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli import options
from scripnet.cli.advice import show_check, show_design, show_outlooks
from scripnet.cli.output import Json, emit
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer import Environment, Ranges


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
    json: Json = False,
) -> None:
    """Find the best token supply and serving threshold.

    Needs -r and --beta, as in: scripnet design -r 5 --beta 0.95

    Either may be a range, as in: scripnet design -r 4..6 --beta 0.94..0.96
    """
    from scripnet.designer.advice import advise

    community = options.community(ratio, beta, rho)
    advice = advise(community, (method or options.Methods.optimal).value, margin, peers)
    if json:
        emit(advice.to_json())
    else:
        show_design(advice, margin, peers)


def check(
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    json: Json = False,
) -> None:
    """Say whether selfish peers would follow a protocol.

    Needs -r, --beta and --supply. With no --threshold, lists every equilibrium of that supply.
    Exits 0 whichever the verdict.
    """
    from scripnet.designer import check
    from scripnet.designer.advice import assess

    community = options.community(ratio, beta, rho)
    if supply is None:
        raise BadInput(
            "name the protocol to check, as in: --supply 3 --threshold 5. "
            "A supply alone gives all its equilibria"
        )
    if threshold is None:
        _check_supply(community, supply, json)
        return
    advice = assess(check(community, supply, threshold))
    if json:
        emit(advice.to_json())
    else:
        show_check(advice)


def _check_supply(community: Environment | Ranges, supply: float, json: bool) -> None:
    from scripnet.designer import Environment
    from scripnet.designer.advice import Outlook

    if isinstance(community, Environment):
        places = [community]
    else:
        places = [community.low, community.middle, community.high]
    outlooks = [Outlook.of(place, supply) for place in places]
    if json:
        reports = [outlook.to_json() for outlook in outlooks]
        if len(reports) == 1:
            emit(reports[0])
        else:
            emit(dict(zip(("low", "middle", "high"), reports, strict=True)))
    else:
        show_outlooks(outlooks)
