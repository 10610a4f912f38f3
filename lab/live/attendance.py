"""Which of a worker's nodes are running, in a lab whose peers come and go."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from scripnet.node import Node

_NOTICING = 10.0  # seconds, after which a node's stale view is left to cost what it costs


class Attendance:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = nodes
        self._away: set[str] = set()  # the ids of all absent peers, other workers' too
        self._stopped: dict[Node, int] = {}  # with their holdings, which would be slow to read

    async def change(self, away: set[str]) -> None:
        self._away = away
        await asyncio.gather(*map(self._follow, self._nodes))

    async def noticed(self) -> None:
        """Rounds stand for far longer times than it takes to hear that a witness has gone."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_NOTICING):
                for post in (node._peer.post for node in self._nodes if node not in self._stopped):
                    pool = post.network.witnesses.keys() - {post.me}
                    while any((key in post.online) == (key.hex() in self._away) for key in pool):
                        await asyncio.sleep(0.01)

    def holdings(self) -> list[int]:
        running = {node: node.holding for node in self._nodes if node not in self._stopped}
        held = running | self._stopped
        return [held[node] for node in self._nodes]

    def obstacle(self, client: Node, server: str) -> str | None:
        """The name of the `Absence` that must make this request fail, if there is one."""
        if not self._away:
            return None
        if server in self._away:
            return "NO_SERVER"
        network = client._peer.post.network
        for token in client._peer.wallet.tokens.values():
            committee = network.committee(token.serial)
            if sum(key.hex() not in self._away for key in committee) >= network.quorum:
                return None
        return "NO_WITNESSES"

    async def _follow(self, node: Node) -> None:
        if node.id in self._away and node not in self._stopped:
            await node.__aexit__()
            self._stopped[node] = node.holding
        elif node.id not in self._away and node in self._stopped:
            await node.__aenter__()
            del self._stopped[node]
