"""How a command shows its usage, and turns away arguments that do not belong."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from typer.core import TyperCommand

from scripnet.protocol.errors import BadInput

_BROKER_OR_LOGIN = re.compile(r"\b(mqtts?|wss?)://|://.*:.*@", re.IGNORECASE | re.DOTALL)


class Command(TyperCommand):
    """Shows an argument as HOME, [NAME] or [HOME]..., whatever typer's release would do."""

    allow_extra_args = True  # for `parse_args` to refuse, as typer would repeat a password

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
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
    """Taken for a path or a name, a URL would be repeated in an error, with its password."""
    for before, argument in pairwise(["", *arguments]):
        in_place = before == "--broker" or argument.startswith("--broker=")
        if not in_place and _BROKER_OR_LOGIN.search(argument):
            raise BadInput("a broker's URL goes after --broker, with no spaces in a list of them")


def _spelled(argument: Any) -> str:
    name = argument.metavar if argument.required else f"[{argument.metavar}]"
    return f"{name}{'...' * (argument.nargs != 1)}"
