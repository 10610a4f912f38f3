"""The rows of a trace that cannot be used: named to the user, and refused or skipped."""

from array import array
from bisect import bisect_right, insort
from collections.abc import Sequence

from scripnet.designer.roster_reading import Row

SKIP = "--skip-bad-rows"
SHOWN = 5
_ENOUGH = 100_000


class BadRows:
    """Counts them, and keeps the first few with what is wrong."""

    def __init__(self, unit: str, refused: bool = False) -> None:
        self._refused = refused
        self._unit = unit  # "line" or "row"
        self._first: list[tuple[int, str]] = []
        self.count = 0

    def add(self, line: int, why: str) -> None:
        insort(self._first, (line, why))
        del self._first[SHOWN:]
        self.count += 1

    @property
    def enough(self) -> bool:
        """Whether there are so many that reading on would only delay the refusal."""
        return self._refused and self.count >= _ENOUGH

    def __str__(self) -> str:
        named = "; ".join(f"{self._unit} {line}: {why}" for line, why in self._first)
        more = self.count - len(self._first)
        least = "at least " if self.enough else ""
        return f"{named}; and {least}{more:,} more" if more else named


class Lines:
    """The line of each request. Only the places where the numbering jumps are stored."""

    def __init__(self) -> None:
        self._places, self._lines = array("I"), array("I")
        self._count, self._next = 0, -1

    def add(self, line: int, count: int = 1) -> None:
        if line != self._next:
            self._places.append(self._count)
            self._lines.append(line)
        self._count += count
        self._next = line + count

    def extend(self, rows: Sequence[Row]) -> None:
        if rows[-1][0] - rows[0][0] == len(rows) - 1:
            self.add(rows[0][0], len(rows))
        else:
            for line, _ in rows:
                self.add(line)

    def of(self, place: int) -> int:
        jump = bisect_right(self._places, place) - 1
        return self._lines[jump] + place - self._places[jump]
