"""Arguments and results of many bytes. The receiver asks for each part, so it is never flooded."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.messaging.stream_receiver import Inflow, PathFromHolder
from scripnet.node.messaging.upload_pacing import QueuedData
from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.frames import PROMISE
from scripnet.protocol.limits import FRAME, SLICE
from scripnet.protocol.messages import Frame, Pull, Slice, Want

COPIES = 8  # of a stream's bytes that its receiver may ask for
SOURCES = 256  # members whose paths to us are remembered


@dataclass
class Loan:
    count: int
    frame: Callable[[int], bytes]
    moved: Callable[[int], None]  # is told how many bytes leave, if further on than any before
    kind: type[Want | Pull] | None = None  # a receiver begins with both, and the first one counts
    furthest: tuple[int, int] = (-1, 0)
    sent: int = 0
    last: tuple[int, bytes] = (-1, b"")  # the frame that is being cut into slices

    @property
    def is_spent(self) -> bool:
        return self.sent >= COPIES * self.count * FRAME

    def read(self, index: int, start: int, stop: int) -> bytes:
        if self.last[0] != index:
            self.last = index, self.frame(index)
        frame = self.last[1]
        if (index, start) > self.furthest:
            self.furthest = index, start
            self.moved(max(0, min(stop, len(frame)) - start))
        self.sent += max(stop - start, SLICE)
        return frame if start == 0 and stop >= len(frame) else frame[start:stop]


class Streams:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._lent: dict[bytes, Loan] = {}
        self._sources: Cache[bytes, PathFromHolder] = Cache(SOURCES)
        post.handle(Want, self._on_want)
        post.handle(Pull, self._on_pull)

    def lend(
        self,
        to: bytes,
        request: bytes,
        count: int,
        frame: Callable[[int], bytes],
        moved: Callable[[int], None] = lambda size: None,
    ) -> None:
        self._lent[to + request] = Loan(count, frame, moved)

    def withdraw(self, to: bytes, request: bytes) -> None:
        if (loan := self._lent.pop(to + request, None)) and loan.kind:
            self._post.uplink.discard(to, lambda name: name[0] == request)

    def has_begun(self, to: bytes, request: bytes) -> bool:
        loan = self._lent.get(to + request)
        return loan is not None and loan.kind is not None

    def is_fast(self, holder: bytes) -> bool:
        """Whether a whole frame from this member is known to hold nothing up."""
        return holder in self._sources and self._sources[holder].window.slice == FRAME

    async def pull(
        self,
        holder: bytes,
        request: bytes,
        lengths: list[int],
        take: Callable[[bytes], None],
        first: int = 0,
        arrived: Callable[[int], None] = lambda size: None,
    ) -> None:
        """Pass each frame from `first` on to `take`. Raises TimeoutError if they stop coming."""
        if first == len(lengths):
            return
        source = self._sources[holder] = self._sources.get(holder) or PathFromHolder()
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        with Inflow(self._post, source, holder, request, lengths, first, take, arrived, done):
            await done

    def _on_want(self, sender: bytes, ref: bytes, want: Want) -> None:
        if loan := self._loan(sender, want):

            def send(index: int, start: int, stop: int) -> None:
                if not loan.is_spent:
                    data = loan.read(index, start, stop) if stop else b""
                    self._post.send(sender, ref, Slice(index, start, data))

            for index, start, stop in want.parts:
                if index < loan.count and start <= stop:
                    load = QueuedData(stop - start, partial(send, index, start, stop), hold=False)
                    self._post.uplink.add(sender, (want.request, ref, index, start), load)

    def _on_pull(self, sender: bytes, ref: bytes, pull: Pull) -> None:
        """Such a receiver asks again for what is only late, so a frame is held once it is sent."""
        if loan := self._loan(sender, pull):

            def send(index: int) -> None:
                self._post.send(sender, ref, Frame(index, loan.read(index, 0, FRAME + PROMISE)))

            for index in pull.indexes:
                if index < loan.count:
                    load = QueuedData(FRAME, partial(send, index), hold=True)
                    self._post.uplink.add(sender, (pull.request, index), load)

    def _loan(self, sender: bytes, asked: Want | Pull) -> Loan | None:
        loan = self._lent.get(sender + asked.request)
        if loan is None or loan.is_spent:
            return None
        loan.kind = loan.kind or type(asked)
        return loan if loan.kind is type(asked) else None
