"""Shares a node's time among those who ask it things, so that a flood delays only its sender."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from scripnet.node.asyncio_helpers import QuietLog
from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.encrypted_envelopes import CONTACTS
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Letter

SHARE = 0.5  # the largest share of the node's time that one member's questions get
BURST = 0.05  # seconds by which a member may run ahead of that
# Each question counts as at least this many seconds, since some event loops' clocks stand still
# within a turn.
LEAST_COST = 0.0001
QUEUED = 4 << 20  # bytes of one member's questions that may wait
LEAST_SIZE = 4096  # bytes that a waiting question counts as, at least


@dataclass
class Queue:
    timer: asyncio.TimerHandle
    # They wait encoded, since a decoded letter can take many times its size on the wire.
    letters: deque[bytes] = field(default_factory=deque)
    size: int = 0


class Turns:
    def __init__(self, answer: Callable[[bytes, Letter], None]) -> None:
        self._answer = answer
        self._loop = asyncio.get_running_loop()
        self._next: Cache[bytes, float] = Cache(CONTACTS)  # when each member's turn comes
        self._queues: dict[bytes, Queue] = {}
        self._log = QuietLog()

    def take(self, member: bytes, question: Letter) -> None:
        """Answer now or in the member's turn. A full queue drops it, since askers repeat."""
        if (queue := self._queues.get(member)) is None:
            if self._is_due(member):
                self._run(member, question)
                return
            queue = self._queues[member] = Queue(self._wake(member))
        data = encode(question)
        if queue.size + (size := max(len(data), LEAST_SIZE)) > QUEUED:
            self._log.warn("%s asks faster than its share allows; dropping some", member.hex())
            return
        queue.letters.append(data)
        queue.size += size

    def close(self) -> None:
        while self._queues:
            self._queues.popitem()[1].timer.cancel()

    def _is_due(self, member: bytes) -> bool:
        return self._next.get(member, float("-inf")) <= self._loop.time()

    def _run(self, member: bytes, question: Letter) -> None:
        began = self._loop.time()
        self._answer(member, question)
        cost = max(self._loop.time() - began, LEAST_COST)
        self._next[member] = max(self._next.get(member, -BURST), began - BURST) + cost / SHARE

    def _wake(self, member: bytes) -> asyncio.TimerHandle:
        """Schedule the member's turn a little late, so that several questions share a commit."""
        due = self._next.get(member, self._loop.time()) + BURST / 10
        return self._loop.call_at(due, self._drain, member)

    def _drain(self, member: bytes) -> None:
        queue = self._queues[member]
        try:
            while queue.letters and self._is_due(member):
                data = queue.letters.popleft()
                queue.size -= max(len(data), LEAST_SIZE)
                # A record that came without its signature decodes once, but not a second time.
                with suppress(Invalid):
                    self._run(member, decode(data, Letter))
        finally:
            if queue.letters:
                queue.timer = self._wake(member)
            else:
                del self._queues[member]
