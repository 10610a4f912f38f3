"""Formats numbers, so that they look the same wherever a result is shown."""

import math
from collections.abc import Mapping

from scripnet.lab.measures.payoffs import Estimate


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:z,.2f}"


def significant(value: float) -> str:
    """A number of any size, to four digits or else whole."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:z.4g}"


def counted(count: int, noun: str) -> str:
    if count != 1:
        noun += "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}"


def percent(value: float | None, interval: tuple[float, float] = (0, 1)) -> str:
    """A percentage with enough digits to tell the interval's ends apart."""
    width = max(interval[1] - interval[0], 1e-9)
    return "-" if value is None else f"{value:.{max(1, math.ceil(-math.log10(width)) - 1)}%}"


def share(part: int, whole: int) -> str:
    return percent(part / whole if whole else None)


def share_rows(counts: Mapping[str, int]) -> list[tuple[str, str, str]]:
    return [(name, f"{n:,}", share(n, sum(counts.values()))) for name, n in counts.items()]


def span(interval: tuple[float, float]) -> str:
    return " to ".join(percent(end, interval) for end in interval)


def estimate(value: Estimate, digits: int = 2) -> str:
    ends = value.interval and " to ".join(f"{end:z,.{digits}f}" for end in value.interval)
    return f"{value.mean:z,.{digits}f}" + (f" ({ends})" if ends else "")


def duration(seconds: float) -> str:
    return f"{round(1000 * seconds, 1):.3g} ms" if seconds < 0.999 else f"{seconds:,.2f} s"
