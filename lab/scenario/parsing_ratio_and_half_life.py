"""Reads the ratio and the half-life, by which peers weigh gains in a trace or an app."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

from scripnet.designer import checking_protocol_keywords
from scripnet.protocol.errors import BadInput

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Stakes:
    ratio: float
    half_life: float
    """The delay that halves a gain: in seconds, or in the unit of a trace's times."""


def read_stakes(ratio: Any, half_life: object) -> Stakes:
    if ratio is None:
        raise BadInput("--half-life discounts a service's benefit, so it needs -r too, as in: -r 5")
    low, high = checking_protocol_keywords.span("ratio", ratio)
    if not (1 < low < math.inf and 1 < high < math.inf):
        raise BadInput(f"the ratio of benefit to cost must be a finite number above 1, not {ratio}")
    if low != high:
        raise BadInput("with --half-life the ratio is one number. --margin allows for doubt in it")
    return Stakes(low, read_half_life(half_life))


def read_half_life(given: object) -> float:
    if (length := duration(given)) is None:
        raise BadInput(f"the half-life is a time above 0, as in 90d, 12h or 600, not {given!r:.40}")
    return float(length)


def duration(given: object) -> float | None:
    """From a number, or text such as `90`, `5m`, `1h` or `2d`. None if it is no time above 0."""
    seconds = math.nan
    if isinstance(given, Real) and not isinstance(given, bool):
        seconds = given if isinstance(given, int) else float(given)
    elif isinstance(given, str) and (found := re.fullmatch(r"(.+?) *(min|[smhd])?", given.strip())):
        with suppress(ValueError):
            seconds = float(found[1]) * _UNITS[found[2] or "s"]
    return seconds if 0 < seconds < math.inf else None


def has_unit(given: object) -> bool:
    return isinstance(given, str) and given.strip().endswith(tuple(_UNITS))
