"""Streams of large arguments and results. The receiver asks for each part, so is never flooded."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.messaging.pacing_uploads_to_line_speed import QueuedData
from scripnet.node.messaging.stream_receiver import Inflow, PathFromHolder
from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.frames import PROMISE
from scripnet.protocol.limits import FRAME, SLICE
from scripnet.protocol.messages import Frame, Pull, Slice, Want

COPIES = 8  # a receiver may ask for a stream's bytes this many times over
PATHS = 256  # how many members' paths to us are remembered


@dataclass
class OutgoingStream:
    """The frames that one member may pull from us for one request."""

    count: int
    frame: Callable[[int], bytes]
    # Called with the number of bytes sent, except for parts that were sent before.
    moved: Callable[[int], None]
    # How the receiver asks: with `Want` for slices of frames, or with `Pull` for whole frames. It
    # begins by sending both, since it does not know whether we understand `Want`. We answer only
    # the kind that arrives first, so that the data is not sent twice.
    kind: type[Want | Pull] | None = None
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
        self._outgoing: dict[bytes, OutgoingStream] = {}
        self._paths: Cache[bytes, PathFromHolder] = Cache(PATHS)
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
        self._outgoing[to + request] = OutgoingStream(count, frame, moved)

    def withdraw(self, to: bytes, request: bytes) -> None:
        if (stream := self._outgoing.pop(to + request, None)) and stream.kind:
            self._post.uplink.discard(to, lambda name: name[0] == request)

    def has_begun(self, to: bytes, request: bytes) -> bool:
        stream = self._outgoing.get(to + request)
        return stream is not None and stream.kind is not None

    def is_fast(self, holder: bytes) -> bool:
        """Whether the path from this member is known to be fast enough for whole frames."""
        return holder in self._paths and self._paths[holder].window.slice == FRAME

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
        path = self._paths[holder] = self._paths.get(holder) or PathFromHolder()
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        with Inflow(self._post, path, holder, request, lengths, first, take, arrived, done):
            await done

    def _on_want(self, sender: bytes, ref: bytes, want: Want) -> None:
        if stream := self._stream_for(sender, want):

            def send(index: int, start: int, stop: int) -> None:
                if not stream.is_spent:
                    data = stream.read(index, start, stop) if stop else b""
                    self._post.send(sender, ref, Slice(index, start, data))

            for index, start, stop in want.parts:
                if index < stream.count and start <= stop:
                    load = QueuedData(stop - start, partial(send, index, start, stop), hold=False)
                    self._post.uplink.add(sender, (want.request, ref, index, start), load)

    def _on_pull(self, sender: bytes, ref: bytes, pull: Pull) -> None:
        """Send whole frames.

        A receiver that uses `Pull` asks again for frames that are only late, so repeats are ignored
        for a while after a frame is sent.
        """
        if stream := self._stream_for(sender, pull):

            def send(index: int) -> None:
                self._post.send(sender, ref, Frame(index, stream.read(index, 0, FRAME + PROMISE)))

            for index in pull.indexes:
                if index < stream.count:
                    load = QueuedData(FRAME, partial(send, index), hold=True)
                    self._post.uplink.add(sender, (pull.request, index), load)

    def _stream_for(self, sender: bytes, asked: Want | Pull) -> OutgoingStream | None:
        stream = self._outgoing.get(sender + asked.request)
        if stream is None or stream.is_spent:
            return None
        stream.kind = stream.kind or type(asked)
        return stream if stream.kind is type(asked) else None
