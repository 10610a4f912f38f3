"""The options that say who the members are: --peers, and the --encoding of a roster."""

from typing import Annotated

import typer

_PEERS = 16

Peers = Annotated[
    int | None,
    typer.Option(metavar="N", help=f"How many peers, without a roster. By default {_PEERS}."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The file's code page, as in cp1250, if it is not Unicode."),
]
