"""`scripnet run`, `status` and `restore`: one member at a time."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from scripnet.cli.measurement import count
from scripnet.cli.output import Json, emit, note, say, table

commands = typer.Typer()

Home = Annotated[Path, typer.Argument(metavar="HOME", help="A member's folder: NET/peers/NAME.")]
Broker = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        envvar="SCRIPNET_BROKER",
        help="The broker, or a cluster's with commas between. By default, where `broker` listens.",
    ),
]


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(self.format(record))


def log_warnings() -> None:
    handler = _Notes(logging.WARNING)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logging.getLogger("scripnet").addHandler(handler)


@commands.command()
def run(
    home: Home,
    broker: Broker = None,
    ask_every: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Also ask a random member for `echo`, this often."),
    ] = None,
    report: Annotated[
        bool, typer.Option("--report", help="Publish how requests end, for `scripnet watch`.")
    ] = False,
) -> None:
    """Run a member that witnesses and sells `echo`, until Ctrl-C."""
    import asyncio

    from scripnet.lab import member, process
    from scripnet.node import Node

    def ready(node: Node) -> None:
        say(f"{node.name} is running with {count(node.holding, 'token')}. Ctrl-C stops it.")

    log_warnings()
    serving = member.serve(home, broker, ready, ask_every, report)
    with suppress(asyncio.CancelledError, KeyboardInterrupt):
        process.run(process.until_signal(serving))


@commands.command()
def status(home: Home, json: Json = False) -> None:
    """Show what a member holds. Its node may be running."""
    from scripnet.node.status import read_status

    found = read_status(home)
    report = found.to_json()
    if json:
        emit(report)
        return
    serving = "yes" if report["serving"] else "no"
    table(
        [
            ("name", found.name),
            ("id", found.id),
            ("network", found.network),
            ("holding", count(len(found.held), "token")),
            ("serving", f"{serving}: it serves while holding {found.threshold} or fewer"),
            ("witness", "yes" if found.witness else "no"),
            ("pending", count(len(found.paying), "payment")),
            ("uncollected", count(found.uncollected, "result")),
        ],
        indent="",
    )
    table(found.results)


@commands.command()
def restore(
    home: Home,
    broker: Broker = None,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for the witnesses.")] = 60,
    json: Json = False,
) -> None:
    """Rebuild a lost, damaged or old wallet from the witnesses. It needs only the key and pass."""
    from dataclasses import asdict

    from scripnet.lab import process
    from scripnet.node import restore as restoring
    from scripnet.node.broker import DEFAULT_BROKER

    async def work() -> None:
        url = DEFAULT_BROKER if broker is None else broker
        found = await restoring.restore(home, url, timeout)
        if json:
            emit(asdict(found))
            return
        votes = f", and a witness's votes on {count(found.votes, 'token')}" if found.votes else ""
        say(f"Restored: the wallet holds {count(found.holding, 'token')}{votes}.")
        if found.kept:
            say(f"The damaged wallet is kept in {found.kept}.")
        if found.unheard:
            say(f"No answer from {', '.join(found.unheard)}. Run this again later to be sure.")

    process.run(work())
