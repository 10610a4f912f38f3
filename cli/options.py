"""Arguments and options that several commands share, and the protocol that they name."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli.output import warn
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer import Environment, Ranges
    from scripnet.designer.terms import Terms


class Methods(StrEnum):
    optimal = "optimal"
    balanced = "balanced"


# What each option takes, for text that is no number at all. The designer judges the numbers.
_TAKES = {
    "ratio": "the ratio must be a number above 1, as in 5",
    "beta": "beta must be a number above 0 and below 1, as in 0.95",
    "rho": "rho must be a number above 0 and at most 0.5, as in 0.25",
    "margin": "the margin must be a number of at least 0 and below 1, as in 0.02",
    "supply": "the supply must be a number above 0 and below the ceiling, as in 2.5",
    "threshold": "the threshold must be a whole number of 0 or more, as in 5",
    "peers": "the number of peers must be a whole number of 2 or more, as in 16",
}


def number(name: str, text: str | float) -> float:
    try:
        return float(text)
    except ValueError:
        hint = ". Write a share, with no percent sign" if "%" in str(text) else ""
        raise BadInput(f"{_TAKES[name]}, not {text!r}{hint}") from None


def span(name: str, text: str | float) -> tuple[float, float]:
    """The ends of LOW..HIGH, or one number twice."""
    ends = str(text).split("..")
    if len(ends) > 1 and (len(ends) > 2 or "..." in str(text) or not all(ends)):
        raise BadInput(f"a range for {name} is two numbers and two dots, LOW..HIGH, not {text!r}")
    return number(name, ends[0]), number(name, ends[-1])


def parser(name: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            return number(name, text)
        except BadInput as error:
            raise typer.BadParameter(str(error)) from None

    return parse


def seconds(help: str) -> Any:
    """An option that takes a length of time."""
    return typer.Option(parser=_parse_seconds, metavar="SECONDS", help=help)


def _parse_seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise typer.BadParameter(f"give a number of seconds above 0, as in 30 or 0.5, not {text!r}")


Net = Annotated[
    Path, typer.Argument(metavar="NET", help="The network's folder, which `issue` makes.")
]
Home = Annotated[
    Path,
    typer.Argument(
        metavar="HOME", help="A member's folder: NET/peers/NAME, or one that `keygen` makes."
    ),
]
Broker = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        envvar="SCRIPNET_BROKER",
        help="The broker's URL, or a cluster's with commas between. "
        "By default mqtt://127.0.0.1:1883, where `broker` listens.",
    ),
]
TIMEOUT = seconds("Give up after waiting this long.")
Ratio = Annotated[
    str | None,
    typer.Option(
        "--ratio",
        "-r",
        metavar="NUMBER",
        help="A service's benefit divided by its cost: above 1. Or a range, as in 4..6.",
    ),
]
Beta = Annotated[
    str | None,
    typer.Option(
        "--beta",
        metavar="NUMBER",
        help="Patience: what a gain next round is worth now, between 0 and 1. "
        "Or a range, as in 0.94..0.96.",
    ),
]
Rho = Annotated[
    float,
    typer.Option(
        "--rho",
        parser=parser("rho"),
        metavar="NUMBER",
        help="The share of peers that ask each round: at most 0.5.",
    ),
]
Method = Annotated[
    Methods | None,
    typer.Option(
        "--method",
        metavar="METHOD",
        help="optimal (the default), or balanced: the supply is half the ceiling.",
    ),
]
Margin = Annotated[
    float | None,
    typer.Option(
        "--margin",
        parser=parser("margin"),
        metavar="NUMBER",
        help="The share by which the ratio may be wrong. By default 0.02, or less if need be; "
        "0 with a range.",
    ),
]
Supply = Annotated[
    float | None,
    typer.Option(
        "--supply", parser=parser("supply"), metavar="NUMBER", help="Tokens per peer, on average."
    ),
]
Threshold = Annotated[
    int | None,
    typer.Option("--threshold", metavar="N", help="Peers serve while holding this many or fewer."),
]
Rounds = Annotated[int, typer.Option("--rounds", metavar="N", help="How many rounds of matching.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="The same seed gives the same run.")]


def broker_url(given: str | None) -> str:
    from scripnet.node.transport.address import DEFAULT_BROKER

    return DEFAULT_BROKER if given is None else given


def community(
    ratio: str | float | None, beta: str | float | None, rho: float
) -> Environment | Ranges:
    from scripnet.designer import Ranges

    if ratio is None or beta is None:
        missing = "-r" if ratio is None else "--beta"
        raise BadInput(f"{missing} is missing. Describe the community as in: -r 5 --beta 0.95")
    ranges = Ranges(span("ratio", ratio), span("beta", beta), rho)
    return ranges.low if ranges.low == ranges.high else ranges


def protocol(
    peers: int,
    *,
    ratio: str | float | None = None,
    beta: str | float | None = None,
    rho: float = 0.5,
    method: Methods | None = None,
    margin: float | None = None,
    supply: float | None = None,
    threshold: int | None = None,
) -> Terms:
    """Design a protocol, or take the one given."""
    from scripnet.designer.environment import require_rho
    from scripnet.designer.terms import designed_terms, given_terms

    require_rho(rho)
    known = None if ratio is None and beta is None else community(ratio, beta, rho)
    if supply is None and threshold is None:
        if known is None:
            raise BadInput(
                "no protocol is given. Have one designed, as in -r 5 --beta 0.95, "
                "or name one, as in --supply 3 --threshold 5"
            )
        terms = designed_terms(peers, known, (method or Methods.optimal).value, margin)
    elif supply is None or threshold is None:
        raise BadInput("--supply and --threshold go together, as in: --supply 3 --threshold 5")
    elif method is not None or margin is not None:
        raise BadInput(
            "--method and --margin steer a design, but --supply and --threshold leave nothing "
            "to design. Give one pair or the other"
        )
    else:
        terms = given_terms(peers, supply, threshold, known)
    for warning in terms.warnings:
        warn(warning)
    return terms
