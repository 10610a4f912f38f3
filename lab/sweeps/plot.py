"""A sweep as a picture."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from scripnet.designer.model.formulas import Floats
from scripnet.lab.report import figures
from scripnet.lab.scenario.strategies import spell_mix
from scripnet.lab.sweeps import table
from scripnet.lab.sweeps.table import (
    SELF_INTERESTED,
    SHARE,
    Row,
    average,
    has_stalled,
    mean_over_seeds,
)
from scripnet.lab.sweeps.values import WORDS, spell

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOT_SHOWN = ("broker", "docker", "columns", "encoding", "baseline")  # a URL may hold a password
_WIDTH = 85  # letters in a line of the setting


def plot(parameter: str, by_value: Sequence[Sequence[Row]], fixed: Mapping[str, Any]) -> Figure:
    """`by_value` has each value's rows, one for each seed."""
    figure, axes = figures.canvas(
        f"Efficiency against {parameter}", _setting(fixed), parameter, "requests served"
    )
    if parameter not in WORDS:
        by_value = sorted(by_value, key=lambda rows: rows[0][parameter])
    across = [rows[0][parameter] for rows in by_value]
    if any(row.get("baseline") is not None for rows in by_value for row in rows):
        seeds = max(map(len, by_value))
        noise = f"Means of {seeds} seeds, with 95% intervals" if seeds > 1 else None
        figure.suptitle(f"With tokens and without, against {parameter}", fontweight="bold")
        figure.set_figheight(8)
        table.draw(axes, parameter, by_value, lambda each: _label_values(each, parameter, across))
        figure.legend(loc="outside lower center", ncols=2, frameon=False, title=noise)
        return figure
    sound = [[row for row in rows if not row.get("failed")] for rows in by_value]

    def column(name: str) -> Floats:
        return np.array([average(rows, name) for rows in sound], float)

    def draw(heights: Floats, marker: str, line: str, **style: Any) -> None:
        if np.isfinite(heights).any():
            axes.plot(across, heights, marker, ls="" if parameter in WORDS else line, **style)

    continuum, measured = column("efficiency"), column("simulated")
    groups = [name for name in by_value[0][0] if name.startswith(SHARE)]
    provided = ", if all comply" if groups else ""
    provided += ", always online" if "uptime" in (parameter, *fixed) else ""
    provided += ", matched at random" if "trace" in fixed else ""
    draw(continuum, ".", "-", c=figures.BLUE, label=f"very large network{provided}")
    draw(
        column("predicted"),
        ".",
        "--",
        c=figures.GREEN,
        label=f"exact for these peers{provided}",
    )
    label = "measured" if "failed" in by_value[0][0] else "simulated"
    if "trace" in fixed:
        label = "the trace" if groups else "the trace, if peers comply"
    low, high = column("simulated_low"), column("simulated_high")
    if (seeds := max(map(len, by_value))) > 1:
        means = [mean_over_seeds(parameter, rows) for rows in by_value]
        low, high = (np.array([mean[end] for mean in means], float) for end in ("low", "high"))
        label += f", mean of {seeds} seeds"
    if np.isfinite(low).any():
        axes.vlines(across, low, high, color=figures.RED, lw=1.2)
        label += ", 95% interval"
    draw(measured, "o", "", c=figures.RED, ms=3.5, label=label, zorder=3)
    if SELF_INTERESTED in by_value[0][0]:
        label = "the trace, if peers look after themselves"
        draw(column(SELF_INTERESTED), "s", "-", c="black", ms=3.5, label=label)
    for name, marker in zip(groups, cycle("^vsD<>")):
        label = f"{name.removeprefix(SHARE)} peers"
        draw(column(name), marker, ":", c=figures.GREY, ms=4, mfc="none", label=label)
    height = np.nan_to_num(np.where(np.isnan(continuum), measured, continuum))
    marks = np.where(column("equilibrium") == 0, height, np.nan)
    draw(marks, "x", "", c="black", label="no equilibrium")
    stalled = np.where([any(map(has_stalled, rows)) for rows in sound], measured, np.nan)
    draw(stalled, "s", "", c="black", ms=9, mfc="none", label="trade stalled")
    if "waiting" in by_value[0][0] and np.nansum(waiting := column("waiting")):
        draw(waiting, "+", ":", c="black", label="share of time spent waiting")
    failed = np.array([np.nan if rows else 0.0 for rows in sound])
    draw(failed, "X", "", c=figures.RED, label="the lab failed")
    _label_values(axes, parameter, across)
    figures.percent_axis(axes)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def _label_values(axes: Axes, parameter: str, across: Sequence[Any]) -> None:
    if parameter in WORDS:
        axes.margins(x=0.25)
        return
    kind = type(across[-1])
    if across[0] > 0 and across[-1] >= 100 * across[0] and np.median(across) < across[-1] / 4:
        axes.set_xscale("log")
    elif kind is int:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.xaxis.set_major_formatter(lambda at, _: spell(parameter, kind(round(at, 12) + 0)))


def _setting(fixed: Mapping[str, Any]) -> str:
    shown = {name: value for name, value in fixed.items() if name not in _NOT_SHOWN}
    if "mix" in shown:
        shown["mix"] = spell_mix(shown["mix"])[0]
    if "trace" in shown:
        shown["trace"] = shown["trace"].file
    if callable(app := shown.get("app")):
        shown["app"] = getattr(app, "__name__", type(app).__name__)
    words = (f"{n} {v:.10g}" if isinstance(v, float) else f"{n} {v}" for n, v in shown.items())
    # Matplotlib reads text between dollar signs as a formula.
    return textwrap.fill(", ".join(words), _WIDTH).replace("$", r"\$")
