"""The topic on which a node's calls for members are answered.

Anyone can put any address in a call. So a node does not listen under its own key, where others
could have the whole network write to it, but under a random one, and only while it is calling.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from scripnet.node.messaging.encrypted_calls import Post

LATE = 5.0  # seconds after the last call for which answers are still heard


class ReturnAddress:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._address = b""
        self._callers = 0
        self._closing: asyncio.TimerHandle | None = None

    @contextmanager
    def listening(self) -> Iterator[bytes]:
        """Gives the address to call with. Calls at about the same time share one subscription."""
        post = self._post
        if self._closing:
            self._closing.cancel()
        if not self._address:
            self._address = post.random.randbytes(32)
            post.link.subscribe(post.topics.found(self._address))
        self._callers += 1
        try:
            yield self._address
        finally:
            self._callers -= 1
            if not self._callers:
                self._closing = post.loop.call_later(LATE + 2 * post.round_trip, self.close)

    def close(self) -> None:
        if self._closing:
            self._closing.cancel()
        if self._address:
            self._post.link.unsubscribe(self._post.topics.found(self._address))
            self._address = b""
