"""`scripnet renew`: close a network, and replace it with a successor."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands.issue import RosterFile
from scripnet.cli.options import Broker, Encoding, Net
from scripnet.cli.terminal import Json, emit, log_warnings, note, say
from scripnet.cli.text import renewal
from scripnet.lab.option_table import OPTIONS, Scope, within
from scripnet.protocol.errors import ScripnetError

if TYPE_CHECKING:
    from scripnet.designer.renewal.changes import RequestedChanges
    from scripnet.designer.search.terms import Terms

# If the broker retains nothing, running members must ask for the news of the renewal. The command
# stays for this many seconds to answer them.
LINGER = 5.0

_RHO = replace(
    OPTIONS["rho"], default=None, help=f"{OPTIONS['rho'].help} By default the charter's."
)


@options.takes(within(Scope.PROTOCOL), [_RHO])
def renew(
    net: Net,
    roster: RosterFile = None,
    encoding: Encoding = None,
    remove: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A member that leaves. Repeat it for several."),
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

    from scripnet.designer.renewal import steps
    from scripnet.node import tasks
    from scripnet.node.membership import publish as publishing
    from scripnet.node.renewal.inquiry import inquiring
    from scripnet.node.transport.link import MqttLink

    url, tell, kept = options.broker_url(broker), note if json else say, True

    async def approve(preview: steps.RenewalPreview) -> bool:
        for line in renewal.foresee(preview):
            tell(line)
        return yes or await _confirmed(preview.resumed)

    async def publish() -> None:
        nonlocal kept
        try:
            await publishing.publish(net, url, timeout)
        except publishing.NotKept:
            kept = False
            await asyncio.sleep(LINGER)
        except publishing.TooBig as error:
            # This is only a warning, since a published grant is needed only by a member that joins
            # by the network's id.
            note(f"Warning: {error}")

    log_warnings()
    with options.warnings_shown():
        changes, terms = _asked(net, roster, encoding, committee, protocol)
        changes = replace(changes, remove=remove or ())
        hooks = steps.RenewalHooks(
            lambda network, key: inquiring(network, key, MqttLink(url), SystemRandom(), timeout),
            approve,
            publish,
            terms,
        )
        try:
            outcome = tasks.run(steps.renew(net, changes, hooks, force=force))
        except (KeyboardInterrupt, ScripnetError, OSError):
            if steps.is_unfinished(net):
                note("The network is closed: run `scripnet renew` again to finish.")
            raise
    if outcome is None:
        state = "the network is closed" if steps.is_unfinished(net) else "nothing was closed"
        raise ScripnetError(f"{state}. Answer yes, or give --yes, to renew")
    if not outcome.done:
        tell(
            "An earlier `scripnet renew` had signed this successor, with the options given then. "
            "To apply others, renew once more."
        )
    if json:
        emit(renewal.to_json(outcome))
    else:
        for line in renewal.report(outcome):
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
    given: dict[str, Any],
) -> tuple[RequestedChanges, Callable[[int], Terms] | None]:
    """The changes that the options ask for, and a function that chooses a new protocol.

    The function takes the number of peers. It is None if the options name no protocol, or only a
    supply, or only a threshold.
    """
    from scripnet.designer import options as keywords
    from scripnet.designer.folder import locked_folder
    from scripnet.designer.renewal.changes import RequestedChanges

    listed = keywords.members(None, roster, encoding)[1]
    changes = RequestedChanges(committee=committee)
    if listed:
        changes = RequestedChanges(listed.members, listed.witnesses, committee)
    if len(given) <= 1 and given.keys() <= {"supply", "threshold"}:
        return replace(changes, **given), None
    if "rho" not in given:
        with locked_folder(net) as designer_folder:
            given["rho"] = (designer_folder.intent() or designer_folder.network.charter).rho
    return changes, lambda peers: keywords.protocol(peers, given)


async def _confirmed(closed: bool) -> bool:
    """Ask the user whether to go on.

    A daemon thread reads the answer, so the link stays alive and Ctrl-C need not wait for it.
    """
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
