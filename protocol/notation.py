"""How users write a range, a length of time and a size.

The designer and the lab both read these, and a node must be able to without importing numpy.
"""

import math
import re
from contextlib import suppress
from fractions import Fraction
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


def parse_size(text: str) -> int:
    """Bytes in `4096`, `64MiB` or `1.5 GB`. KiB is 1,024 bytes and kB is 1,000."""
    form = r"([0-9]{1,19}(?:\.[0-9]{1,9})?) *(?:([kmgt])(i?)b|b|bytes?)?"
    if match := re.fullmatch(form, text.strip().lower()):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix) + 1 if prefix else 0
        size = Fraction(number) * (1024 if binary else 1000) ** power
        if size >= 1 and (prefix or size.denominator == 1):
            return int(size)
    raise BadInput(
        f"{text!r} is not a size of a byte or more. Write one as in 64MiB, 1.5GB or 4096"
    )
