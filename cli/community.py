"""`scripnet issue` and `audit`: the designer's side of a community."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli import options
from scripnet.cli.measurement import count
from scripnet.cli.output import Json, emit, note, progress, say, table
from scripnet.cli.stopping import interruptible
from scripnet.protocol.errors import ScripnetError

if TYPE_CHECKING:
    from scripnet.lab.audit import Audit

commands = typer.Typer()

Net = Annotated[Path, typer.Argument(metavar="NET", help="The network's folder.")]


@commands.command()
def issue(
    net: Net,
    peers: options.Peers = 16,
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    method: options.Method = None,
    margin: options.Margin = None,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    json: Json = False,
) -> None:
    """Sign a new network: its charter, and a home with tokens for each member.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.issuing import even_holdings, issue, peer_names
    from scripnet.protocol.documents import HOMES

    tokens, threshold, environment = options.protocol(
        peers,
        ratio=ratio,
        beta=beta,
        rho=rho,
        method=method,
        margin=margin,
        supply=supply,
        threshold=threshold,
    )
    names, holdings = peer_names(peers), even_holdings(peers, tokens)
    with interruptible(), progress("Members") as advance:
        network = issue(
            net, names, holdings, threshold, environment=environment, rho=rho, progress=advance
        )
    committee = network.charter.committee
    if not network.faulty:
        note("Warning: with fewer than four witnesses, tokens are safe only if none cheats.")
    if json:
        sizes = {"peers": peers, "tokens": tokens, "threshold": threshold, "committee": committee}
        emit({"network": network.id.hex(), "path": str(net), **sizes})
        return
    home = shlex.quote(str(net / HOMES / names[0]))
    say(f"Issued {count(tokens, 'token')} to {count(peers, 'member')} in {net}.")
    say(f"Members serve while holding {threshold} or fewer.")
    say(f"A token moves when {network.quorum} of its {committee} witnesses are running.")
    say(f"Each folder in {net / HOMES} is one member's home, and holds its secret key.")
    say("\nNext:")
    table(
        [
            ("scripnet broker", "# unless you have an MQTT broker"),
            (f"scripnet run {home}", "# and likewise each other member"),
            (f"scripnet audit {shlex.quote(str(net))}", "# accounts for every token"),
        ]
    )


@commands.command()
def audit(net: Net, json: Json = False) -> None:
    """Account for every token. Exits 1 if any is lost or duplicated."""
    from scripnet.lab.audit import audit

    found = audit(net)
    if json:
        emit(found.to_json())
    else:
        show_audit(found)
    require_clean(found)


def show_audit(found: Audit) -> None:
    counts = ", ".join(f"{number:,} {name}" for name, number in found.to_json().items())
    say(f"Audit: {counts}.")


def require_clean(found: Audit) -> None:
    if not found.clean:
        raise ScripnetError(
            f"the audit failed: {found.duplicated:,} duplicated and {found.lost:,} lost. "
            "Look for a home that is missing, copied, or restored from a backup."
        )
