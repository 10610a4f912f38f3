"""Finds the times that stand apart from the rest of a trace, and words the span of the rest."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Rising = NDArray[np.float64]

_DAY, _YEAR = 86_400, 31_557_600
_EPOCH = datetime(1970, 1, 1)
_UNIX = 5e8, 2.5e9  # seconds, from 1985 to 2049
_UNITS = {1: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_LENGTHS = {"years": _YEAR, "days": _DAY, "hours": 3600, "minutes": 60}

# Rows are far from the rest if they are few or share one time, and the gap before them is this many
# times both the span of the rest and its mean gap.
_FEW, _SPANS, _GAPS = 0.1, 3, 1000
_LEAST_ROWS = 5


def _seconds(day: str) -> float:
    return (datetime.fromisoformat(day) - _EPOCH).total_seconds()


# What programs write for "no time". Each date has a day on either side, for time zones, and 1970 is
# whole, since a clock that was never set counts on from there.
_NO_DATES = [
    (-np.inf, _seconds("1900-01-02")),
    (_seconds("1901-12-12"), _seconds("1904-01-02")),
    (-_DAY, _YEAR),
    (2**31 - _DAY, 2**31 + _DAY),
    (_seconds("2099-01-01"), np.inf),
]
_LIMITS = [*(2.0**bits for bits in (31, 32, 53, 63, 64)), *(10.0**nines for nines in range(3, 20))]
_ENDS_OF_CALENDARS = ["0001-01-01", "1900-01-01", "9999-12-31", "9999-12-31 23:59:59"]
_NO_NUMBERS = [
    (number, number)
    for number in sorted(
        {0, -1, *(n for limit in _LIMITS for n in (limit - 1, 1 - limit)), -(2.0**31)}
        | {unit * _seconds(day) for unit in (1, 1e3) for day in _ENDS_OF_CALENDARS}
    )
]


class Outliers(NamedTuple):
    places: range
    """Among the times in rising order."""
    why: str
    certain: bool
    """No honest log has such times. Otherwise they may be real, beyond a long gap."""


def find_outliers(times: Rising, dates: bool) -> list[Outliers]:
    """`dates` says that the times are dates, as seconds since 1970."""
    marks = [
        at
        for low, high in (_NO_DATES if dates else _NO_NUMBERS)
        if (at := _between(times, low, high))
    ]
    # Most rows may share one placeholder, but if most have various odd dates, those are real.
    marks = [at for at in marks if 2 * len(at) <= len(times) or times[at[0]] == times[at[-1]]]
    low, high = 0, len(times)
    for at in marks:
        low = at.stop if at.start == low else low
    for at in reversed(marks):
        high = at.start if at.stop == high else high
    if low >= high:
        return []
    rest, units = (range(low, high), []) if dates else _other_units(times, range(low, high))
    core = _core(times, rest)
    first, last = times[core[0]], times[core[-1]]
    calendar = dates or unit_of(first, last) is not None
    span, mean = last - first, (last - first) / len(core)
    found = [
        Outliers(at, "is far from the other times", certain=False)
        for at in (range(rest.start, core.start), range(core.stop, rest.stop))
        if at
    ]
    for at in marks:
        if low <= at.start < high:
            continue
        early = at.start < low
        value = times[at[-1] if early else at[0]]
        gap = first - value if early else value - last
        # An honest log may count from 0, so a number before the rest needs a wider gap than a date.
        least = span if early and not dates else max(span / 10, _YEAR if dates else 0)
        counts_up = not dates and value == 0 and rest.start < core.start
        if calendar and gap > max(least, min(100 * mean, 10 * span)) and not counts_up:
            found.append(Outliers(at, "stands for a missing time", certain=True))
        elif (len(core) >= _LEAST_ROWS and _far(gap, span, len(core))) or (
            not dates and value < 0 <= first
        ):
            found.append(Outliers(at, "may stand for a missing time", certain=False))
    return found + units


def _between(times: Rising, low: float, high: float) -> range:
    return range(times.searchsorted(low), times.searchsorted(high, "right"))


def _other_units(times: Rising, rest: range) -> tuple[range, list[Outliers]]:
    """If nearly all are Unix times, set apart those that are not in the commonest unit."""
    part = times[rest.start : rest.stop]
    by_unit = {unit: _between(part, unit * _UNIX[0], unit * _UNIX[1]) for unit in _UNITS}
    if sum(map(len, by_unit.values())) < 0.9 * len(part):
        return rest, []
    usual = max(by_unit, key=lambda unit: len(by_unit[unit]))
    found: list[Outliers] = []
    start, stop = 0, len(part)
    for unit, at in by_unit.items():
        if at and unit != usual:
            why = f"is in {_UNITS[unit]}, but the other times are in {_UNITS[usual]}"
            found.append(Outliers(rest[at.start : at.stop], why, certain=True))
            start, stop = (at.stop, stop) if unit < usual else (start, min(stop, at.start))
    named = {edge for each in found for edge in (each.places.start, each.places.stop)}
    edges = sorted({rest.start, rest.stop, *named})
    for beyond in map(range, edges, edges[1:]):
        if beyond != rest[start:stop] and all(beyond != each.places for each in found):
            found.append(Outliers(beyond, "is far from the other times", certain=True))
    return rest[start:stop], found


def _core(times: Rising, rest: range) -> range:
    """What is left of `rest` without the few rows at either end that lie beyond a wide gap."""
    if len(rest) < _LEAST_ROWS:
        return rest
    part = times[rest.start : rest.stop]
    few = max(int(_FEW * len(part)), min(3, len(part) // _LEAST_ROWS))
    for end in part[0], part[-1]:
        if 2 * (alike := len(_between(part, end, end))) < len(part) - 1:
            few = max(few, alike)

    def beyond(outward: Rising, other_end: float) -> int:
        spans, gaps = np.abs(outward[:-1] - other_end), np.abs(np.diff(outward))
        wide = np.flatnonzero(_far(gaps, spans, len(part)) & (spans > 0))
        return few - int(wide[0]) if len(wide) else 0

    early, late = beyond(part[few::-1], part[-few - 1]), beyond(part[-few - 1 :], part[few])
    return rest[early : len(rest) - late]


def _far(gap: Rising, span: Rising, rows: int) -> NDArray[np.bool_]:
    return gap > span * max(_SPANS, _GAPS / rows)


def unit_of(first: float, last: float) -> float | None:
    """How many of these numbers make a second, if they look like Unix times."""
    return next(
        (unit for unit in _UNITS if _UNIX[0] <= first / unit <= last / unit <= _UNIX[1]), None
    )


def moment(time: float, dates: bool) -> str:
    if dates:
        with suppress(OverflowError):
            return (_EPOCH + timedelta(seconds=time // 1)).isoformat(" ")
    return f"{time:.16g}"


def span_in_words(first: float, last: float, dates: bool) -> str:
    """As in "2024-03-01 09:00:00 to 2024-03-04 21:00:00 (3.5 days)"."""
    ends = f"{moment(first, dates)} to {moment(last, dates)}"
    if dates:
        return f"{ends} ({next(_lengths(last - first))})"
    if unit := unit_of(first, last):
        as_dates = span_in_words(first / unit, last / unit, dates=True)
        return f"{ends}, which in Unix {_UNITS[unit]} is {as_dates}"
    return ends


def _lengths(seconds: float) -> Iterator[str]:
    yield from (f"{seconds / s:,.1f} {name}" for name, s in _LENGTHS.items() if seconds >= 2 * s)
    yield f"{seconds:.3g} seconds"
