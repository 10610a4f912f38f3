"""The member that labs and `scripnet run` host: it witnesses, sells `echo`, and may buy it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from random import Random

from scripnet.node import Node, NoTokens, Refused, ScripnetError
from scripnet.node.control.handover import running

SERVICE = "echo"
PATIENCE = 10.0  # seconds for one request
CATCH_UP = 5  # about how many overdue requests are made after a stall

log = logging.getLogger("scripnet.lab")


def sell_echo(node: Node) -> None:
    @node.service(SERVICE)
    async def echo(argument: bytes) -> bytes:
        return argument


async def serve(
    node: Node, home: Path, ready: Callable[[Node], None], buy: Callable[[], Awaitable[None]] | None
) -> None:
    """Run a member until cancelled. Once it is connected, call `ready` and then `buy`."""
    async with running(node, home):
        ready(node)
        await (buy() if buy else asyncio.Event().wait())


async def together(nodes: Mapping[Path, Node], work: Callable[[Path], Awaitable[None]]) -> None:
    """Run `work` for all homes at once. The first failure stops them all, and names its home."""

    async def run(home: Path) -> None:
        try:
            await work(home)
        except ScripnetError as error:
            if len(nodes) > 1 and str(home) not in str(error):
                raise ScripnetError(f"{home}: {error}") from error
            raise

    try:
        async with asyncio.TaskGroup() as group:
            try:
                await asyncio.wait([group.create_task(run(home)) for home in nodes])
            finally:  # before the work is cancelled, so that its requests count as cut short
                for node in nodes.values():
                    node._end_run()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def ask(node: Node, every: float, random: Random, tries: int = 1) -> None:
    """The paper's matching in continuous time: a request asks up to `tries` random servers."""
    node.providers(SERVICE)  # the first call makes the node start tracking who is online
    now = asyncio.get_running_loop().time
    due = now()
    while True:
        # A trade takes longer than finding no token. If that delayed the next request, members
        # with no token would ask more often than the others, and efficiency would read low.
        due = max(due, now() - CATCH_UP * every) + random.expovariate(1 / every)
        await asyncio.sleep(due - now())
        try:
            # Uncollected results would pile up and block further purchases.
            for late in node.uncollected():
                if late.ready:
                    await node.collect(late.id, timeout=PATIENCE)
            if servers := node.providers(SERVICE):
                with suppress(NoTokens):
                    server = random.choice(servers) if tries == 1 else None
                    await node.request(SERVICE, b"ping", peer=server, tries=tries, timeout=PATIENCE)
        except ScripnetError as error:
            if not (isinstance(error, Refused) and error.reason == "declined"):
                log.warning("a request failed: %s", error)
