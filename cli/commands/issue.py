"""`scripnet issue` and `admit`: make a network, and add members to it."""

import io
import shlex
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands import design
from scripnet.cli.options import Encoding, Net
from scripnet.cli.terminal import (
    NAMES_SHOWN,
    Json,
    count,
    emit,
    interruptible,
    note,
    progress,
    say,
    table,
)
from scripnet.lab.option_table import OPTIONS, Scope, within
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import parse_size

RosterFile = Annotated[
    Path | None,
    typer.Option("--roster", metavar="FILE", help="A CSV with columns name, card and witness."),
]


@options.takes(within(Scope.PROTOCOL), design.LOG_OPTIONS)
def issue(
    net: Net,
    peers: Annotated[int | None, options.flag(OPTIONS["peers"])] = None,
    roster: RosterFile = None,
    encoding: Encoding = None,
    committee: Annotated[
        int | None, typer.Option(metavar="N", help="Witnesses for each token. By default 4.")
    ] = None,
    witnesses: Annotated[int, options.flag(OPTIONS["witnesses"])] = 0,
    uptime: Annotated[
        float | None,
        typer.Option(
            metavar="NUMBER",
            help="The share of the time that a witness is online, to show how often a token can "
            "move. By default 0.5, or 0.99 if all of them only witness.",
        ),
    ] = None,
    cheats: Annotated[
        float,
        typer.Option(
            metavar="NUMBER", help="The share of witnesses assumed to cheat, to show the risk."
        ),
    ] = 0.1,
    bytes_per_token: Annotated[
        str, typer.Option(metavar="SIZE", help="How much of a file one token buys.")
    ] = "64MiB",
    trace: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Design from this log, with -r and --half-life."),
    ] = None,
    json: Json = False,
    **protocol: Any,
) -> None:
    """Sign a new network: its charter, and a pass and tokens for each member.

    Give -r and --beta to have a protocol designed, or --supply and --threshold to name one.
    Or give --trace, -r and --half-life to have one designed from a community's log.
    """
    from scripnet.designer import assumptions, issue
    from scripnet.protocol.documents import HOMES, PASSES

    of_log = design.pop_options(protocol, design.LOG_OPTIONS)
    if trace:
        plan = design.designed(protocol, trace=trace, encoding=encoding, **of_log)
        protocol = {"supply": plan.supply, "threshold": plan.threshold}
        encoding = encoding if roster else None
    else:
        design.refuse_without_trace(**of_log)
    with options.warnings_shown(), interruptible(), progress("Members") as advance:
        new = issue(
            net,
            peers=peers,
            roster=roster,
            encoding=encoding,
            committee=committee,
            witnesses=witnesses,
            uptime=uptime,
            cheats=cheats,
            bytes_per_token=parse_size(bytes_per_token),
            progress=advance,
            **protocol,
        )
    if trace:
        assumptions.remember(net, design.numbers_of(plan))
    if json:
        emit(new.to_json())
        return
    say(f"Issued {count(new.tokens, 'token')} to {count(new.peers, 'member')} in {net}.")
    say(f"Network id: {new.network}")
    say(f"Members serve while holding {new.threshold} or fewer.")
    say(
        f"A token moves when {new.quorum} of its {new.committee} witnesses, "
        f"drawn from a pool of {new.witnesses}, are running."
    )
    say(
        f"If {100 * cheats:g}% of witnesses cheat, the chance that a committee holds more than "
        f"{count(new.faulty, 'cheat')} is {100 * new.risk:.3g}%. --committee sets its size."
    )
    say(
        f"If each witness is online {100 * new.uptime:g}% of the time, a token can move "
        f"{100 * new.movable:.4g}% of the time. --uptime states another share."
    )
    if new.advice:
        say(new.advice)
    if new.witness_only:
        say(
            f"The pool has {count(len(new.witness_only), 'member')} that will only witness. "
            "Witnesses under one operator amount to trusting that operator: it can freeze "
            "tokens, or let them be spent twice."
        )
    folder = shlex.quote(str(net))
    steps = [("scripnet broker", "# unless you have an MQTT broker")]
    if len(new.homes) < new.peers + len(new.witness_only):
        say(f"Each file in {net / PASSES} is the pass of a member who holds its own key.")
        steps.append((f"scripnet publish {folder}", "# or hand over the pass files"))
        steps.append((f"scripnet invite {folder}", "# prints what members join with"))
    if new.homes:
        say(f"Each folder in {net / HOMES} is one member's home, and holds its secret key.")
        home = shlex.quote(str(next(iter(new.homes.values()))))
        steps.append((f"scripnet run {home}", "# and likewise each other member"))
    say("\nNext:")
    table([*steps, (f"scripnet audit {folder}", "# accounts for every token")])


def roster(net: Net, json: Json = False) -> None:
    """Print today's members as a roster, in UTF-8, to edit and give to `renew --roster`."""
    from scripnet.designer.renewal.steps import is_unfinished
    from scripnet.designer.roster import roster_text, todays_members
    from scripnet.node.membership.network import founding_id, read_network, read_register

    network = read_network(net)
    rows = todays_members(network, read_register(net, network))
    if is_unfinished(net):
        note("A renewal is unfinished, and may change these: run `scripnet renew` again.")
    if json:
        emit({"founding": founding_id(net).hex(), "members": rows})
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    say(roster_text(rows).removesuffix("\n"))


def admit(
    net: Net,
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The new member's name.")
    ] = None,
    card: Annotated[
        str | None,
        typer.Option(
            "--card",
            metavar="CARD",
            help="The card from `keygen`, or a file with it. By default a key and home are made.",
        ),
    ] = None,
    roster: RosterFile = None,
    encoding: Encoding = None,
    tokens: Annotated[
        int | None, typer.Option(metavar="N", help="What each gets instead. It may be 0.")
    ] = None,
    json: Json = False,
) -> None:
    """Add members, with enough tokens to keep the average holding at the supply."""
    from scripnet.cli.cards import given_card
    from scripnet.designer.admission import admit
    from scripnet.designer.members import NewMember
    from scripnet.designer.options import members as members_named

    if (name is None) == (roster is None) or (roster and card is not None):
        raise BadInput("say whom to admit: either NAME, with --card if it has one, or --roster")
    with options.warnings_shown():
        listed = members_named(None, roster, encoding)[1]
    if listed:
        members = listed.members
    else:
        members = [NewMember(name or "", None if card is None else given_card(card))]
    with interruptible(), progress("Members") as advance:
        done = admit(net, members, advance, tokens)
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
        say(f"Members with a key of their own then join with the invitation, or {done.founding}")
