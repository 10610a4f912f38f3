"""Follows a network, and hands the server a new view of it every second."""

import asyncio
import threading
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from scripnet.lab.measuring.watch import Board, find_network
from scripnet.lab.watching.server import Server
from scripnet.lab.watching.view import History, View
from scripnet.node.finding.roll import Roll
from scripnet.node.transport.address import Urls
from scripnet.node.transport.link import Link
from scripnet.node.transport.mqtt import MqttLink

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
) -> AsyncIterator[tuple[str, Board]]:
    """Gives the page's URL, and the board behind it."""
    async with AsyncExitStack() as stack:
        server = stack.enter_context(Server(host or "127.0.0.1", port, names))
        board, link = (
            Board(await find_network(network, broker), peers, tries, spread),
            MqttLink(broker),
        )
        board.folder = Path(network)
        members, history = _Members(board, link), History()
        stack.push_async_callback(link.close)
        await link.open()
        now = asyncio.get_running_loop().time
        began = now()

        def refresh() -> None:
            roll = members.roll
            roll.call(now())
            board.call(now())
            reading = board.read(now())
            points, ignored = history.add(now() - began, reading), reading.ignored + roll.ignored
            server.view = View(board.network.charter, reading, roll.read(), points, ignored)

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


class _Members:
    """The board and the roll share one connection, so they agree on whether there is one."""

    def __init__(self, board: Board, link: Link) -> None:
        self._board, self._link = board, link
        board.follow(link)
        self._tell_board, self._connect_board = link.on_message, link.on_connect
        link.on_message, link.on_connect = self._on_message, self._on_connect
        board.on_renewal = self._on_renewal
        self.roll = self._listen()

    def _listen(self) -> Roll:
        roll = Roll(self._board.network, self._link)
        for topic in roll.topics:
            self._link.subscribe(topic)
        return roll

    def _on_renewal(self) -> None:
        old, self.roll = self.roll, self._listen()
        self.roll.ignored = old.ignored
        for topic in old.topics:
            self._link.unsubscribe(topic)

    def _on_message(self, topic: str, payload: bytes) -> None:
        if self.roll.hears(topic):
            self.roll.receive(topic, payload)
        self._tell_board(topic, payload)

    def _on_connect(self) -> None:
        self.roll.restart()
        self._connect_board()
