"""How users write a range and a length of time.

The designer and the lab both read these, and a node must be able to without importing numpy.
"""

import math
import re
from contextlib import suppress
from numbers import Real
from typing import Any

from scripnet.protocol.errors import BadInput

_SECONDS_IN = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def is_range(given: object) -> bool:
    return isinstance(given, str) and ".." in given


def ends(name: str, given: object) -> tuple[Any, Any]:
    """The two ends, still unread, of `LOW..HIGH` or of a pair. A single value is both ends."""
    if isinstance(given, tuple | list):
        if not 1 <= len(given) <= 2:
            raise BadInput(f"a range for {name} is two values, (low, high), not {given!r:.40}")
        return given[0], given[-1]
    parts = (text := str(given)).split("..")
    if is_range(text) and (len(parts) > 2 or "..." in text or not all(parts)):
        raise BadInput(f"a range for {name} is two values and two dots, LOW..HIGH, not {text!r}")
    return parts[0], parts[-1]


def duration(given: object) -> float | None:
    """From a number, or text such as `90`, `5m`, `1h` or `2d`. None if it is no time above 0."""
    seconds = math.nan
    if isinstance(given, Real) and not isinstance(given, bool):
        seconds = given if isinstance(given, int) else float(given)
    elif isinstance(given, str) and (found := re.fullmatch(r"(.+?) *(min|[smhd])?", given.strip())):
        with suppress(ValueError):
            seconds = float(found[1]) * _SECONDS_IN[found[2] or "s"]
    return seconds if 0 < seconds < math.inf else None


def has_unit(given: object) -> bool:
    return isinstance(given, str) and given.strip().endswith(tuple(_SECONDS_IN))
