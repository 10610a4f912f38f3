"""The member that labs and `scripnet run` host: it witnesses, sells `echo`, and may buy it."""

import asyncio
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from random import Random

from scripnet.node import Node, NoTokens, Refused, ScripnetError
from scripnet.node.control.hosting import hosting

SERVICE = "echo"
PATIENCE = 10.0  # seconds for one request
CATCH_UP = 5  # about how many overdue requests are made after a stall

log = logging.getLogger("scripnet.lab")


def echo_node(
    home: str | os.PathLike[str],
    broker: str | None,
    report: bool = False,
    threshold: int | None = None,
) -> Node:
    node = Node(home, broker, threshold=threshold, report=report)

    @node.service(SERVICE)
    async def echo(argument: bytes) -> bytes:
        return argument

    return node


async def serve(
    home: str | os.PathLike[str],
    broker: str | None,
    ready: Callable[[Node], None],
    ask_every: float | None = None,
    report: bool = False,
    threshold: int | None = None,
    tries: int = 1,
) -> None:
    """Run a member until cancelled, and call `ready` once it is connected."""
    async with echo_node(home, broker, report, threshold) as node, hosting(node, Path(home)):
        ready(node)
        await (
            asyncio.Event().wait() if ask_every is None else ask(node, ask_every, Random(), tries)
        )


async def ask(node: Node, every: float, random: Random, tries: int = 1) -> None:
    """The paper's matching in continuous time: a request asks up to `tries` random servers."""
    node.providers(SERVICE)  # the first look starts following presences
    now = asyncio.get_running_loop().time
    due = now()
    while True:
        # A trade takes longer than finding no token. If that delayed the next request, members
        # with no token would ask more often than the others, and efficiency would read low.
        due = max(due, now() - CATCH_UP * every) + random.expovariate(1 / every)
        await asyncio.sleep(due - now())
        try:
            for late in node.uncollected():  # or they would pile up until no more can be bought
                if late.ready:
                    await node.collect(late.id, timeout=PATIENCE)
            if servers := node.providers(SERVICE):
                with suppress(NoTokens):
                    server = random.choice(servers) if tries == 1 else None
                    await node.request(SERVICE, b"ping", peer=server, tries=tries, timeout=PATIENCE)
        except ScripnetError as error:
            if not (isinstance(error, Refused) and error.reason == "declined"):
                log.warning("a request failed: %s", error)
