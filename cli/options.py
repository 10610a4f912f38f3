"""The arguments and options that several commands share, and how their values are read."""

from __future__ import annotations

import inspect
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from enum import StrEnum
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from scripnet.cli.terminal import note, warn
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer import Environment, Ranges


C = TypeVar("C", bound=Callable[..., None])

_PEERS = 16

Peers = Annotated[
    int | None,
    typer.Option(metavar="N", help=f"How many peers, without a roster. By default {_PEERS}."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The file's code page, as in cp1250, if it is not Unicode."),
]


class Methods(StrEnum):
    optimal = "optimal"
    balanced = "balanced"


def parser(name: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        from scripnet.designer.options import number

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
        "By default the one that a home joined through, or mqtt://127.0.0.1:1883, "
        "where `broker` listens.",
    ),
]
Witnesses = Annotated[
    int,
    typer.Option(
        metavar="N",
        show_default=False,
        help="Add this many members that only witness. They hold no tokens and are the whole pool.",
    ),
]
Wait = Annotated[
    bool, typer.Option("--wait", help="If the broker is not up yet, keep trying until it is.")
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
        "0 with a range; 0.05 with a spread whose threshold is 0.",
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
Spread = Annotated[
    float | None,
    typer.Option(
        "--spread",
        parser=parser("spread"),
        metavar="NUMBER",
        help="How much peers' ratios differ: 0.1 is by about a tenth. "
        "Each then keeps its own best threshold.",
    ),
]
Tries = Annotated[
    int | None,
    typer.Option(
        "--tries",
        metavar="N",
        help="How many servers a client asks before it gives up. By default 1.",
    ),
]
Fallback = Annotated[
    bool,
    typer.Option(
        "--fallback",
        help="With ranges: take the supply with the best worst case, "
        "not one threshold that holds throughout.",
    ),
]
Trace = Annotated[
    Path | None,
    typer.Option(
        "--trace",
        metavar="FILE",
        help="Replay who asked whom from this file: CSV, text or an access log, gzipped or not.",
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
SkipBadRows = Annotated[
    bool,
    typer.Option(
        "--skip-bad-rows",
        help="Leave out the trace's rows that cannot be read, or whose times stand apart from the "
        "rest, and count them.",
    ),
]
HalfLife = Annotated[
    str | None,
    typer.Option(
        "--half-life",
        metavar="TIME",
        help="The delay that halves a gain, as in 90d or 12h, in place of --beta. A bare number is "
        "in the unit of the trace's times, or seconds for an app.",
    ),
]
Rounds = Annotated[int, typer.Option("--rounds", metavar="N", help="How many rounds of matching.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="The same seed gives the same run.")]


def protocol_options(
    ratio: Ratio = None,
    beta: Beta = None,
    rho: Rho = 0.5,
    method: Method = None,
    margin: Margin = None,
    supply: Supply = None,
    threshold: Threshold = None,
    spread: Spread = None,
    tries: Tries = None,
    fallback: Fallback = False,
) -> None:
    """The options that design or name a protocol, declared for `takes`.

    Each is passed on as the keyword of that name in `ProtocolOptions`.
    """


Report = Annotated[
    bool, typer.Option("--report", help="Publish how requests end, for `scripnet watch`.")
]
Listen = Annotated[
    str | None,
    typer.Option(
        "--listen",
        metavar="HOST:PORT",
        help="Take direct connections here, as in 0.0.0.0:7000. Port 0 is any free one.",
    ),
]
Advertise = Annotated[
    str | None,
    typer.Option(
        "--advertise",
        metavar="HOST[:PORT]",
        help="With --listen: the address that buyers are told, if they reach it by another.",
    ),
]
Direct = Annotated[
    bool,
    typer.Option(
        "--direct", help="Connect straight to sellers that listen. They then see your IP address."
    ),
]


def takes(*groups: Callable[..., None]) -> Callable[[C], C]:
    """Give a command the parameters of `groups` as options, which arrive in its `**keywords`.

    A parameter of the command's own replaces a group's of the same name.
    """

    def declared(function: Callable[..., None]) -> dict[str, inspect.Parameter]:
        found = inspect.signature(function, eval_str=True).parameters.values()
        return {p.name: p.replace(kind=p.KEYWORD_ONLY) for p in found if p.kind != p.VAR_KEYWORD}

    def extend(command: C) -> C:
        merged: dict[str, inspect.Parameter] = {}
        for group in groups:
            merged |= declared(group)
        merged |= declared(command)
        command.__signature__ = inspect.Signature([*merged.values()])  # type: ignore[attr-defined]
        command.__annotations__ = {name: each.annotation for name, each in merged.items()}
        return command

    return extend


@contextmanager
def warnings_shown() -> Iterator[None]:
    """Print the library's warnings and remarks as they come, in the commands' own form."""
    from scripnet.designer.options import ScripnetWarning, remarks

    with warnings.catch_warnings(action="always", category=ScripnetWarning):
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if category is ScripnetWarning:
                warn(str(message))
            else:
                usual(message, category, *rest, **more)

        warnings.showwarning = show
        before = remarks.set(note)
        try:
            yield
        finally:
            remarks.reset(before)


def broker_url(given: str | None, home: Path | None = None) -> str:
    from scripnet.node.transport.address import DEFAULT_BROKER, usual_broker

    if given is not None:
        return given
    return DEFAULT_BROKER if home is None else usual_broker(home)


def community(
    ratio: str | float | None, beta: str | float | None, rho: float
) -> Environment | Ranges:
    from scripnet.designer import options

    return options.community(ratio, beta, rho)


def whole(text: str) -> int:
    """Read `1000`, `1,000`, `1 000` or `1e3`. `1.000` is refused: its value varies by country."""
    with suppress(ValueError):
        return int(text)
    if re.fullmatch(r"[1-9]\d{0,2}([,'\s]\d{3}){1,9}", bare := text.strip()):
        return int(re.sub(r"\D", "", bare))
    if re.fullmatch(r"\d{1,18}(\.0|(\.\d{1,9})?[eE]\+?\d\d?)", bare):
        value = Decimal(bare)
        if value == int(value):
            return int(value)
    raise BadInput(f"give a whole number, as in 16 or 1000, not {text!r}")


def decimal(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise BadInput(f"give a number with a point, as in 0.1, not {text!r}") from None


def choice(choices: Sequence[str], text: str) -> str:
    if (word := text.strip().lower().removeprefix(".")) in choices:
        return word
    raise BadInput(f"give {', '.join(choices[:-1])} or {choices[-1]}, not {text!r}")


def parse_size(text: str) -> int:
    """Bytes in `4096`, `64MiB` or `1.5 GB`. KiB is 1,024 bytes and kB is 1,000."""
    form = r"([0-9]{1,19}(?:\.[0-9]{1,9})?) *(?:([kmgt])(i?)b|b|bytes?)?"
    if match := re.fullmatch(form, text.strip().lower()):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix) + 1 if prefix else 0
        size = Fraction(number) * (1024 if binary else 1000) ** power
        if size >= 1 and (prefix or size.denominator == 1):
            return int(size)
    raise BadInput(
        f"{text!r} is not a size of a byte or more. Write one as in 64MiB, 1.5GB or 4096"
    )
