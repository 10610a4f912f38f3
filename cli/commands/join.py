"""`scripnet keygen`, `publish` and `join`: how a pass reaches a member who holds its own key."""

import shlex
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from scripnet.cli import options
from scripnet.cli.options import Broker, Home, Net
from scripnet.cli.terminal import (
    Json,
    count,
    emit,
    log_warnings,
    never_blocking,
    note,
    progress,
    say,
    warn,
)


def keygen(home: Home, json: Json = False) -> None:
    """Make a member's secret key, and print its public card.

    A key that is there already is kept, and its card is printed again.
    """
    from scripnet.node.membership import join as joining
    from scripnet.protocol.cards import card_text

    keys, new = joining.keygen(home)
    if json:
        emit({"card": card_text(keys), "id": keys.key.hex(), "path": str(home), "new": new})
        return
    note(f"Made a secret key in {home}." if new else f"{home} has a key already, which is kept.")
    note("Send the designer your name and this card, which is public:")
    say(card_text(keys))


def publish(
    net: Net,
    broker: Broker = None,
    timeout: Annotated[float, options.TIMEOUT] = 30,
    stay: Annotated[
        bool,
        typer.Option(
            "--stay", help="Keep answering joiners, if the broker keeps no retained messages."
        ),
    ] = False,
    json: Json = False,
) -> None:
    """Leave the charter and every member's pass and tokens on a broker."""
    import asyncio

    from scripnet.node import tasks
    from scripnet.node.membership import publish as publishing

    url = options.broker_url(broker)

    async def leave() -> publishing.Published:
        with progress("Messages") as advance:
            return await publishing.publish(net, url, timeout, advance)

    def report(done: publishing.Published, outcome: str) -> None:
        if json:
            emit(asdict(done))
            return
        say(outcome.format(f"the charter and {count(done.grants, 'grant')}"))
        say(f"Send members what `scripnet invite {shlex.quote(str(net))}` prints for this broker.")
        say("Or tell them the broker's URL and the network's id. Each then runs:")
        say(f"  scripnet join HOME {done.founding} --broker URL")

    async def answer() -> None:
        async with publishing.answering(net, url) as done:
            try:
                # `answering` has already warned of the grants that are too big to send.
                with suppress(publishing.TooBig):
                    await leave()
            except publishing.NotKept:
                note("This broker keeps nothing: members can join by id only while this runs.")
            report(done, "Answering calls for {}. Ctrl-C stops.")
            await asyncio.Event().wait()

    if stay:
        log_warnings()
        with suppress(asyncio.CancelledError, KeyboardInterrupt), never_blocking(serving=True):
            tasks.run(tasks.until_signal(answer()))
    else:
        report(tasks.run(leave()), "Published {}, and read them back.")


def invite(net: Net, broker: Broker = None, json: Json = False) -> None:
    """Print one word for members to join with: the network's id, the broker and its CA.

    It holds no login or key, is the same for every member, and stays good through renewals.
    """
    from scripnet.node.membership import invitation as inviting
    from scripnet.node.transport.address import brokers
    from scripnet.protocol.invitations import invitation_text

    made = inviting.invite(net, url := options.broker_url(broker))
    text, found = invitation_text(made), brokers(url)
    if json:
        emit({"invitation": text, "founding": made.network.hex(), "broker": made.brokers})
        return
    ca = " and its CA's certificate" if made.authorities else ""
    note(f"This names the network {made.network.hex()}, and {made.brokers}{ca}.")
    if all(each.is_local for each in found):
        note("Only this machine can reach that address: for others, give --broker URL.")
    if any(each.username or each.cert for each in found):
        note("Your login and client certificate are left out: members need their own.")
    note("After `scripnet publish`, each member runs `scripnet join HOME INVITATION` with:")
    say(text)


def join(
    home: Home,
    network: Annotated[
        str,
        typer.Argument(
            metavar="ID_OR_FILE",
            help="An invitation or a file with one, the network's id, or a pass file.",
        ),
    ],
    broker: Broker = None,
    timeout: Annotated[float, options.TIMEOUT] = 60,
    json: Json = False,
) -> None:
    """Fetch and verify a member's pass and tokens.

    The home remembers the broker and its CA's certificate, without any login, so later commands
    need no --broker. A member that was dropped and is admitted again joins with its old home.
    """
    from scripnet.cli.invitations import given_network, guard_login
    from scripnet.node import tasks
    from scripnet.node.membership import join as joining
    from scripnet.node.membership.invitation import invited_broker
    from scripnet.node.transport.address import remember_broker, remembered_addresses
    from scripnet.node.transport.link import MqttLink
    from scripnet.protocol.errors import BadInput
    from scripnet.protocol.invitations import Invitation

    source, url, known = given_network(network), None, remembered_addresses(home)
    with ExitStack() as stack:
        if isinstance(source, Invitation):
            url = stack.enter_context(invited_broker(source, broker))
            guard_login(home, source, broker)
            if broker is not None:
                url = options.broker_url(url, home)
            source, broker = source.network, url
        if isinstance(source, bytes) or broker is not None:
            url = url or options.broker_url(broker, home)
        elif known:  # a pass file needs no broker, so one that cannot be used is no obstacle
            try:
                MqttLink(url := options.broker_url(None, home))
            except BadInput as error:
                url = None
                warn(f"cannot tell whether the network was renewed: {error}")
        found = tasks.run(joining.join(home, source, url, timeout, warn))
        moved = bool(broker and url and (remember_broker(home, url) or not known))
    if json:
        emit(asdict(found))
        return
    tokens = count(found.holding, "token")
    if not found.changed:
        now = f"The home now remembers this broker: {','.join(remembered_addresses(home))}."
        change = now if moved else "Nothing was changed."
        say(f"{found.name} has joined already, and holds {tokens}. {change}")
        return
    say(f"Joined network {found.founding} as {found.name}, holding {tokens}.")
    if isinstance(source, Path) and found.founding != found.network:
        say("A pass file does not prove that id. To check it, join again with the invitation.")
    if not found.confirmed:
        say("The witnesses have not confirmed that yet; the node asks them before it spends.")
    if found.witness:
        say("You are a witness: others' payments need your node to keep running.")
    say(f"Next: scripnet run {shlex.quote(str(home))}")
