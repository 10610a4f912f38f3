"""Reads the times of a trace, and finds those that cannot be right."""

import math
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.protocol.errors import BadInput

Readings = tuple[float, float]
"""The two ways to read a time, each NaN where the text cannot be read that way.

The first has the day first or a decimal comma. The second has the month first or commas between
thousands.
"""

_NUMBER, _DATE, _ZONED, _HOUR = "a number", "a date", "a date with a time zone", "a time of day"
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?(?:([+-]\d\d):?(\d\d)?)?"
)
_START_OF_CLOCK = re.compile(r"\d\d?:")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_DAY = 86_400
_EPOCH = datetime(1970, 1, 1)

Rising = NDArray[np.float64]

_YEAR = 31_557_600
_UNIX = 5e8, 2.5e9  # seconds, from 1985 to 2049
_UNITS = {1: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_LENGTHS = {"years": _YEAR, "days": _DAY, "hours": 3600, "minutes": 60}

# Rows are far from the rest if they are few or share one time, and the gap before them is this many
# times both the span of the rest and its mean gap.
_FEW, _SPANS, _GAPS = 0.1, 3, 1000
_LEAST_ROWS = 5


@dataclass
class _Doubt:
    """What is known of how to read the times of one kind."""

    first: str = ""  # the first row that has two readings
    against: list[str] = field(default_factory=lambda: ["", ""])  # what rules out each reading


class Times:
    """Keeps both readings of a text such as 01/02/2024, until another row rules one out."""

    def __init__(self, unit: str) -> None:
        self._unit = unit  # "line" or "row"
        self._times = array("d")
        self._places, self._others = array("I"), array("d")
        self._kind, self._doubt = "", _Doubt()
        self._doubts: dict[str, _Doubt] = {}
        self._runs: list[tuple[int, str]] = []  # each place where the kind changes

    def add(self, text: str, line: int) -> bool:
        """Add the time, or return False if the text is none."""
        return self.add_plain([text]) or self._add_any(text.strip(), line)

    def add_plain(self, texts: Sequence[str]) -> bool:
        """Add all the times, or none and return False.

        This is the fast path for plain numbers and ISO dates, the forms that large files come in.
        """
        found: list[float] = []
        with suppress(ValueError, TypeError):  # TypeError comes if only some dates have a zone
            if self._kind is _NUMBER:
                if self._doubt.against[0] or "." not in "".join(texts):
                    found = list(map(float, texts))
            elif self._kind in (_DATE, _ZONED) and texts[0][4:5] == "-":
                epoch = _EPOCH.replace(tzinfo=UTC) if self._kind is _ZONED else _EPOCH
                moments = map(datetime.fromisoformat, texts)
                found = [(moment - epoch).total_seconds() for moment in moments]
        if plain := bool(found) and math.isfinite(sum(found)):
            self._times.fromlist(found)
        return plain

    def drop_other_kinds(self) -> list[tuple[int, int, str]]:
        """Keep the kind that has most distinct times. The others become NaN, and so sort last.

        Returns each run of the others: its start, its end and its kind.
        """
        if len(self._runs) < 2:
            return []
        times = np.frombuffer(self._times)
        ends = [place for place, _ in self._runs[1:]] + [len(times)]
        runs = [(start, end, kind) for (start, kind), end in zip(self._runs, ends, strict=True)]

        def weight(kind: str) -> tuple[int, int]:
            own = np.concatenate([times[start:end] for start, end, of in runs if of is kind])
            unread = int(np.isnan(own).sum())  # these have only their second reading
            return len(np.unique(own)) + max(unread - 1, 0), len(own)

        usual = self._kind = max(self._doubts, key=weight)
        self._doubt = self._doubts[usual]
        others = [(start, end, kind) for start, end, kind in runs if kind is not usual]
        dropped = np.zeros(len(times), np.bool_)
        for start, end, _ in others:
            dropped[start:end] = True
        times[dropped] = math.nan
        np.frombuffer(self._others)[dropped[np.frombuffer(self._places, np.uintc)]] = math.nan
        return others

    def order(self) -> NDArray[np.intp]:
        """The rows by time, with ties in file order."""
        times, against = np.frombuffer(self._times), self._doubt.against
        if not self._doubt.first or against[1]:
            return times.argsort(kind="stable")
        first = None if against[0] else times.argsort(kind="stable")
        times[np.frombuffer(self._places, np.uintc)] = self._others
        second = times.argsort(kind="stable")
        if first is not None and not np.array_equal(first, second):
            raise BadInput(str(self.doubt))
        return second

    @property
    def usual(self) -> tuple[int, str]:
        """The first place that has the kind of time which was kept, and that kind."""
        return next(run for run in self._runs if run[1] is self._kind)

    @property
    def dated(self) -> bool:
        return self._kind is not _NUMBER

    @property
    def on_calendar(self) -> bool:
        return self._kind in (_DATE, _ZONED)

    @property
    def doubt(self) -> str | None:
        """Why the time between rows is unknown, even where their order is known."""
        if self._doubt.first and not any(self._doubt.against):
            return f"{self._doubt.first} can be read in two ways. {self._remedy()}"
        return None

    def rising(self) -> NDArray[np.float64]:
        """The times themselves, sorted in place. Call `order` first, which settles the reading."""
        times = np.frombuffer(self._times)
        times.sort()
        return times

    def _add_any(self, text: str, line: int) -> bool:
        kind, (first, second) = _read(unicodedata.normalize("NFKC", text).lower())
        if math.isnan(first) and math.isnan(second):
            return False
        if kind is not self._kind:
            self._kind, self._doubt = kind, self._doubts.setdefault(kind, _Doubt())
            self._runs.append((len(self._times), kind))
        if first != second:
            where = f"{self._unit} {line}: the time {text[:40]!r}"
            self._doubt.first, against = self._doubt.first or where, self._doubt.against
            if math.isnan(first) or math.isnan(second):
                ruled_out = int(math.isnan(second))
                if other := against[1 - ruled_out]:
                    raise BadInput(f"{where} is written unlike {other}. {self._remedy()}")
                if not against[ruled_out]:
                    against[ruled_out] = f"{text[:40]!r} on {self._unit} {line}"
            if not against[1]:
                self._places.append(len(self._times))
                self._others.append(second)
        self._times.append(first)
        return True

    def _remedy(self) -> str:
        if self._kind is _NUMBER:
            return "Write numbers with no comma, as in 1234.5"
        return "Write dates with the year first, as in 2024-01-31"


def looks_like_time(text: str) -> bool:
    """Whether a cell is a date, a time of day or a number as large as a Unix time."""
    kind, readings = _read(text.lower())
    return any(abs(reading) >= (1e8 if kind is _NUMBER else 0) for reading in readings)


def _read(text: str) -> tuple[str, Readings]:
    if (found := _START_OF_CLOCK.search(text)) is None:
        with suppress(ValueError):
            return _DATE, _day(text)
        return _NUMBER, _number(text)
    with suppress(ValueError):
        seconds, zoned = _clock(text[found.start() :])
        if not found.start():
            return _HOUR, (seconds, seconds)
        first, second = _day(text[: found.start()])
        return _ZONED if zoned else _DATE, (first + seconds, second + seconds)
    return _DATE, (math.nan, math.nan)


def _number(text: str) -> Readings:
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", text).replace("−", "-")
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return math.nan if "." in text else number, number  # a point rules out a decimal comma
    first = second = math.nan
    if re.fullmatch(r"[+-]?(\d+|\d{1,3}(\.\d{3})+)(,\d+)?(e[+-]?\d\d?)?", text):
        first = float(text.replace(".", "").replace(",", "."))
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", text):
        second = float(text.replace(",", ""))
    return first, second


@lru_cache(maxsize=1 << 17)
def _clock(text: str) -> tuple[float, bool]:
    """Seconds after midnight, in UTC if it names a zone, and whether it does."""
    if not (found := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hour, minute, second, half, utc, hours, minutes = found.groups("")
    if int(hour) > (12 if half else 24):
        raise ValueError(text)
    of_day = int(hour)
    if half:
        of_day = of_day % 12 + (12 if half == "p" else 0)
    clock = 60 * of_day + int(minute)
    if hours:
        clock -= 60 * int(hours) + int(hours[0] + (minutes or "0"))
    return 60 * clock + float(second.replace(",", ".") or 0), bool(utc or hours)


@lru_cache(maxsize=1 << 14)
def _day(text: str) -> Readings:
    parts = re.findall(r"\d+|[a-z]{3,}", _WEEKDAY.sub("", text))
    if text.startswith("-"):  # a year before the first
        raise ValueError(text)
    if len(parts) != 3 or re.fullmatch(r"\d{1,3}([\s.,'’]\d{3})+([.,]\d+)?|.*\de[+-]?\d+", text):
        raise ValueError(text)
    if words := [part for part in parts if part.isalpha()]:
        parts.remove(words[0])
        (month,) = (n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(words[0]))
        day, year = parts[::-1] if len(parts[0]) == 4 else parts
        return (_midnight(year, month, day),) * 2
    if len(parts[0]) == 4:
        return (_midnight(*parts),) * 2
    one, two, year = parts
    return _midnight(year, two, one), _midnight(year, one, two)


def _midnight(year: str, month: int | str, day: str) -> float:
    century = 0 if len(year) != 2 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    try:
        return (date(century + int(year), int(month), int(day)) - _EPOCH.date()).days * _DAY
    except (ValueError, OverflowError):
        return math.nan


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
