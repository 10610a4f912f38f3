"""A trace's times, as numbers or dates. Dates become seconds."""

import math
import re
import unicodedata
from array import array
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import lru_cache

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
    clock = 60 * (int(hour) % 12 + 12 * (half == "p") if half else int(hour)) + int(minute)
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
