"""The member that labs and `scripnet run` host: it witnesses, sells `echo`, and may buy it."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Mapping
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
    node: Node, home: Path, ready: Callable[[Node], None], ask_every: float | None, tries: int = 1
) -> None:
    """Run a member until cancelled, and call `ready` once it is connected."""
    async with node, hosting(node, home):
        ready(node)
        await (
            asyncio.Event().wait() if ask_every is None else ask(node, ask_every, Random(), tries)
        )


async def together(members: Mapping[Path, Callable[[], Awaitable[None]]]) -> None:
    """Run each home's member. The first to fail stops them all, and is named."""

    async def run(home: Path) -> None:
        try:
            await members[home]()
        except ScripnetError as error:
            if len(members) > 1 and str(home) not in str(error):
                raise ScripnetError(f"{home}: {error}") from error
            raise

    try:
        async with asyncio.TaskGroup() as group:
            for home in members:
                group.create_task(run(home))
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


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
