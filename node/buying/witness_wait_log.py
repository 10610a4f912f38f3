"""Says in the log which witnesses a request waits for, long before its timeout would."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scripnet.node.asyncio_helpers import QuietLog
from scripnet.node.finding.counting_movable_tokens import attendance, listed
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.storage.wallet import Wallet

# Seconds before the first warning. A node that has just connected needs a moment to hear who is
# online.
NOTICE = 0.5


class Waiting:
    def __init__(self, post: Post, wallet: Wallet) -> None:
        self._post = post
        self._wallet = wallet
        self._log = QuietLog()

    @contextmanager
    def on(self, serials: Callable[[], list[int]]) -> Iterator[None]:
        """Warn if the block is held up because none of these tokens has a quorum online."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle

        def look() -> None:
            nonlocal timer
            if names := self._awaited(serials()):
                self._log.warn("a request waits for witnesses that are away: %s", listed(names))
            else:
                timer = loop.call_later(2 * NOTICE, look)

        timer = loop.call_later(NOTICE + 2 * self._post.round_trip, look)
        try:
            yield
        finally:
            timer.cancel()

    def _awaited(self, serials: list[int]) -> list[str]:
        post, network = self._post, self._post.network
        if not (serials and post.link.connected) or self._wallet.closed:
            return []
        if attendance(network, post.online, serials).movable:
            return []
        seats = {key for serial in serials for key in network.committee(serial)}
        return [network.witnesses[key].name for key in seats - post.online]
