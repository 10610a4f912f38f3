"""`scripnet doctor`: test whether a broker has all that a node needs."""

from dataclasses import asdict
from typing import Annotated

import typer

from scripnet.cli.options import Broker
from scripnet.cli.terminal import Json, emit, say
from scripnet.protocol.errors import BadInput


def doctor(
    broker: Broker = None,
    network: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The network to test, if access rules name one."),
    ] = None,
    json: Json = False,
) -> None:
    """Try a broker for all that a node needs. It needs no home and leaves nothing behind."""
    from scripnet.node import tasks
    from scripnet.node.membership.join import network_id
    from scripnet.node.transport.doctor import Finding, examine, examine_libraries

    wanted = None if network is None else network_id(network)
    if network is not None and wanted is None:
        raise BadInput("--network takes a network's id: the 64 hex digits that `issue` prints")
    findings: list[Finding] = []

    def show(found: Finding) -> None:
        if not json:
            if not findings or findings[-1].broker != found.broker:
                say(found.broker)
            say(f"  {found.verdict:4}  {found.check:11}  {found.detail}")
            if found.remedy:
                say(" " * 21 + found.remedy)
        findings.append(found)

    async def work() -> None:
        async for found in examine(broker, wanted):
            show(found)

    tasks.run(work())
    show(examine_libraries())
    usable = all(found.verdict != "fail" for found in findings)
    if json:
        emit({"usable": usable, "checks": [asdict(found) for found in findings]})
    else:
        say("This broker will do." if usable else "This broker will not do as it is.")
    raise typer.Exit(0 if usable else 1)
