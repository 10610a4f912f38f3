"""`scripnet audit`, and an audit in words, which `lab` prints too."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli.options import Net
from scripnet.cli.output import NAMES_SHOWN, Json, emit, say
from scripnet.protocol.errors import ScripnetError

if TYPE_CHECKING:
    from scripnet.lab.measuring.audit import Audit


def audit(
    net: Net,
    homes: Annotated[
        list[Path] | None,
        typer.Argument(metavar="HOME", help="Members' homes that are not in NET/peers."),
    ] = None,
    json: Json = False,
) -> None:
    """Account for every token. Exits 1 if any is lost or duplicated."""
    from scripnet.lab.measuring.audit import audit

    found = audit(net, homes or ())
    if json:
        emit(found.to_json())
    else:
        show_audit(found)
    require_clean(found)


def show_audit(found: Audit) -> None:
    counts = (f"{n:,} {name}" for name, n in found.to_json().items() if isinstance(n, int))
    say(f"Audit: {', '.join(counts)}.")
    if found.unseen:
        more = len(found.unseen) - NAMES_SHOWN
        names = ", ".join(found.unseen[:NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
        say(f"The audit is partial. It could not see the wallets of: {names}.")
        say("To include a home, name it: scripnet audit NET HOME...")


def require_clean(found: Audit) -> None:
    if not found.clean:
        raise ScripnetError(
            f"the audit failed: {found.duplicated:,} duplicated and {found.lost:,} lost. "
            "Look for a home that is missing, copied, or restored from a backup."
        )
