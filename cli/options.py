"""The arguments and options that several commands share, and how their values are read."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from decimal import Decimal
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from scripnet.cli.terminal import note, warn
from scripnet.lab.option_table import NUMBER, OPTIONS, SWITCH, Option, Scope
from scripnet.protocol.errors import BadInput

Command = Callable[..., None]
_BY_NAME = inspect.Parameter.KEYWORD_ONLY


def flag(option: Option) -> Any:
    """Typer's declaration of a row of the option table."""
    is_designers = option.scope is Scope.PROTOCOL and option.kind is NUMBER
    return typer.Option(
        *filter(None, (option.flag, option.short)),
        parser=_designers_number(option.name) if is_designers else None,
        metavar=option.kind.metavar,
        help=option.help,
        show_default=option.default != 0,
    )


def takes(*groups: Iterable[Option]) -> Callable[[Command], Command]:
    """Give a command rows of the option table as flags.

    Those that the user typed arrive in its `**keywords`. The others are left out, because their
    defaults may depend on the workload. A later row replaces an earlier one of the same name, and
    a parameter of the command's own replaces any row.
    """

    def extend(command: Command) -> Command:
        declared = inspect.signature(command, eval_str=True).parameters.values()
        own = {p.name: p.replace(kind=p.KEYWORD_ONLY) for p in declared if p.kind != p.VAR_KEYWORD}
        rows = {row.name: row for group in groups for row in group if row.name not in own}
        context = inspect.Parameter("context", _BY_NAME, annotation=typer.Context)
        parameters = [context, *map(_parameter, rows.values()), *own.values()]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}

        @wraps(command)
        def call(context: Any, **values: Any) -> None:
            for name, row in rows.items():
                if context.get_parameter_source(name).name == "DEFAULT":
                    del values[name]
                elif row.kind.gather:
                    values[name] = row.kind.gather(values[name])
            command(**values)

        return call

    return extend


def _parameter(option: Option) -> inspect.Parameter:
    kind: Any = list[str] if option.kind.gather else option.kind.type
    hint = Annotated[kind if option.kind is SWITCH else kind | None, flag(option)]  # type: ignore[valid-type]
    return inspect.Parameter(option.name, _BY_NAME, default=option.default, annotation=hint)


def _designers_number(name: str) -> Callable[[str], float]:
    """A parser whose error says which numbers the designer takes for this option."""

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
Encoding = Annotated[str | None, flag(OPTIONS["encoding"])]
Wait = Annotated[
    bool, typer.Option("--wait", help="If the broker is not up yet, keep trying until it is.")
]
TIMEOUT = seconds("Give up after waiting this long.")
Report = Annotated[
    bool,
    typer.Option(
        "--report", help="Publish how requests end and the holding, for `scripnet watch`."
    ),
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


def warnings_shown() -> AbstractContextManager[object]:
    """Print the library's warnings and remarks as they come, in the commands' own form."""
    from scripnet.designer.options import warnings_heard

    return warnings_heard(warn, note)


def broker_url(given: str | None, home: Path | None = None) -> str:
    from scripnet.node.transport.address import DEFAULT_BROKER, usual_broker

    if home is not None:
        return usual_broker(home, given)
    return DEFAULT_BROKER if given is None else given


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
