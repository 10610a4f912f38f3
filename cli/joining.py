"""`scripnet keygen`, `publish` and `join`: how a pass reaches a member who holds its own key."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from scripnet.cli import options
from scripnet.cli.options import Broker, Home, Net
from scripnet.cli.output import Json, count, emit, note, progress, say


def keygen(home: Home, json: Json = False) -> None:
    """Make a member's secret key, and print its public card.

    A key that is there already is kept, and its card is printed again.
    """
    from scripnet.node import joining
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
    json: Json = False,
) -> None:
    """Leave the charter and every member's grant on a broker."""
    from scripnet.lab import process
    from scripnet.node import publishing

    url = options.broker_url(broker)
    with progress("Messages") as advance:
        done = process.run(publishing.publish(net, url, timeout, advance))
    if json:
        emit(asdict(done))
        return
    say(f"Published the charter and {count(done.grants, 'grant')}, and read them back.")
    say("Tell members the broker's URL and the network's id. Each then runs:")
    say(f"  scripnet join HOME {done.network} --broker URL")


def join(
    home: Home,
    network: Annotated[
        str, typer.Argument(metavar="ID_OR_FILE", help="The network's id, or a pass file.")
    ],
    broker: Broker = None,
    timeout: Annotated[float, options.TIMEOUT] = 60,
    json: Json = False,
) -> None:
    """Fetch and verify a member's pass and tokens."""
    from scripnet.lab import process
    from scripnet.node import joining

    wanted = joining.network_id(network)
    url = options.broker_url(broker) if wanted else broker
    found = process.run(joining.join(home, wanted or Path(network), url, timeout))
    if json:
        emit(asdict(found))
        return
    tokens = count(found.holding, "token")
    if not found.changed:
        say(f"{found.name} has joined already, and holds {tokens}. Nothing was changed.")
        return
    say(f"Joined network {found.network} as {found.name}, holding {tokens}.")
    if not found.confirmed:
        say("The witnesses have not confirmed that yet; the node asks them before it spends.")
    if found.witness:
        say("You are a witness: others' payments need your node to keep running.")
    say(f"Next: scripnet run {shlex.quote(str(home))}" + (" --broker URL" if broker else ""))
