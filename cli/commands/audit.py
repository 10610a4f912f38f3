"""`scripnet audit`: account for every token."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from scripnet.cli.options import Net
from scripnet.cli.terminal import Json, emit, note
from scripnet.cli.text.results import require_clean, show_audit, show_witnessed
from scripnet.protocol.errors import BadInput, ScripnetError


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
    from scripnet.lab.measures.audit import audit
    from scripnet.node.transport.address import named_broker

    found = audit(net, homes or ())
    if named_broker():
        note(
            "This audit read wallets on this machine, and no broker, though SCRIPNET_BROKER is "
            "set. Give --broker URL to ask the witnesses."
        )
    if json:
        emit(found.to_json())
    else:
        show_audit(found)
    require_clean(found)


def _ask_witnesses(net: Path, broker: str, json: bool) -> None:
    from scripnet.lab.measures.audit import audit_witnesses
    from scripnet.node import tasks

    found = tasks.run(audit_witnesses(net, broker))
    if json:
        emit(found.to_json())
    else:
        show_witnessed(found)
    if not found.clean:
        raise ScripnetError(
            f"the audit failed: {found.frozen:,} frozen, {found.duplicated:,} duplicated and "
            f"{found.lost:,} lost. A frozen token moves again when its witnesses return; "
            "`scripnet renew` replaces witnesses, and makes up the supply."
        )
