"""Writes stdout and stderr from a thread, so that a slow reader cannot hold up a node's trades."""

import io
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TextIO

# Once this many bytes are waiting for a slow reader, a stream with `may_drop` drops further output.
BACKLOG = 1 << 20


class Writer:
    """Writes to one terminal, pipe or file in order, from a thread that lives while text waits."""

    def __init__(self) -> None:
        self.waiting = 0  # bytes
        self._queue: deque[tuple[Stream, bytes]] = deque()
        self._changed = threading.Condition()
        self._process = os.getpid()

    def add(self, stream: "Stream", data: bytes) -> None:
        # A child that an app has forked lacks our thread, and has no node to hold up.
        if os.getpid() != self._process:
            stream.deliver(data)
            return
        with self._changed:
            if not self._queue:
                threading.Thread(target=self._run, name="scripnet-output", daemon=True).start()
            self._queue.append((stream, data))
            self.waiting += len(data)

    def drain(self, seconds: float | None) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._queue, seconds)

    def _run(self) -> None:
        with self._changed:
            stream, data = self._queue[0]
        while True:
            stream.deliver(data)
            with self._changed:
                self._queue.popleft()
                self.waiting -= len(data)
                if not self._queue:
                    self._changed.notify_all()
                    return
                stream, data = self._queue[0]


class Stream(io.BufferedIOBase):
    """The binary stream under a replaced stdout or stderr.

    If a write fails, `on_error` is called in the writer's thread.
    """

    def __init__(
        self, real: TextIO, writer: Writer, may_drop: bool, on_error: Callable[[OSError], None]
    ) -> None:
        self.has_written = False
        # Write to the raw file and not to its buffer: a thread that was stuck holding the buffer's
        # lock would crash Python as it exits.
        self._raw: Any = getattr(real.buffer, "raw", real.buffer)
        self._writer, self._may_drop, self._on_error = writer, may_drop, on_error
        # These count the lines lost to a full backlog and to failed writes. They are kept apart so
        # that each is changed by one thread only.
        self._dropped = self._failed = 0

    @property
    def name(self) -> object:
        return self._raw.name

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return int(self._raw.fileno())

    def isatty(self) -> bool:
        return bool(self._raw.isatty())

    def write(self, data: Any) -> int:
        data = bytes(data)
        if self._may_drop and self._writer.waiting >= BACKLOG:
            self._dropped += data.count(b"\n")
        else:
            dropped, self._dropped = self._dropped, 0
            self._writer.add(self, _lost(dropped) + data)
        return len(data)

    def deliver(self, data: bytes) -> None:
        left = memoryview(_lost(self._failed) + data)
        try:
            while left:
                if (written := self._raw.write(left)) is None:  # it is full, and set not to block
                    time.sleep(0.05)
                left = left[written or 0 :]
        except OSError as error:
            self._failed += data.count(b"\n")
            self._on_error(error)
        else:
            self.has_written, self._failed = True, 0


def _lost(lines: int) -> bytes:
    return f"Warning: lines of output lost here: {lines:,}.\n".encode() if lines else b""
