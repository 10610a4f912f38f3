"""`scripnet renew`: succeed a network with a new one."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands.community import RosterFile
from scripnet.cli.options import Broker, Net
from scripnet.cli.rosters import Encoding
from scripnet.cli.telling import renewals
from scripnet.cli.telling.output import Json, emit, log_warnings, note, say
from scripnet.protocol.errors import ScripnetError

if TYPE_CHECKING:
    from scripnet.designer.choosing.terms import Terms
    from scripnet.designer.renewal.intent import Wishes

LINGER = 5.0  # seconds for running members to ask, where the broker keeps nothing


@options.takes(options.protocol_options)
def renew(
    net: Net,
    roster: RosterFile = None,
    encoding: Encoding = None,
    remove: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A member that leaves. Repeat it for several."),
    ] = None,
    rho: Annotated[
        float | None,
        typer.Option(
            parser=options.parser("rho"),
            metavar="NUMBER",
            help="The share of peers that ask each round. By default the charter's.",
        ),
    ] = None,
    committee: Annotated[
        int | None, typer.Option(metavar="N", help="Witnesses for each token. By default as now.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Close the network without asking.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Settle even tokens of which nobody reports anything.")
    ] = False,
    broker: Broker = None,
    timeout: Annotated[float, options.seconds("The longest wait for any one member.")] = 30,
    json: Json = False,
    **protocol: Any,
) -> None:
    """Replace the network with a successor: other witnesses, members, keys or protocol.

    Those who stay keep their holdings, and running nodes follow by themselves. In the roster, a
    name with no card keeps its key, a new card replaces it, and a name left out leaves. --remove
    needs no roster. What you do not give stays as it is.
    """
    import asyncio
    from random import SystemRandom

    from scripnet.designer.renewal import renewing
    from scripnet.node import event_loop
    from scripnet.node.membership import publishing
    from scripnet.node.renewing.inquiry import inquiring
    from scripnet.node.transport.mqtt import MqttLink

    url, tell, kept = options.broker_url(broker), note if json else say, True

    async def approve(ahead: renewing.Prospect) -> bool:
        for line in renewals.foresee(ahead):
            tell(line)
        return yes or await _confirmed(ahead.resumed)

    async def publish() -> None:
        nonlocal kept
        try:
            await publishing.publish(net, url, timeout)
        except publishing.NotKept:
            kept = False
            await asyncio.sleep(LINGER)
        except publishing.TooBig as error:  # only joining by the network's id needs a grant
            note(f"Warning: {error}")

    log_warnings()
    with options.warnings_shown():
        wishes, terms = _asked(net, roster, encoding, committee, rho, protocol)
        wishes = replace(wishes, remove=remove or ())
        hands = renewing.Hands(
            lambda network, key: inquiring(network, key, MqttLink(url), SystemRandom(), timeout),
            approve,
            publish,
            terms,
        )
        try:
            outcome = event_loop.run(renewing.renew(net, wishes, hands, force=force))
        except (KeyboardInterrupt, ScripnetError, OSError):
            if renewing.is_unfinished(net):
                note("The network is closed: run `scripnet renew` again to finish.")
            raise
    if outcome is None:
        state = "the network is closed" if renewing.is_unfinished(net) else "nothing was closed"
        raise ScripnetError(f"{state}. Answer yes, or give --yes, to renew")
    if not outcome.done:
        tell(
            "An earlier `scripnet renew` had signed this successor, with the options given then. "
            "To apply others, renew once more."
        )
    if json:
        emit(renewals.to_json(outcome))
    else:
        for line in renewals.report(outcome):
            say(line)
    if not kept:
        note(
            "This broker keeps nothing, so members who are away will follow from the witnesses. "
            f"Until those have followed, keep `scripnet publish {shlex.quote(str(net))} --stay` "
            "running."
        )


def _asked(
    net: Net,
    roster: RosterFile,
    encoding: Encoding,
    committee: int | None,
    rho: float | None,
    protocol: dict[str, Any],
) -> tuple[Wishes, Callable[[int], Terms] | None]:
    """A supply or a threshold may be given alone."""
    from scripnet.designer import options as keywords
    from scripnet.designer.desk import at_desk
    from scripnet.designer.renewal.intent import Wishes

    listed = keywords.members(None, roster, encoding)[1]
    wishes = Wishes(committee=committee)
    if listed:
        wishes = Wishes(listed.members, listed.witnesses, committee)
    given = {name: it for name, it in protocol.items() if it is not None and it is not False}
    if rho is None and len(given) <= 1 and given.keys() <= {"supply", "threshold"}:
        return replace(wishes, **given), None
    if rho is None:
        with at_desk(net) as desk:
            rho = (desk.intent() or desk.network.charter).rho
    given["rho"] = rho
    return wishes, lambda peers: keywords.protocol(peers, given)


async def _confirmed(closed: bool) -> bool:
    """Read in a thread that Ctrl-C need not wait for, while the link stays alive."""
    import asyncio
    import threading
    from concurrent.futures import Future

    answer: Future[str] = Future()

    def read() -> None:
        try:
            with open(0, "rb", buffering=0, closefd=False) as keyboard:
                answer.set_result(keyboard.readline().decode(errors="replace"))
        except OSError:
            answer.set_result("")

    note(f"{'Signing' if closed else 'Closing'} cannot be undone. Renew the network? [y/N]")
    threading.Thread(target=read, daemon=True).start()
    return (await asyncio.wrap_future(answer)).strip().lower() in ("y", "yes")
