"""The few bytes that open a direct connection. After them come sealed frames, and nothing else."""

import re
from typing import NamedTuple

from scripnet.protocol.errors import Invalid

# The listener speaks first, so a buyer that is sent to any other service writes nothing to it.
BANNER = b"scripnet sealed frames 1\n"
GREETING = 51  # bytes
_GREETING = re.compile(rb"scripnet ([0-9a-f]{32}) ([0-9a-f]{8})\n")


class Greeting(NamedTuple):
    label: str
    first: int  # the first frame that the buyer lacks


def write_greeting(label: bytes, first: int) -> bytes:
    """The seller chooses the label, so it is written as hex digits, which command nothing."""
    return f"scripnet {label.hex()} {first:08x}\n".encode()


def read_greeting(data: bytes) -> Greeting:
    if not (found := _GREETING.fullmatch(data)):
        raise Invalid("malformed greeting")
    return Greeting(found[1].decode(), int(found[2], 16))
