"""Takes a grid through its runs, keeping each row as it comes, and says how long that will take."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count
from typing import Any

from scripnet.lab.experiment import Experiment
from scripnet.lab.runners.workers import fingerprint, perform_all
from scripnet.lab.sweeps.folder import Folder
from scripnet.lab.sweeps.grid import Grid, Job, Warnings
from scripnet.lab.sweeps.rows import Outcome, measure, outcome_of
from scripnet.lab.sweeps.table import Row

_LONG = 60  # seconds, from which a sweep is worth an estimate
# A pace is judged once one of these pairs of runs and seconds is reached.
_SAMPLES = ((8, 5.0), (4, 30.0), (2, 120.0))


class Forecast:
    """Tells how long a sweep will take, and tells again if its pace proves that to be far off."""

    def __init__(
        self, tell: Callable[[str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._tell, self._clock, self._began = tell, clock, clock()
        self._made, self._told, self._told_at = 0, 0.0, 0

    def ended(self, left: int) -> None:
        """A run has ended, and `left` are still to be made."""
        self._made += 1
        made, spent = self._made, self._clock() - self._began
        sampled = any(made >= runs and spent >= seconds for runs, seconds in _SAMPLES)
        whole = spent / made * (made + left)
        known = made < 2 * self._told_at or self._told / 1.5 < whole < self._told * 1.5
        if sampled and left and not known and (whole > _LONG or self._told):
            opening = "A better estimate" if self._told else "This is a long job"
            self._told, self._told_at = whole, made
            self._tell(
                f"{opening}: roughly {_length(whole - spent)} more, for {left:,} runs at the pace "
                f"of the first {made:,}. Ctrl-C keeps those that are finished."
            )


def _length(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


class Tally:
    """The rows of a grid that are finished. They stay here if `fill` is interrupted."""

    def __init__(self, grid: Grid, folder: Folder | None, progress: Callable[[int], None]) -> None:
        self._grid, self._folder, self._progress = grid, folder, progress
        self._rows: dict[int, dict[int, Row]] = {}
        self._under_way: dict[int, tuple[Job, str]] = {}
        self._troubles: list[tuple[int, int, str]] = []
        self._forecast: Forecast | None = None
        self.done = self.reused = 0

    def fill(self, tell: Callable[[str], None], executor: Any) -> None:
        self._progress(0)
        with closing(perform_all(self._missing(tell), tell, executor)) as ended:
            for index, run in ended:
                job, key = self._under_way.pop(index)
                assert job.experiment and self._forecast
                outcome = outcome_of(job.experiment, run)
                try:
                    if self._folder and not outcome.failed:  # a failure is tried again next time
                        seed = job.experiment.scenario.seed
                        self._folder.save(key, self._grid.where(job.point), seed, outcome)
                finally:
                    self._add(job, outcome)
                self._forecast.ended(self._grid.size - self.done)

    def by_point(self) -> list[list[Row]]:
        """Each point's rows, in the grid's order whatever the order in which they ended."""
        points = (self._rows[point] for point in sorted(self._rows))
        return [[rows[turn] for turn in sorted(rows)] for rows in points if rows]

    def warn(self) -> None:
        self._grid.warnings.issue(len(self._rows))
        warnings = Warnings()
        for point, _, text in sorted(self._troubles, key=lambda trouble: trouble[:2]):
            warnings.hear(self._grid.where(point), text)
        warnings.issue(self._grid.points)

    def _missing(self, tell: Callable[[str], None]) -> Iterator[Experiment]:
        """The experiments that must be run. The rows of the others are added on the way."""
        indices = count()
        for job in self._grid.jobs():
            if job.experiment is None:
                self._keep(job, job.row, self._grid.turns)
                continue
            key = fingerprint(job.experiment) if self._folder else ""
            if self._folder and (saved := self._folder.load(key)):
                self.reused += 1
                self._add(job, saved)
                continue
            self._forecast = self._forecast or Forecast(tell)
            self._under_way[next(indices)] = job, key
            yield job.experiment

    def _add(self, job: Job, outcome: Outcome) -> None:
        assert job.experiment
        warned = (it for it in outcome.troubles if it.warned)
        self._troubles += ((job.point, job.turn, f"{it.summary}: {it.detail}") for it in warned)
        self._keep(job, measure(job.row, job.experiment, outcome), 1)

    def _keep(self, job: Job, row: Row, turns: int) -> None:
        self._rows.setdefault(job.point, {})[job.turn] = row
        self.done += turns
        self._progress(self.done)
