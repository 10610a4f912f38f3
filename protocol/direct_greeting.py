"""The few bytes that open a direct connection. After them come sealed frames, and nothing else."""

import re
from typing import NamedTuple

from scripnet.protocol.errors import Invalid

# The listener sends this first, so a buyer that is pointed at some other service can tell, and
# writes nothing to it.
BANNER = b"scripnet sealed frames 1\n"
GREETING = 51  # bytes
_GREETING = re.compile(rb"scripnet ([0-9a-f]{32}) ([0-9a-f]{8})\n")


class Greeting(NamedTuple):
    label: str
    first: int  # the first frame that the buyer lacks


def write_greeting(label: bytes, first: int) -> bytes:
    """The line with which a buyer asks for the result named by `label`, from frame `first` on.

    The seller chooses both the label and the host that the buyer dials. The label is written in
    hex, so that a seller cannot use it to send commands to some other service.
    """
    return f"scripnet {label.hex()} {first:08x}\n".encode()


def read_greeting(data: bytes) -> Greeting:
    if not (found := _GREETING.fullmatch(data)):
        raise Invalid("malformed greeting")
    return Greeting(found[1].decode(), int(found[2], 16))
