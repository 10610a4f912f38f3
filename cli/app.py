"""The list of commands, and how a failure becomes an exit code.

Commands import what they need when they run, so that `--help` loads no numpy, MQTT or cryptography.
"""

import io
import sys

import typer

from scripnet.cli import (
    community,
    design,
    files,
    joining,
    members,
    networks,
    simulate,
    sweep,
    watch,
)
from scripnet.cli.output import complain
from scripnet.protocol.errors import BadInput, ScripnetError

app = typer.Typer(
    help="Token exchange for peer-to-peer communities: design it, run it, measure it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (design, simulate, sweep, community, joining, networks, members, files, watch):
    app.add_typer(group.commands)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be more than the locale can spell
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="scripnet")
    except (ScripnetError, OSError) as error:
        complain(str(error))
        sys.exit(2 if isinstance(error, BadInput) else 1)
