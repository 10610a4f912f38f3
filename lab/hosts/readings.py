"""`record`, by which an app adds measures of its own to a lab's results. It needs no numpy."""

import asyncio
import logging
import sys
from collections.abc import Callable, Iterator
from itertools import count
from typing import SupportsFloat

from scripnet.lab.hosts.app import this_peer
from scripnet.lab.hosts.orders import News, Reading
from scripnet.lab.measures.readings import MOST_OF_ONE
from scripnet.protocol.errors import BadInput

_LONGEST_NAME = 64
_MOST_NAMES = 100  # at one peer
_LARGEST = 1e100  # so that no sum or square of values overflows
_TAKEN = ("duration", "token_wait")  # a sweep has columns for their median and 95th percentile

log = logging.getLogger("scripnet.lab.record")
log.setLevel(logging.INFO)


def record(name: str, value: float) -> None:
    """Note one value of an app's own measure, as in `record("first_byte", 0.31)`.

    In a lab or a simulation it becomes a row of `measures.csv`. Anywhere else it is a line in the
    log. Any task, handler or thread may call this. `name` is 1 to 64 printable characters.
    """
    name = _checked_name(name)
    number = _checked_value(name, value)
    if sender := _senders.get(this_peer()):
        sender.send(name, number)
    elif log.hasHandlers():
        log.info("recorded %s = %r", name, number)
    else:  # with no handler, Python shows only warnings
        print(f"recorded {name} = {number!r}", file=sys.stderr)


def _checked_name(name: object) -> str:
    if not (
        isinstance(name, str) and name.strip() and len(name) <= _LONGEST_NAME and name.isprintable()
    ):
        raise BadInput(
            f"a measure's name is 1 to {_LONGEST_NAME} printable characters, not {name!r:.80}"
        )
    if name in _TAKEN:
        raise BadInput(f"a lab measures {name!r} itself: give your measure another name")
    return str.__str__(name)  # a subclass, such as numpy's, could not be sent


def _checked_value(name: str, value: object) -> float:
    wanted = f"the value of {name!r} must be a finite number, within ±{_LARGEST:g}"
    if isinstance(value, str | bytes) or not isinstance(value, SupportsFloat):
        raise BadInput(f"{wanted}, not {value!r:.40}")
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise BadInput(f"{wanted}: {error}") from None
    if not abs(number) <= _LARGEST:
        raise BadInput(f"{wanted}, not {number}")
    return number


class Sender:
    """Tells the lab what the peer of the current context records, from its app's import on."""

    def __init__(self, peer: int, tell: Callable[[News], None]) -> None:
        """`tell` must be safe to call from any of the app's threads."""
        self._peer, self._tell = peer, tell
        self._now = asyncio.get_running_loop().time
        self._began: float | None = None
        self._counts: dict[str, Iterator[int]] = {}
        _senders[this_peer()] = self

    def start_clock(self) -> None:
        self._began = self._now()

    def send(self, name: str, value: float) -> None:
        if name not in self._counts and len(self._counts) >= _MOST_NAMES:
            raise BadInput(
                f"cannot record {name!r}: a peer may have {_MOST_NAMES} measures. "
                "Keep what varies out of their names"
            )
        # The one value beyond the limit shows the lab that the measure is incomplete.
        if next(self._counts.setdefault(name, count())) <= MOST_OF_ONE:
            second = 0.0 if self._began is None else self._now() - self._began
            self._tell(Reading(self._peer, second, name, value))


_senders: dict[object, Sender] = {}  # by `this_peer`
