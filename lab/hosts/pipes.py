"""What a lab and its child processes say to each other: one line of JSON for each message.

A reader names the type that it expects, and gets nothing else. So a host, which may be a container,
cannot make the lab run code. A pickle travels as bytes, and opening it is up to the receiver.
"""

import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any

import msgspec

from scripnet.lab.hosts.processes import exit_now


def encode(message: object) -> bytes:
    return msgspec.json.encode(message) + b"\n"


def write(pipe: IO[bytes] | None, *lines: bytes) -> None:
    """Send encoded messages in one write. If the other side is gone, reading from it will tell."""
    assert pipe
    with suppress(OSError, ValueError):
        pipe.write(b"".join(lines))
        pipe.flush()


def read(pipe: IO[bytes] | None, kind: Any) -> Iterator[Any]:
    """The messages until the pipe closes. One that is not of that kind raises DecodeError."""
    assert pipe
    decoder = msgspec.json.Decoder(kind)
    for line in pipe:
        if line.endswith(b"\n"):  # a dying process may leave half a line
            yield decoder.decode(line)


def listen_to_parent(
    kind: Any, on_message: Callable[[Any], object], on_end: Callable[[], object] = lambda: None
) -> IO[bytes]:
    """In a child: take the parent's messages in a thread. When they end, call `on_end` and exit.

    Returns the pipe to the parent. Both pipes are moved where `print` and `input` cannot reach.
    """
    inward, outward = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr

    def listen() -> None:
        try:
            with suppress(OSError, RuntimeError):  # the pipe or the child's event loop has closed
                for message in read(inward, kind):
                    on_message(message)
        except msgspec.DecodeError:
            traceback.print_exc()
            exit_now(1)
        try:
            on_end()
        finally:
            exit_now(0)

    threading.Thread(target=listen, daemon=True).start()
    return outward
