"""Options that several commands share, and the protocol that they name."""

from __future__ import annotations

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from scripnet.cli.output import note
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer import Environment


class Methods(StrEnum):
    optimal = "optimal"
    balanced = "balanced"


Ratio = Annotated[
    float | None,
    typer.Option("--ratio", "-r", help="A service's benefit over its cost: above 1."),
]
Beta = Annotated[
    float | None,
    typer.Option("--beta", help="Patience: what a gain next round is worth now, between 0 and 1."),
]
Rho = Annotated[
    float, typer.Option("--rho", help="The share of peers that ask each round: at most 0.5.")
]
Method = Annotated[
    Methods | None,
    typer.Option(
        "--method", help="optimal (the default), or balanced: the supply is half the ceiling."
    ),
]
Margin = Annotated[
    float | None,
    typer.Option(
        "--margin",
        help="The share by which the ratio may be wrong. By default 0.02, or less if need be.",
    ),
]
Supply = Annotated[float | None, typer.Option("--supply", help="Tokens a peer, on average.")]
Threshold = Annotated[
    int | None, typer.Option("--threshold", help="Peers serve while holding this many or fewer.")
]
Peers = Annotated[int, typer.Option("--peers", help="How many peers.")]
Rounds = Annotated[int, typer.Option("--rounds", help="How many rounds of matching.")]
Seed = Annotated[int, typer.Option("--seed", help="The same seed gives the same run.")]


class Protocol(NamedTuple):
    tokens: int
    threshold: int
    environment: Environment | None


def environment(ratio: float | None, beta: float | None, rho: float) -> Environment:
    from scripnet.designer import Environment

    if ratio is None or beta is None:
        missing = "-r" if ratio is None else "--beta"
        raise BadInput(f"{missing} is missing. Describe the community as in: -r 5 --beta 0.95")
    return Environment(ratio, beta, rho)


def protocol(
    peers: int,
    *,
    ratio: float | None = None,
    beta: float | None = None,
    rho: float = 0.5,
    method: Methods | None = None,
    margin: float | None = None,
    supply: float | None = None,
    threshold: int | None = None,
) -> Protocol:
    """Design a protocol, or take the one given. Given both, warn if peers would not follow it."""
    from scripnet.designer import check, design, whole_tokens
    from scripnet.designer.environment import require_rho

    require_rho(rho)
    community = None if ratio is None and beta is None else environment(ratio, beta, rho)
    if supply is None and threshold is None:
        if community is None:
            raise BadInput(
                "no protocol is given. Have one designed, as in -r 5 --beta 0.95, "
                "or name one, as in --supply 3 --threshold 5"
            )
        plan = design(community, (method or Methods.optimal).value, margin, peers)
        assert plan.tokens is not None
        return Protocol(plan.tokens, plan.threshold, community)
    if supply is None or threshold is None:
        raise BadInput("--supply and --threshold go together, as in: --supply 3 --threshold 5")
    if method is not None or margin is not None:
        raise BadInput(
            "--method and --margin steer a design, but --supply and --threshold leave nothing "
            "to design. Give one pair or the other"
        )
    tokens = whole_tokens(peers, supply, threshold, community)
    if abs(tokens - supply * peers) > 1e-6:
        note(
            f"Tokens are whole: {peers:,} peers get {tokens:,}, "
            f"which is {tokens / peers:.6g} a peer and not {supply:g}."
        )
    if community and not check(community, tokens / peers, threshold).equilibrium:
        note("Warning: this protocol is no equilibrium here. `scripnet check` says why.")
    return Protocol(tokens, threshold, community)
