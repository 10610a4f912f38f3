"""The values that an app's peers have recorded, and their median and 95th percentile by group.

A lab's hosts import this module, so it avoids numpy.
"""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import quantiles
from typing import Any, NamedTuple

COLUMNS = ("time", "peer", "group", "name", "value")
MOST_OF_ONE = 100_000  # values of one measure at one peer
_MOST_VALUES = 2_000_000
_MOST_NAMES = 1000


class Spread(NamedTuple):
    values: int
    median: float
    p95: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        if min(values) == max(values):
            return cls(len(values), values[0], values[0])
        cuts = quantiles(values, n=20, method="inclusive")
        return cls(len(values), float(f"{cuts[9]:.15g}"), float(f"{cuts[18]:.15g}"))


class Recorded(NamedTuple):
    """One measure, over all peers and in each group that recorded it."""

    overall: Spread
    groups: dict[str, Spread]
    complete: bool

    def to_json(self) -> dict[str, Any]:
        return self.overall._asdict() | {"groups": self.groups, "complete": self.complete}


class Readings:
    """Keeps values as they come, up to its limits."""

    def __init__(self) -> None:
        self._times, self._values = array("d"), array("d")
        self._peers, self._measures = array("i"), array("i")
        self._numbers: dict[str, int] = {}  # of the measures, by name
        self._counts = Counter[tuple[int, int]]()
        self._incomplete = set[str]()
        self._too_many_names = False

    def __len__(self) -> int:
        return len(self._values)

    def add(self, peer: int, time: float, name: str, value: float) -> None:
        if name not in self._numbers and len(self._numbers) == _MOST_NAMES:
            self._too_many_names = True
            return
        number = self._numbers.setdefault(name, len(self._numbers))
        if len(self) == _MOST_VALUES or self._counts[peer, number] == MOST_OF_ONE:
            self._incomplete.add(name)
            return
        self._counts[peer, number] += 1
        self._times.append(round(time, 6))
        self._peers.append(peer)
        self._measures.append(number)
        self._values.append(value)

    @property
    def warning(self) -> str | None:
        """What was left out, if anything was."""
        if self._too_many_names:
            return f"Only the first {_MOST_NAMES:,} measures were kept: record fewer names."
        if not self._incomplete:
            return None
        return (
            f"The later values of {', '.join(map(repr, sorted(self._incomplete)[:5]))} were left "
            f"out. A run keeps {MOST_OF_ONE:,} of a measure for each peer, and {_MOST_VALUES:,} "
            "in all: record less often."
        )

    def rows(self, peers: Sequence[str], groups: Sequence[str]) -> Iterator[tuple[Any, ...]]:
        """A row of `COLUMNS` for each value, by time, given each peer's name and group."""
        names = list(self._numbers)
        for row in sorted(range(len(self)), key=self._times.__getitem__):
            peer, name = self._peers[row], names[self._measures[row]]
            yield self._times[row], peers[peer], groups[peer], name, self._values[row]

    def summary(self, groups: Mapping[str, slice]) -> dict[str, Recorded]:
        """Each measure that has a value, in the order of their names."""
        if not self:
            return {}
        group_of = group_names(groups)
        kept: dict[int, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for peer, number, value in zip(self._peers, self._measures, self._values, strict=True):
            kept[number][group_of[peer]].append(value)
        return {
            name: Recorded(
                Spread.of([value for values in found.values() for value in values]),
                {group: Spread.of(found[group]) for group in groups if group in found},
                name not in self._incomplete,
            )
            for name, number in sorted(self._numbers.items())
            if (found := kept.get(number))
        }


def group_names(groups: Mapping[str, slice]) -> list[str]:
    """The name of each peer's group."""
    return [name for name, peers in groups.items() for _ in range(peers.start, peers.stop)]
