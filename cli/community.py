"""`scripnet issue`, `admit` and `audit`: the designer's side of a community."""

from __future__ import annotations

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli import options
from scripnet.cli.measurement import count
from scripnet.cli.output import Json, emit, note, progress, say, table
from scripnet.cli.sizes import parse_size
from scripnet.cli.stopping import interruptible
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from scripnet.designer.roster import Roster
    from scripnet.lab.audit import Audit

commands = typer.Typer()

Net = Annotated[Path, typer.Argument(metavar="NET", help="The network's folder.")]
RosterFile = Annotated[
    Path | None, typer.Option("--roster", help="A CSV with columns name, card and witness.")
]
Encoding = Annotated[
    str | None, typer.Option(help="The roster's code page, as in cp1250, if it is not Unicode.")
]
NAMES_SHOWN = 20


@commands.command()
def issue(
    net: Net,
    peers: Annotated[
        int | None, typer.Option(help="How many members, without a roster. By default 16.")
    ] = None,
    roster: RosterFile = None,
    encoding: Encoding = None,
    ratio: options.Ratio = None,
    beta: options.Beta = None,
    rho: options.Rho = 0.5,
    method: options.Method = None,
    margin: options.Margin = None,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    committee: Annotated[
        int | None, typer.Option(help="Witnesses for each token. By default 4.")
    ] = None,
    cheats: Annotated[
        float, typer.Option(help="The share of witnesses that cheat, for the risk shown.")
    ] = 0.1,
    bytes_per_token: Annotated[
        str, typer.Option(metavar="SIZE", help="How much of a file one token buys.")
    ] = "64MiB",
    json: Json = False,
) -> None:
    """Sign a new network: its charter, and a pass and tokens for each member.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    """
    from scripnet.designer.issuing import even_holdings, issue, peer_names
    from scripnet.designer.risk import committee_risk, require_share
    from scripnet.protocol.documents import HOMES, PASSES

    if roster and peers is not None:
        raise BadInput("--peers and --roster both say who the members are: give one")
    require_share(cheats)
    size, listed = parse_size(bytes_per_token), _read_roster(roster, encoding)
    if listed and listed.witnesses == []:
        raise BadInput(
            f"{roster} marks nobody as a witness: write yes for some, or drop the column"
        )
    peers = len(listed.members) if listed else 16 if peers is None else peers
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
    names = [member.name for member in listed.members] if listed else peer_names(peers)
    cards = {m.name: m.keys for m in listed.members if m.keys} if listed else {}
    with interruptible(), progress("Members") as advance:
        network = issue(
            net,
            names,
            even_holdings(peers, tokens),
            threshold,
            environment=environment,
            rho=rho,
            committee=committee,
            progress=advance,
            cards=cards,
            witnesses=listed.witnesses if listed else None,
            bytes_per_token=size,
        )
    committee, pool = network.charter.committee, len(network.witnesses)
    risk = committee_risk(committee, cheats)
    if not network.faulty:
        note("Warning: with fewer than four witnesses, tokens are safe only if none cheats.")
    if json:
        sizes = {"peers": peers, "tokens": tokens, "threshold": threshold, "bytes_per_token": size}
        safety = {"committee": committee, "witnesses": pool, "cheats": cheats, "risk": risk}
        emit({"network": network.id.hex(), "path": str(net), **sizes, **safety})
        return
    say(f"Issued {count(tokens, 'token')} to {count(peers, 'member')} in {net}.")
    say(f"Network id: {network.id.hex()}")
    say(f"Members serve while holding {threshold} or fewer.")
    say(
        f"A token moves when {network.quorum} of its {committee} witnesses, "
        f"drawn from a pool of {pool}, are running."
    )
    say(
        f"If {100 * cheats:g}% of witnesses cheat, the chance that a committee holds more than "
        f"{count(network.faulty, 'cheat')} is {100 * risk:.3g}%. --committee sets its size."
    )
    folder = shlex.quote(str(net))
    steps = [("scripnet broker", "# unless you have an MQTT broker")]
    if cards:
        say(f"Each file in {net / PASSES} is the pass of a member who holds its own key.")
        steps.append((f"scripnet publish {folder}", "# or hand over the pass files"))
    if homed := next((name for name in names if name not in cards), None):
        say(f"Each folder in {net / HOMES} is one member's home, and holds its secret key.")
        home = shlex.quote(str(net / HOMES / homed))
        steps.append((f"scripnet run {home}", "# and likewise each other member"))
    say("\nNext:")
    table([*steps, (f"scripnet audit {folder}", "# accounts for every token")])


@commands.command()
def admit(
    net: Net,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The new member's name.")
    ] = None,
    card: Annotated[
        str | None, typer.Option(help="Its card. Without one, a key and a home are made here.")
    ] = None,
    roster: RosterFile = None,
    encoding: Encoding = None,
    json: Json = False,
) -> None:
    """Add members, with tokens that keep the supply a peer on target."""
    from scripnet.designer.admission import admit
    from scripnet.designer.members import Member
    from scripnet.protocol.cards import read_card

    if (name is None) == (roster is None) or (roster and card is not None):
        raise BadInput("say whom to admit: either NAME, with --card if it has one, or --roster")
    if listed := _read_roster(roster, encoding):
        members = listed.members
    else:
        members = [Member(name or "", None if card is None else read_card(card))]
    with interruptible(), progress("Members") as advance:
        done = admit(net, members, advance)
    if json:
        emit(asdict(done))
        return
    say(f"Admitted {count(len(done.admitted), 'member')}.")
    table((new.name, count(new.tokens, "token"), new.path) for new in done.admitted[:NAMES_SHOWN])
    if len(done.admitted) > NAMES_SHOWN:
        say(f"  and {len(done.admitted) - NAMES_SHOWN:,} more")
    say(f"The network has {count(done.peers, 'member')} and {count(done.tokens, 'token')}.")
    if done.admitted:
        say(f"Next: hand these over, or run scripnet publish {shlex.quote(str(net))}")


@commands.command()
def audit(
    net: Net,
    homes: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[HOME]...", help="Members' homes that are not in NET/peers."),
    ] = None,
    json: Json = False,
) -> None:
    """Account for every token. Exits 1 if any is lost or duplicated."""
    from scripnet.lab.audit import audit

    found = audit(net, homes or ())
    if json:
        emit(found.to_json())
    else:
        show_audit(found)
    require_clean(found)


def _read_roster(path: Path | None, encoding: str | None) -> Roster | None:
    from scripnet.designer.roster import read_roster

    if path is None:
        return None
    roster = read_roster(path, encoding)
    for warning in roster.warnings:
        note(f"Warning: {warning}")
    return roster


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
