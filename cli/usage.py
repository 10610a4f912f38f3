"""How a command shows its usage, and turns away arguments that do not belong."""

import inspect
import re
from collections.abc import Callable, Sequence
from enum import EnumType
from functools import partial
from itertools import pairwise
from typing import Any, get_args, get_type_hints

import typer
from typer.core import TyperCommand

from scripnet.cli import options
from scripnet.protocol.errors import BadInput

_BROKER_OR_LOGIN = re.compile(r"\b(mqtts?|wss?)://|://.*:.*@", re.IGNORECASE | re.DOTALL)


class Command(TyperCommand):
    """Shows an argument as HOME, [NAME] or [HOME]..., whatever typer's release would do."""

    # `parse_args` refuses extra arguments itself, because typer's error could repeat a password.
    allow_extra_args = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        assert self.callback
        hints = get_type_hints(inspect.unwrap(self.callback), include_extras=True)
        for param in self.params:
            if read := _reader(hints.get(str(param.name))):
                param.process_value = _through(read, param)  # type: ignore[method-assign]
        if extra := super().parse_args(ctx, args):
            shown = "" if "@" in extra[0] else f" {extra[0]!r}"
            ctx.fail(f"unexpected argument{shown}. Put a value that has spaces in quotes")
        return extra

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (param for param in self.params if param.param_type_name == "argument")
        return [*map(_spelled, arguments), "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if param.param_type_name == "argument":
                row = _spelled(param), getattr(param, "help", "")
                sections.setdefault("Arguments", []).append(row)
            elif record := param.get_help_record(ctx):
                sections.setdefault("Options", []).append(record)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def refuse_stray_urls(arguments: Sequence[str]) -> None:
    """Refuse a broker's URL anywhere but after --broker.

    It would be taken for a path or a name, and repeated in an error with its password.
    """
    for before, argument in pairwise(["", *arguments]):
        in_place = before == "--broker" or argument.startswith("--broker=")
        if not in_place and _BROKER_OR_LOGIN.search(argument):
            raise BadInput("a broker's URL goes after --broker, with no spaces in a list of them")


def _reader(hint: Any) -> Callable[[str], object] | None:
    """Our parser for an option with this type hint, if the option is a number or a choice.

    The result is None for any other option, and for one that declares a parser of its own.
    """
    kind, *notes = get_args(hint) or [hint]
    if any(getattr(note, "parser", None) for note in notes):
        return None
    for each in (kind, *get_args(kind)):
        if isinstance(each, EnumType):
            return partial(options.choice, list(each.__members__))
        if each in (int, float):
            return options.whole if each is int else options.decimal
    return None


def _through(read: Callable[[str], object], param: Any) -> Any:
    """Make an option's text pass through `read` first, so an error is ours and not typer's."""
    theirs = param.process_value

    def process(ctx: Any, value: object) -> Any:
        try:
            return theirs(ctx, read(value) if isinstance(value, str) else value)
        except BadInput as error:
            raise typer.BadParameter(str(error), ctx, param) from None

    return process


def _spelled(argument: Any) -> str:
    name = argument.metavar if argument.required else f"[{argument.metavar}]"
    return f"{name}{'...' if argument.nargs != 1 else ''}"
