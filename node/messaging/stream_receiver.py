"""The receiving end of a stream: asks for parts as the window allows, and puts frames together.

The member that has the frames is their "holder". Nothing is asked for twice just because it is
late. A holder answers in order, so a part is lost only if something asked for after it has come.
When nothing comes at all, a "probe" is sent: a question that asks for no data. Once it is answered,
any earlier part that is still missing is known to be lost.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Self

from scripnet.node.messaging.congestion_window import MOST, Flight, Window
from scripnet.node.messaging.encrypted_calls import LAST_RETRY, Post
from scripnet.protocol.errors import Invalid
from scripnet.protocol.limits import FRAME, PARTS, SLICE, WINDOW
from scripnet.protocol.messages import Body, Frame, Hello, Here, Pull, Slice, Want

# Seconds of queue to allow. It is enough that a holder who serves several members always has our
# next slice queued.
WAIT = 0.2
STALL = 120.0  # seconds with nothing new, before giving up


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
