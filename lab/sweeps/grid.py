"""A grid: the product of a sweep's axes and seeds, checked at once and planned as it is run."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any, NamedTuple

from scripnet.designer import options
from scripnet.lab.experiment import Experiment
from scripnet.lab.limits import memory_limits, require_fit
from scripnet.lab.sweeps import points
from scripnet.lab.sweeps.rows import best_of, seeded
from scripnet.lab.sweeps.table import COLUMNS, Row
from scripnet.lab.sweeps.values import Value, Varied, spell_point
from scripnet.protocol.errors import BadInput

_BATCH = 64  # points whose plans are held at once
_MOST_CHECKED = 1000  # points, beyond which a grid is checked along its edges
_BYTES_A_ROW = 4096  # with the copies that its tables and its JSON take


class Axis(NamedTuple):
    varied: Varied
    values: Sequence[Value]


class Job(NamedTuple):
    """One row of a sweep, still to be measured."""

    point: int
    turn: int
    """Its seed's place among the seeds."""
    row: Row
    experiment: Experiment | None
    """None if there is nothing to run at this point, which then has just one row."""


@dataclass
class _Alike:
    where: str
    text: str
    places: set[str]
    identical: bool = True
    issued: bool = False


class Warnings:
    """Gathers a sweep's warnings. Of those that differ only in numbers, the first is issued."""

    def __init__(self) -> None:
        self._kinds: dict[str, _Alike] = {}

    def hear(self, where: str, text: str) -> None:
        kind = self._kinds.setdefault(re.sub(r"\d[\d.,]*", "", text), _Alike(where, text, set()))
        kind.places.add(where)
        kind.identical &= text == kind.text

    def issue(self, points: int) -> None:
        """Issue those that are new. `points` is how many have been heard from."""
        for kind in self._kinds.values():
            if kind.issued:
                continue
            kind.issued, others = True, len(kind.places) - 1
            if kind.identical and others + 1 == points:
                options.warn(kind.text)
            else:
                more = f" (and likewise at {others:,} more)" if others else ""
                options.warn(f"at {kind.where}{more}, {kind.text}")


class Grid:
    """Its points are numbered as their rows are ordered: the last axis changes fastest."""

    def __init__(
        self, axes: Sequence[Axis], fixed: Mapping[str, Any], seeds: Sequence[int], live: bool
    ) -> None:
        self.axes, self.fixed, self.seeds, self.live = axes, fixed, seeds, live
        self.units = {axis.varied.name: axis.varied.unit for axis in axes}
        self.points = math.prod(len(axis.values) for axis in axes)
        self.turns = len(seeds) or 1
        self.size = self.points * self.turns
        self.runs = points.runs({**fixed, **self.units}, live)
        self.warnings = Warnings()
        self._checked: dict[int, list[points.SweepPoint]] = {}

    def require_room(self) -> None:
        """Refuse a grid whose rows this machine could not hold."""
        limit = min(memory_limits())
        if self.size * _BYTES_A_ROW > limit.size:
            sizes = [f"{len(values):,} of {varied.name}" for varied, values in self.axes]
            sizes += [f"{self.turns:,} seeds"] if self.turns > 1 else []
            raise BadInput(
                f"this grid has {self.size:,} rows ({' by '.join(sizes)}), but {limit.name} is "
                f"{limit.size / 1e9:.3g} GB, which can hold at most "
                f"{limit.size // _BYTES_A_ROW:,.0f}. Give fewer values or seeds"
            )

    def check(self, here: bool = True) -> None:
        """Plan every point, or in a large grid each value of each axis, to find bad input now.

        If the runs are to be made `here`, each must also fit this machine.
        """
        if not self.runs:  # planning is then all the work, and is not done twice
            return
        everywhere = len(self.axes) == 1 or self.points <= _MOST_CHECKED
        first, count = set(islice(self._order(), _BATCH)), 0
        for point in range(self.points) if everywhere else self._edges():
            choices, count = self._prepare(point), count + 1
            if here and (experiment := choices[-1].experiment):
                require_fit(experiment)
            if point in first:
                self._checked[point] = choices
        self.warnings.issue(count)

    def jobs(self) -> Iterator[Job]:
        """Every row, in an order that spreads the first over the grid, as a sample of its cost."""
        order = self._order()
        while batch := list(islice(order, _BATCH)):
            planned: dict[int, points.SweepPoint] = {}
            for turn, point in product(range(self.turns), batch):
                if not turn:
                    planned[point] = self._plan(point)
                row, experiment = planned[point]
                if experiment and self.seeds:
                    experiment = seeded(experiment, self.seeds[turn])
                if experiment or not turn:
                    yield Job(point, turn, row, experiment)

    def cells(self, point: int) -> Row:
        return {varied.name: value.cell for varied, value in self._at(point)}

    def where(self, point: int) -> str:
        return spell_point(self.units, self.cells(point))

    def _at(self, point: int) -> Iterator[tuple[Varied, Value]]:
        for (varied, values), stride in zip(self.axes, self._strides(), strict=True):
            yield varied, values[point // stride % len(values)]

    def _strides(self) -> list[int]:
        sizes = [len(axis.values) for axis in self.axes]
        return [math.prod(sizes[place + 1 :]) for place in range(len(sizes))]

    def _order(self) -> Iterator[int]:
        """Each point once. Steps of the golden ratio leave no part of the grid unvisited long."""
        step = round(self.points * 0.618) if self.runs else 1
        while math.gcd(step, self.points) != 1:
            step += 1
        return (place * step % self.points for place in range(self.points))

    def _edges(self) -> Iterator[int]:
        """The corners, then each value with the other axes at their first and at their last."""
        sizes = [len(axis.values) for axis in self.axes]
        spans = list(zip(sizes, self._strides(), strict=True))
        corners = product(*(dict.fromkeys((0, (size - 1) * stride)) for size, stride in spans))
        yield from map(sum, islice(corners, _MOST_CHECKED))
        for size, stride in spans:
            for place in range(1, size):
                yield from (place * stride, self.points - 1 - place * stride)

    def _prepare(self, point: int) -> list[points.SweepPoint]:
        given = self.fixed
        for varied, value in self._at(point):
            given = varied.keywords(given, value.given)
        with options.warnings_heard() as heard:
            try:
                choices = points.prepare(given, self.live)
            except BadInput as error:
                if len(self.axes) == 1:
                    raise
                raise BadInput(f"at {self.where(point)}: {error}") from None
        for text in heard:
            self.warnings.hear(self.where(point), text)
        return choices

    def _plan(self, point: int) -> points.SweepPoint:
        """The best of a point's choices, with the swept values in its row.

        A column that is new follows the usual ones. With several axes a row holds each value as
        it was given, not as whole tokens rounded it, so that rows can be grouped by any of them.
        """
        choices = self._checked.pop(point, None) or self._prepare(point)
        first = choices[0].experiment
        best = best_of(choices, self.seeds or [first.scenario.seed]) if first else choices[0]
        row = dict.fromkeys([*COLUMNS, *self.units]) | best.row
        cells = self.cells(point)
        row |= {name: it for name, it in cells.items() if row[name] is None or len(cells) > 1}
        return best._replace(row=row)
