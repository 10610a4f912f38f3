"""`scripnet renew`: close a network, and replace it with a successor."""

from __future__ import annotations

import math
import shlex
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options
from scripnet.cli.commands import design
from scripnet.cli.commands.issue import RosterFile
from scripnet.cli.options import Broker, Encoding, Net
from scripnet.cli.terminal import Json, emit, log_warnings, note, say
from scripnet.cli.text import renewal
from scripnet.lab.option_table import OPTIONS, Scope, within
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from scripnet.designer.renewal.changes import RequestedChanges
    from scripnet.designer.search.terms import Terms
    from scripnet.protocol.documents import Design

# If the broker retains nothing, running members must ask for the news of the renewal. The command
# stays for this many seconds to answer them.
LINGER = 5.0

_RHO = replace(
    OPTIONS["rho"], default=None, help=f"{OPTIONS['rho'].help} By default the charter's."
)


_TRACE = replace(
    OPTIONS["trace"],
    help="Design anew from this log, or this folder of members' histories. "
    "-r and --half-life are by default those that the network was designed with.",
)


@options.takes(within(Scope.PROTOCOL), [_RHO, _TRACE], design.LOG_OPTIONS)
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
    withdraw: Annotated[
        bool,
        typer.Option(
            "--withdraw", help="Bring the supply down to its target, in proportion to holdings."
        ),
    ] = False,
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

    Those who stay keep their holdings, unless you --withdraw, and running nodes follow by
    themselves. In the roster, a name with no card keeps its key, a new card replaces it, and a name
    left out leaves. --remove needs no roster. What you do not give stays as it is.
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
        changes = replace(changes, remove=remove or (), withdraw=withdraw)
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
    from scripnet.designer import assumptions
    from scripnet.designer import options as keywords
    from scripnet.designer.folder import locked_folder
    from scripnet.designer.renewal.changes import RequestedChanges

    trace, of_log = given.pop("trace", None), design.pop_options(given, design.LOG_OPTIONS)
    if not trace:
        design.refuse_without_trace(**of_log)
    listed = keywords.members(None, roster, encoding if roster or not trace else None)[1]
    changes = RequestedChanges(committee=committee)
    if listed:
        changes = RequestedChanges(listed.members, listed.witnesses, committee)
    if not trace and len(given) <= 1 and given.keys() <= {"supply", "threshold"}:
        return replace(changes, **given), None
    with locked_folder(net) as designer_folder:
        rules = designer_folder.intent() or designer_folder.network.charter
        before = assumptions.remembered(net, rules)
    if trace:
        return changes, _from_log(given, before, trace=trace, encoding=encoding, **of_log)
    if before and before.beta and given.keys().isdisjoint({"ratio", "beta", "supply", "threshold"}):
        given = assumptions.options_of(before) | given  # as in `renew --popularity 0.5`
    return changes, lambda peers: keywords.protocol(peers, {"rho": rules.rho} | given)


def _from_log(
    given: dict[str, Any], before: Design | None, **of_log: Any
) -> Callable[[int], Terms]:
    """Design from a log, by default with the numbers that the network was designed with.

    The log tells how often a member asks, and so how long the model's round and its half-life are.
    """
    from scripnet.designer import options as keywords
    from scripnet.lab.options import checked_trace
    from scripnet.lab.traces import replay

    if before:
        given = {"ratio": before.ratio[0]} | given
        if "half_life" not in of_log and before.half_life:
            of_log["half_life"] = before.half_life
        elif "half_life" not in of_log and before.beta:
            with keywords.warnings_heard():  # the design reads the log again, and says these
                log = checked_trace(of_log)
            if log.times is None or not (rate := replay.rate(log)):
                raise BadInput(f"{log.file} has no times that differ, which a design needs")
            beta = before.beta[0]
            of_log["half_life"] = math.log(2) * beta / (1 - beta) * before.rho / rate
    plan = design.designed(given, **of_log)
    unit = "s" if plan.implied["in_seconds"] else "of the log's units"
    note(
        f"From {plan.trace['matches']:,} requests among {plan.peers:,} members, at a ratio of "
        f"{plan.ratio:g} and a half-life of {plan.half_life:,.6g} {unit}: supply "
        f"{plan.supply:g} and threshold {plan.threshold}, which serve {plan.efficiency:.1%}."
    )
    named = {"supply": plan.supply, "threshold": plan.threshold}
    return lambda peers: keywords.protocol(peers, named)._replace(design=design.numbers_of(plan))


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
