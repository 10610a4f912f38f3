"""Notices that a copy of this home is running somewhere else.

Both copies read one inbox. On connecting, each posts there a random id of its run, sealed for
itself, and the other answers with both ids. Only a holder of the key can seal such a letter, and a
replayed one does not name this run, so nobody else can raise the alarm.
"""

import secrets
from collections.abc import Callable

from scripnet.node.asyncio_helpers import log
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.protocol.encoding import encode, sha256
from scripnet.protocol.messages import Body, Here, Letter

SIZE = 8  # bytes in the id of a run


class CopyDetector:
    def __init__(self, post: Post, on_copy: Callable[[], None]) -> None:
        self._post = post
        self._on_copy = on_copy
        self._run = secrets.token_bytes(SIZE)
        self._known: set[bytes] = set()  # the runs of other copies
        # The ref is secret, or a client could displace our listener by using it for a request.
        self._ref = sha256(b"copies" + post.keyring.identity.agree(post.keyring.own.card.seal))[:12]
        post.listeners[self._ref] = self._on_letter

    def call(self, other: bytes = b"") -> None:
        """Send this run's id to our own inbox, with the `other` run's id if this is an answer.

        It must go through the broker, whereas `Post.send` would deliver it within this process.
        """
        post = self._post
        letters = encode([Letter(self._ref, Here(self._run + other))])
        packet = post.keyring.seal(post.keyring.own.card, secrets.token_bytes(12), letters)
        post.link.publish(post.topics.inbox(post.me), packet)

    def _on_letter(self, sender: bytes, body: Body) -> None:
        if sender != self._post.me or not isinstance(body, Here):
            return
        other, answered = body.ticket[:SIZE], body.ticket[SIZE:]
        if other != self._run and not answered:
            self.call(other)
        elif answered == self._run and other not in self._known:
            self._known.add(other)
            self.call(other)
            self._on_copy()
            self._warn()

    def _warn(self) -> None:
        post = self._post
        votes = ", and as a witness vote twice" * (post.me in post.network.witnesses)
        log.error(
            "the home of %s is running twice: a copy of it, with the same key, is online "
            "elsewhere. Stop one of them: together they can spend one token twice%s, which others "
            "take for fraud. If you made no copy, ask the designer to replace this key",
            post.keyring.own.card.name,
            votes,
        )
