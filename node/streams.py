"""Arguments and results of more than one frame. The receiver pulls, so it is never flooded."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from scripnet.node.post import Post
from scripnet.protocol.limits import WINDOW
from scripnet.protocol.messages import Frame, Pull

PATIENCE = 2.0  # long, since a retry on a slow line only makes it slower
STALL = 15.0
COPIES = 8  # of a stream's frames, on average, that its receiver may ask for


@dataclass
class Loan:
    count: int
    frame: Callable[[int], bytes]
    moved: Callable[[], None]  # called when a frame leaves that is further on than any before
    furthest: int = -1
    sent: int = 0


class Streams:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._lent: dict[bytes, Loan] = {}
        self._sent: dict[bytes, set[int]] = {}  # in this turn of the loop
        post.handle(Pull, self._on_pull)

    def lend(
        self,
        to: bytes,
        request: bytes,
        count: int,
        frame: Callable[[int], bytes],
        moved: Callable[[], None] = lambda: None,
    ) -> None:
        self._lent[to + request] = Loan(count, frame, moved)

    def withdraw(self, to: bytes, request: bytes) -> None:
        self._lent.pop(to + request, None)

    async def pull(
        self, holder: bytes, request: bytes, count: int, take: Callable[[bytes], None]
    ) -> None:
        """Pass each frame to `take`, in order. Raises TimeoutError if they stop coming."""
        loop = asyncio.get_running_loop()
        early: dict[int, bytes] = {}
        taken, asked = 0, min(count, WINDOW)
        with self._post.call(Pull(request, tuple(range(asked))), [holder], PATIENCE) as call:
            deadline = loop.time() + STALL
            while taken < count:
                async with asyncio.timeout_at(deadline):
                    _, answer = await call.answer()
                if not isinstance(answer, Frame) or not taken <= answer.index < asked:
                    continue
                early[answer.index] = answer.data
                while taken in early:
                    take(early.pop(taken))
                    taken, deadline = taken + 1, loop.time() + STALL
                if asked < count and asked - taken <= WINDOW // 2:
                    more = range(asked, asked := min(count, taken + WINDOW))
                    self._post.send(holder, call.ref, Pull(request, tuple(more)))
                call.question = Pull(
                    request, tuple(i for i in range(taken, asked) if i not in early)
                )
                call.postpone()

    def _on_pull(self, sender: bytes, ref: bytes, pull: Pull) -> None:
        """One window a turn: else one small packet of pulls costs tens of megabytes of frames."""
        if (loan := self._lent.get(sender + pull.request)) and loan.sent < COPIES * loan.count:
            if not self._sent:
                asyncio.get_running_loop().call_soon(self._sent.clear)
            sent = self._sent.setdefault(sender + pull.request, set())
            for index in pull.indexes:
                if index < loan.count and index not in sent and len(sent) < WINDOW:
                    sent.add(index)
                    loan.sent += 1
                    self._post.send(sender, ref, Frame(index, loan.frame(index)))
                    if index > loan.furthest:
                        loan.furthest = index
                        loan.moved()
