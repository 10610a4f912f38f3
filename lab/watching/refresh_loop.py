"""Follows a network, and gives the HTTP server a new snapshot of it every second."""

import asyncio
import threading
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from scripnet.lab.measuring.efficiency_from_counters import CounterBoard, watching
from scripnet.lab.watching.http_server import PageServer
from scripnet.lab.watching.snapshot import Snapshot, Timeline
from scripnet.node.transport.broker_address import Urls

EVERY = 1.0


@asynccontextmanager
async def serving(
    network: str,
    broker: Urls,
    port: int,
    host: str | None = None,
    peers: int | None = None,
    tries: int = 1,
    spread: float = 0.0,
    names: Sequence[str] = (),
) -> AsyncIterator[tuple[str, CounterBoard]]:
    """Gives the page's URL, and the board behind it."""
    async with AsyncExitStack() as stack:
        server = stack.enter_context(PageServer(host or "127.0.0.1", port, names))
        followed = watching(network, broker, peers, tries, spread, everyone=True)
        board, history = await stack.enter_async_context(followed), Timeline()
        now = asyncio.get_running_loop().time
        began = now()

        def refresh() -> None:
            members = board.members
            assert members
            reading = board.read(now())
            points, ignored = history.add(now() - began, reading), reading.ignored + members.ignored
            server.snapshot = Snapshot(
                board.network.charter, reading, members.read(), points, ignored
            )

        async def keep_refreshing() -> None:
            while True:
                await asyncio.sleep(EVERY)
                refresh()

        refresh()
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        stack.callback(server.shutdown)
        # If refreshing fails, the watch ends: a page that stood still would pass for a live one.
        try:
            async with asyncio.TaskGroup() as group:
                refreshing = group.create_task(keep_refreshing())
                yield server.url, board
                refreshing.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
