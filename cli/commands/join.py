"""`scripnet keygen`, `publish` and `join`: how a pass reaches a member who holds its own key."""

import shlex
from contextlib import suppress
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
        say("Tell members the broker's URL and the network's id. Each then runs:")
        say(f"  scripnet join HOME {done.network} --broker URL")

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


def join(
    home: Home,
    network: Annotated[
        str, typer.Argument(metavar="ID_OR_FILE", help="The network's id, or a pass file.")
    ],
    broker: Broker = None,
    timeout: Annotated[float, options.TIMEOUT] = 60,
    json: Json = False,
) -> None:
    """Fetch and verify a member's pass and tokens.

    The home remembers the broker, without any login, so later commands need no --broker.
    """
    from scripnet.node import tasks
    from scripnet.node.membership import join as joining
    from scripnet.node.transport.address import remember_broker

    wanted = joining.network_id(network)
    url = options.broker_url(broker, home) if wanted else broker
    found = tasks.run(joining.join(home, wanted or Path(network), url, timeout))
    moved = broker is not None and remember_broker(home, broker)
    if json:
        emit(asdict(found))
        return
    tokens = count(found.holding, "token")
    if not found.changed:
        change = "The home now remembers this broker." if moved else "Nothing was changed."
        say(f"{found.name} has joined already, and holds {tokens}. {change}")
        return
    say(f"Joined network {found.network} as {found.name}, holding {tokens}.")
    if not found.confirmed:
        say("The witnesses have not confirmed that yet; the node asks them before it spends.")
    if found.witness:
        say("You are a witness: others' payments need your node to keep running.")
    say(f"Next: scripnet run {shlex.quote(str(home))}")
