"""A sweep's baselines: their columns, their means over seeds, their table and their picture."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from scripnet.lab.measuring.baseline_comparison import (
    compare,
    judge,
    of_baseline,
    sentence,
    student,
)
from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.measuring.payoffs import Estimate
from scripnet.lab.reporting import matplotlib_setup, number_wording
from scripnet.lab.reporting.baseline_section import HEADINGS
from scripnet.lab.sweeping.varied_option_values import WORDS, spell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = dict[str, Any]

# A group's columns are named by one of these prefixes followed by the group's strategy.
_SHARES, _WORK = ("share_", "baseline_share_"), ("work_", "baseline_work_")
_GAIN, _EXTRA = "gain_", ("extra_bought_", "extra_served_")
PREFIXES = (*_SHARES, *_WORK, _GAIN, *_EXTRA)
_SIZE = "group_size_"
_COLOURS = (
    matplotlib_setup.BLUE,
    matplotlib_setup.RED,
    matplotlib_setup.GREEN,
    "#CC79A7",
    "#E69F00",
    matplotlib_setup.GREY,
)


def columns(run: Run) -> Row:
    """What a run's baseline adds to its row."""
    if run.baseline is None:
        return {}
    groups = compare(run.measurement, run.baseline)
    row: Row = {"baseline": run.baseline.measurement.efficiency if groups else None}
    row["of_baseline"] = of_baseline(run.measurement, run.baseline)
    for g in groups:
        cells = g.tokens.share, g.baseline.share, g.tokens.work, g.baseline.work
        means = g.gain and g.gain.mean, g.extra_bought.mean, g.extra_served.mean
        row |= {p + g.strategy: cell for p, cell in zip(PREFIXES, cells + means, strict=True)}
        row[_SIZE + g.strategy] = g.peers
    return row


def means(rows: Sequence[Row]) -> Row:
    """The mean and interval of each baseline column over one value's rows, and who gained.

    Each seed is one observation.
    """
    if "baseline" not in rows[0]:
        return {}
    sound = [row for row in rows if row["baseline"] is not None and not row.get("failed")]

    def cells(column: str) -> list[float]:
        return [row[column] for row in sound if row[column] is not None]

    def step(name: str) -> float:
        """How much one more service changes the mean of a group's peers."""
        return 1 / min(cells(_SIZE + name))

    found: Row = {}
    of_groups = ((prefix, name) for name in _groups(rows[0]) for prefix in PREFIXES)
    for prefix, name in [("baseline", ""), ("of_baseline", ""), *of_groups]:
        column, counts = prefix + name, prefix in (_GAIN, *_EXTRA)
        mean, interval = None, None
        if cells(column):
            mean, interval = student(cells(column), step(name) if counts else 0.0)
        least = -math.inf if counts else 0.0
        most = 1.0 if prefix in ("baseline", *_SHARES) else math.inf
        ends = (max(least, interval[0]), min(most, interval[1])) if interval else (None, None)
        found |= {column: mean, f"{column}_low": ends[0], f"{column}_high": ends[1]}
    verdicts = []
    for name in _groups(rows[0]):
        bought, served, gain = (cells(prefix + name) for prefix in (*_EXTRA, _GAIN))
        if bought:
            verdicts.append((name, judge(bought, served, gain or None, step(name))))
    return found | {"verdict": sentence(verdicts, "seed") if verdicts else None}


def table(parameter: str, rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """A line for each value and group, from a sweep's means or else its rows."""

    def cell(row: Row, prefix: str, name: str) -> str:
        if (mean := row[column := prefix + name]) is None:
            return "-"
        scale, digits = (100, 0) if prefix in _SHARES else (1, 2 if prefix in _WORK else 1)
        low, high = row.get(f"{column}_low"), row.get(f"{column}_high")
        ends = None if low is None or high is None or low == high else (scale * low, scale * high)
        figure, *interval = number_wording.estimate(Estimate(scale * mean, ends), digits).split(
            " ", 1
        )
        return " ".join([figure + "%" * (prefix in _SHARES), *interval])

    shown = [*_SHARES, *_WORK, *[_GAIN] * _has_gain(rows)]
    lines = [
        [spell(parameter, row[parameter]), name, *(cell(row, prefix, name) for prefix in shown)]
        for row in rows
        for name in _groups(row)
        if row[_EXTRA[0] + name] is not None
    ]
    return [parameter, *HEADINGS[: 1 + len(shown)]], lines


def draw(
    first: Axes, parameter: str, by_value: Sequence[Sequence[Row]], label: Callable[[Axes], None]
) -> None:
    """Fills `first` with the shares served, and adds panels under it for the work and the gain."""
    points, figure = [means(rows) for rows in by_value], first.figure
    across = [rows[0][parameter] for rows in by_value]
    panels: list[tuple[str, Sequence[str]]] = [
        ("requests served", _SHARES),
        ("work for each service got", _WORK),
    ]
    panels += [("a peer's gain from tokens,\nin costs of a service", [_GAIN])] * _has_gain(points)
    grid = figure.add_gridspec(len(panels), 1)
    first.set_subplotspec(grid[0])
    for place, (title, prefixes) in enumerate(panels):
        axes = figure.add_subplot(grid[place], sharex=first) if place else first
        axes.set(ylabel=title, xlabel=parameter if place == len(panels) - 1 else "")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        for name, colour in zip(_groups(by_value[0][0]), cycle(_COLOURS)):
            for prefix in prefixes:
                mean, low, high = (
                    np.array([point[prefix + name + end] for point in points], float)
                    for end in ("", "_low", "_high")
                )
                free = prefix.startswith("baseline")
                axes.errorbar(
                    across,
                    mean,
                    (mean - low, high - mean),
                    color=colour,
                    marker="o",
                    mfc="white" if free else colour,
                    ls="" if parameter in WORDS else "--" if free else "-",
                    capsize=3,
                    label=None if place else f"{name}, {'baseline' if free else 'with tokens'}",
                )
        if _GAIN in prefixes:
            axes.axhline(0, color="black", lw=0.8)
        label(axes)
        if len(across) == 1:
            axes.set_xticks(across)
    matplotlib_setup.percent_axis(first)


def _groups(row: Row) -> list[str]:
    named = (column for column in row if column.startswith(_EXTRA[0]))
    names = [column.removeprefix(_EXTRA[0]) for column in named]
    return [name for name in names if not any(name in (f"{n}_low", f"{n}_high") for n in names)]


def _has_gain(rows: Sequence[Row]) -> bool:
    return any(row[_GAIN + name] is not None for row in rows for name in _groups(row))
