"""Who the members are: --peers, or --roster and its --encoding."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli.output import warn
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.designer.roster import Roster

_PEERS = 16

Peers = Annotated[
    int | None,
    typer.Option(metavar="N", help=f"How many peers, without a roster. By default {_PEERS}."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The file's code page, as in cp1250, if it is not Unicode."),
]


def read(
    path: Path | str | None, encoding: str | None, peers: int | None = None, labels: bool = False
) -> Roster | None:
    from scripnet.designer.roster import read_roster

    if path is None:
        if encoding is not None:
            raise BadInput("--encoding describes a roster: give --roster too")
        return None
    if peers is not None:
        raise BadInput("--peers and --roster both say who the members are: give one")
    roster = read_roster(path, encoding, labels=labels)
    for warning in roster.warnings:
        warn(warning)
    return roster


def size(roster: Roster | None, peers: int | None) -> int:
    if roster:
        return len(roster.members)
    return _PEERS if peers is None else peers
