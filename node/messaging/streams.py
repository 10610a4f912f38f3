"""Streams of large arguments and results. The receiver asks for each part, so is never flooded."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

from scripnet.node.messaging.calls import LAST_RETRY, Post
from scripnet.node.messaging.pacing import MOST, Flight, QueuedData, Window
from scripnet.protocol.cache import Cache
from scripnet.protocol.errors import Invalid
from scripnet.protocol.frames import PROMISE
from scripnet.protocol.limits import FRAME, PARTS, SLICE, WINDOW
from scripnet.protocol.messages import Body, Frame, Hello, Here, Pull, Slice, Want

# Seconds of queue to allow. It is enough that a holder who serves several members always has our
# next slice queued.
WAIT = 0.2
STALL = 120.0  # seconds with nothing new, before giving up

COPIES = 8  # a receiver may ask for a stream's bytes this many times over
PATHS = 256  # how many members' paths to us are remembered


# The receiving end of a stream: asks for parts as the window allows, and puts frames together.
#
# The member that has the frames is their "holder". Nothing is asked for twice just because it is
# late. A holder answers in order, so a part is lost only if something asked for after it has come.
# When nothing comes at all, a "probe" is sent: a question that asks for no data. Once it is
# answered, any earlier part that is still missing is known to be lost.


class Part(NamedTuple):
    frame: int
    start: int
    stop: int


class PathFromHolder:
    """The path from one holder, which its streams take turns to fill."""

    def __init__(self) -> None:
        self.window = Window(WAIT)
        self.inflows: deque[Inflow] = deque()
        self._due = False

    def fill_soon(self) -> None:
        if not self._due:
            self._due = True
            asyncio.get_running_loop().call_soon(self._fill)

    def _fill(self) -> None:
        self._due, idle = False, 0
        while idle < len(self.inflows) and self.window.is_open:
            idle = 0 if self.inflows[0].choose() else idle + 1
            self.inflows.rotate(-1)
        for inflow in self.inflows:
            inflow.ask()


class Inflow:
    def __init__(
        self,
        post: Post,
        path: PathFromHolder,
        holder: bytes,
        request: bytes,
        lengths: list[int],
        first: int,
        take: Callable[[bytes], None],
        arrived: Callable[[int], None],
        done: asyncio.Future[None],
    ) -> None:
        self._post, self._path, self._window = post, path, path.window
        self._holder, self._request, self._lengths = holder, request, lengths
        self._take, self._arrived, self._done = take, arrived, done
        self._loop = asyncio.get_running_loop()
        self._ref, self._probe = post.random.randbytes(12), b""
        # Whether the holder sends slices. Release 1 sends only whole frames, so we ask both for
        # slices (`Want`) and for a whole frame (`Pull`) until the first answer shows which it
        # sends.
        self._sliced: bool | None = None
        self._unasked = self._taken = (first, 0)  # each is a position: (frame, byte)
        self._chosen: list[Part] = []
        self._flying: dict[Part, Flight] = {}  # in the order asked
        self._probed: list[Part] = []  # those asked for before the probe
        self._lost: dict[Part, None] = {}
        self._early: dict[tuple[int, int], bytes] = {}
        self._frame: list[bytes] = []
        self._heard = self._loop.time()
        self._timer = self._loop.call_later(self._window.timeout, self._on_silence)

    def __enter__(self) -> Self:
        self._post.listeners[self._ref] = self._on_data
        self._path.inflows.append(self)
        self._path.fill_soon()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        del self._post.listeners[self._ref]
        self._post.listeners.pop(self._probe, None)
        self._lose(list(self._flying))
        self._path.inflows.remove(self)

    def choose(self) -> bool:
        """Take room in the window for one more part, if one is wanted."""
        if self._sliced is False and len(self._flying) >= WINDOW:
            return False
        if (part := next(iter(self._lost), None) or self._next_part()) is None:
            return False
        self._lost.pop(part, None)
        self._flying[part] = self._window.send(part.stop - part.start)
        self._chosen.append(part)
        return True

    def ask(self) -> None:
        chosen, self._chosen = self._chosen, []
        if self._sliced is not False:
            for at in range(0, len(chosen), PARTS):
                self._send(self._ref, Want(self._request, tuple(chosen[at : at + PARTS])))
        if chosen and not self._sliced:
            wanted = [part.frame for part in chosen] if self._sliced is False else [self._taken[0]]
            self._send(self._ref, Pull(self._request, tuple(wanted)))

    def _next_part(self) -> Part | None:
        frame, start = self._unasked
        ahead = 0 if self._sliced is None else 2 * MOST // FRAME
        if frame == len(self._lengths) or frame > self._taken[0] + ahead:
            return None
        stop = start + (FRAME if self._sliced is False else self._window.slice)
        if stop + SLICE // 8 < self._lengths[frame]:
            self._unasked = frame, stop
            return Part(frame, start, stop)
        self._unasked = frame + 1, 0
        return Part(frame, start, self._lengths[frame])

    def _send(self, ref: bytes, question: Body) -> None:
        self._post.send(self._holder, ref, question)

    def _on_data(self, sender: bytes, answer: Body) -> None:
        if sender != self._holder or self._done.done():
            return
        try:
            if isinstance(answer, Slice) and self._sliced is not False:
                self._sliced = True
                self._store(answer.index, answer.start, answer.data)
            elif isinstance(answer, Frame) and not self._sliced:
                if self._sliced is None:
                    self._want_whole_frames()
                self._store(answer.index, 0, answer.data)
        except Exception as error:  # raise it in the task that pulls, not in the link
            self._done.set_exception(error)

    def _want_whole_frames(self) -> None:
        self._lose(list(self._flying))
        self._sliced, self._chosen, frame = False, [], self._taken[0]
        self._lost, self._unasked = {Part(frame, 0, self._lengths[frame]): None}, (frame + 1, 0)

    def _store(self, frame: int, start: int, data: bytes) -> None:
        part = Part(frame, start, start + len(data))
        if part in self._flying:
            while (oldest := next(iter(self._flying))) != part:
                self._lose([oldest])
            self._window.land(self._flying.pop(part))
        elif part in self._lost:
            del self._lost[part]
        elif any(each[:2] == part[:2] for each in self._flying):
            raise Invalid("a frame has the wrong size")
        else:
            return
        self._heard = self._loop.time()
        self._arrived(len(data))
        self._early[frame, start] = data
        self._assemble()
        self._path.fill_soon()

    def _assemble(self) -> None:
        while (data := self._early.pop(self._taken, None)) is not None:
            frame, stop = self._taken[0], self._taken[1] + len(data)
            self._frame.append(data)
            if stop < self._lengths[frame]:
                self._taken = frame, stop
            else:
                self._take(b"".join(self._frame))
                self._frame, self._taken = [], (frame + 1, 0)
        if self._taken[0] == len(self._lengths):
            self._done.set_result(None)

    def _lose(self, parts: list[Part]) -> None:
        for part in parts:
            if flight := self._flying.pop(part, None):
                self._window.lose(flight)
                self._lost[part] = None
        self._path.fill_soon()

    def _on_silence(self) -> None:
        quiet, timeout = self._loop.time() - self._heard, self._window.timeout
        if quiet >= STALL and not self._done.done():
            self._done.set_exception(TimeoutError())
        if quiet >= timeout and self._flying:
            self._send_probe()
        self._timer = self._loop.call_later(
            min(max(timeout, quiet / 2), LAST_RETRY), self._on_silence
        )

    def _send_probe(self) -> None:
        if not self._probe:
            self._probe, self._probed = self._post.random.randbytes(12), list(self._flying)
            self._post.listeners[self._probe] = self._on_probe
        if self._sliced is not False:
            self._send(self._probe, Want(self._request, ((0, 0, 0),)))
        if not self._sliced:
            self._send(self._probe, Hello())

    def _on_probe(self, sender: bytes, answer: Body) -> None:
        if sender == self._holder and isinstance(answer, Slice if self._sliced else Slice | Here):
            del self._post.listeners[self._probe]
            self._probe = b""
            self._lose(self._probed)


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
