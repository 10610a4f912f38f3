"""Watches which witnesses are online for a running node, and logs what has changed."""

import asyncio
import logging
from collections.abc import Callable
from math import inf

from scripnet.node.asyncio_helpers import log
from scripnet.node.finding.counting_movable_tokens import QuorumHealth, attendance
from scripnet.node.finding.member_directory import Directory
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.storage.wallet import Wallet

EVERY = 2.0
# Seconds between checks while nothing happens. It is long because a process may host thousands of
# nodes.
IDLE = 12.0
# Seconds that an absence must last before it is logged, and the least between two such log lines. A
# whole network starts or stops in less, and so logs nothing.
PATIENCE = 60.0
STARTING = 5.0  # seconds in which a node that has started hears from the witnesses that are up


class WitnessMonitor:
    def __init__(self, post: Post, directory: Directory, wallet: Wallet) -> None:
        self.on_look: Callable[[set[bytes] | None], None] = lambda online: None
        self.idle = IDLE
        self._post = post
        self._directory = directory
        self._wallet = wallet
        self._since: dict[bytes, float] = {}  # since when each absent witness has been away
        self._told: set[bytes] = set()
        self._told_at = -inf
        self._alarmed = False

    async def keep_looking(self) -> None:
        first = self._post.loop.call_later(STARTING, self._tell_if_frozen)
        try:
            while True:
                await asyncio.sleep(EVERY)
                self.look(self._post.loop.time())
                while not await self._post.changed.wait_for(self.idle):
                    self.look(self._post.loop.time())
        finally:
            first.cancel()

    def look(self, now: float) -> None:
        network = self._post.network
        if not self._post.link.connected:
            self._since = {key: at for key, at in self._since.items() if key in self._told}
            self.on_look(None)
            return
        self._since = {key: self._since.get(key, now) for key in self._directory.absent_witnesses()}
        self.on_look(online := network.witnesses.keys() - self._since.keys())
        away = {key for key, since in self._since.items() if now >= since + PATIENCE}
        if away != self._told and now >= self._told_at + PATIENCE and not self._wallet.closed:
            self._tell(attendance(network, online, self._wallet.tokens), away, now)

    def _tell_if_frozen(self) -> None:
        """Warn of frozen tokens soon after the start, while the user is still there to read it."""
        self.look(now := self._post.loop.time())
        network, away = self._post.network, set(self._since)
        found = attendance(network, network.witnesses.keys() - away, self._wallet.tokens)
        if found.movable_share < 1 and not self._wallet.closed:
            self._tell(found, away, now)

    def _tell(self, found: QuorumHealth, away: set[bytes], now: float) -> None:
        # After a warning, the recovery is logged as a warning too, so that it is seen.
        alarming = found.is_alarming or self._alarmed
        log.log(logging.WARNING if alarming else logging.INFO, "%s", found)
        self._told, self._told_at, self._alarmed = away, now, found.is_alarming
