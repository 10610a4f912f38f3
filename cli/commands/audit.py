"""`scripnet audit`, and an audit in words, which `lab` prints too."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli.options import Net
from scripnet.cli.telling.output import NAMES_SHOWN, Json, emit, say, table
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from scripnet.lab.measuring.audit import Audit
    from scripnet.lab.measuring.witnessed import Witnessed


def audit(
    net: Net,
    homes: Annotated[
        list[Path] | None,
        typer.Argument(metavar="HOME", help="Members' homes that are not in NET/peers."),
    ] = None,
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            help="Ask the witnesses at this broker, and read no home. It needs NET/designer.key.",
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Account for every token. Exits 1 if any is lost or duplicated, or with --broker frozen."""
    if broker is not None:
        if homes:
            raise BadInput("with --broker the witnesses are asked, and no home is read: name none")
        _ask_witnesses(net, broker, json)
        return
    from scripnet.lab.measuring.audit import audit

    found = audit(net, homes or ())
    if json:
        emit(found.to_json())
    else:
        show_audit(found)
    require_clean(found)


def _ask_witnesses(net: Path, broker: str, json: bool) -> None:
    from scripnet.lab.measuring.witnessed import audit_witnesses
    from scripnet.node import event_loop

    found = event_loop.run(audit_witnesses(net, broker))
    if json:
        emit(found.to_json())
    else:
        _show_witnessed(found)
    if not found.clean:
        raise ScripnetError(
            f"the audit failed: {found.frozen:,} frozen, {found.duplicated:,} duplicated and "
            f"{found.lost:,} lost. A frozen token moves again when its witnesses return; "
            "`scripnet renew` replaces witnesses, and makes up the supply."
        )


def _show_witnessed(found: Witnessed) -> None:
    _say_counts(found)
    table((name, f"{holding:,}") for name, holding in found.holdings.items())
    if found.unheard:
        say(f"No account from these witnesses: {_some(found.unheard)}.")
        say("They are away, or run release 1, which cannot give one.")
    if found.unsure:
        say("A token is unsure if the accounts do not settle its owner. It is in no holding above.")


def _say_counts(found: Audit | Witnessed) -> None:
    counts = (f"{n:,} {name}" for name, n in found.to_json().items() if isinstance(n, int))
    say(f"Audit: {', '.join(counts)}.")


def _some(names: tuple[str, ...]) -> str:
    more = len(names) - NAMES_SHOWN
    return ", ".join(names[:NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def show_audit(found: Audit) -> None:
    _say_counts(found)
    if found.unseen:
        say(f"The audit is partial. It could not see the wallets of: {_some(found.unseen)}.")
        say("To include a home, name it: scripnet audit NET HOME...")


def require_clean(found: Audit) -> None:
    if not found.clean:
        raise ScripnetError(
            f"the audit failed: {found.duplicated:,} duplicated and {found.lost:,} lost. "
            "Look for a home that is missing, copied, or restored from a backup."
        )
