"""A sweep as a picture."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from scripnet.designer.model.formulas import Floats
from scripnet.lab.report import figures
from scripnet.lab.scenario.groups import read_groups, read_settings
from scripnet.lab.scenario.strategies import spell_mix
from scripnet.lab.sweeps import table
from scripnet.lab.sweeps.table import (
    COLOURS,
    SELF_INTERESTED,
    SHARE,
    Row,
    average,
    estimate,
    has_stalled,
    is_share,
    mean_over_seeds,
)
from scripnet.lab.sweeps.values import spell, spell_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOT_SHOWN = ("broker", "docker", "columns", "encoding", "baseline")  # a URL may hold a password
_WIDTH = 85  # letters in a line of the setting
_LABELS = {"simulated": "requests served", "efficiency": "efficiency in the model"}
_MOST_TICKS, _MOST_NAMED = 6, 9
MOST_PANELS = 12

Points = Sequence[Sequence[Row]]  # each point's rows, one for each seed


def plot(
    units: Mapping[str, str], by_point: Points, fixed: Mapping[str, Any], show: str | None = None
) -> Figure:
    if len(units) == 1 and show is None:
        ((parameter, unit),) = units.items()
        return _overview(parameter, unit, by_point, fixed)
    ran = any(row["simulated"] is not None for rows in by_point for row in rows)
    return _column(units, by_point, fixed, show or ("simulated" if ran else "efficiency"))


def _column(
    units: Mapping[str, str], by_point: Points, fixed: Mapping[str, Any], column: str
) -> Figure:
    """One column along an axis, with a line for each value of another and panels for the rest."""
    taken = {name: list(dict.fromkeys(rows[0][name] for rows in by_point)) for name in units}
    # Of the first two axes, the one across is of numbers if possible, and has the more values.
    along, *others = sorted(
        list(units)[:2],
        key=lambda name: (
            isinstance(taken[name][0], str) or len(taken[name]) < 2,
            -len(taken[name]),
        ),
    )
    lined = {name: units[name] for name in others}
    panelled = {name: units[name] for name in list(units)[2:]}
    words = isinstance(taken[along][0], str)
    across = taken[along] if words else sorted(taken[along])
    panels: dict[str, dict[str, list[Sequence[Row]]]] = {}
    for rows in sorted(by_point, key=lambda rows: across.index(rows[0][along])):
        panel = panels.setdefault(spell_point(panelled, rows[0]), {})
        panel.setdefault(spell_point(lined, rows[0]), []).append(rows)
    label = _literal(_LABELS.get(column, column))
    title = f"{label} against {_literal(along)}"
    figure, first = figures.canvas(title, "", "", "")
    first.remove()
    wide = min(len(panels), 2 if len(panels) == 4 else 3)
    high = math.ceil(len(panels) / wide)
    figure.set_size_inches(max(7.2, 3.6 * wide), 2.2 + 2.8 * high)
    body = figure.add_subfigure(figure.add_gridspec(1, 1)[0])
    body.suptitle(_setting(fixed), fontsize="small", color="#444444")
    every = list(body.subplots(high, wide, sharey=True, squeeze=False).flat)
    for axes, (where, lines) in zip(every, panels.items(), strict=False):
        axes.set(title=_literal(where), xlabel=_literal(along))
        axes.set_ylabel(label if axes.get_subplotspec().is_first_col() else "")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        _lines(axes, lines, along, across, column)
        if words:
            axes.set_xticks(range(len(across)), [_literal(word) for word in across])
        elif len(across) <= _MOST_TICKS:
            axes.set_xticks(across)
        _label_values(axes, units[along], across)
        if is_share(column):
            figures.percent_axis(axes)
    for axes in every[len(panels) :]:
        axes.remove()
    entries = {
        name: handle
        for axes in every[: len(panels)]
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    seeds = max(map(len, by_point))
    noise = f"Means of {seeds} seeds, with 95% intervals" if seeds > 1 else None
    if entries or noise:
        look: dict[str, Any] = {"ncols": 3, "frameon": False, "fontsize": "small", "title": noise}
        figure.legend(entries.values(), entries, loc="outside lower center", **look)
    return figure


def _lines(
    axes: Axes, lines: Mapping[str, Points], along: str, across: Sequence[Any], column: str
) -> None:
    from matplotlib import colormaps
    from matplotlib.transforms import ScaledTranslation

    words, many = isinstance(across[0], str), len(lines) > len(COLOURS)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(lines))) if many else COLOURS
    for place, ((name, points), marker) in enumerate(zip(lines.items(), cycle("osD^v<"))):
        at = np.array([across.index(p[0][along]) if words else p[0][along] for p in points])
        mean, low, high = np.array([estimate(rows, column) for rows in points], float).T
        # Lines are set a little apart, so that one interval does not hide another.
        inches = (place - (len(lines) - 1) / 2) * min(0.12 if words else 0.04, 0.3 / len(lines))
        if not (words or np.isfinite(low).any()):
            inches = 0
        moved = axes.transData + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)
        named = place % math.ceil(len(lines) / _MOST_NAMED) == 0 or place == len(lines) - 1
        style: dict[str, Any] = {"color": colours[place], "marker": marker, "ms": 4}
        style |= {"ls": "" if words else "-", "label": _literal(name) if named else None}
        reach = np.maximum([mean - low, high - mean], 0)
        drawn = axes.errorbar(at, mean, reach, capsize=2, elinewidth=0.8, **style)
        for artist in drawn.get_children():
            artist.set_transform(moved)
        if column == "simulated" and "baseline" in points[0][0]:
            free = np.array([estimate(rows, "baseline")[0] for rows in points], float)
            style |= {"mfc": "white", "ls": "" if words else "--"}
            style["label"] = style["label"] and f"{style['label']}, baseline"
            axes.plot(at, free, **style)[0].set_transform(moved)
        stalled = np.array([any(map(has_stalled, rows)) for rows in points])
        failed = np.array([all(row.get("failed") for row in rows) for rows in points])
        if stalled.any():
            mark: dict[str, Any] = {"c": "black", "ms": 9, "mfc": "none", "label": "trade stalled"}
            axes.plot(at[stalled], mean[stalled], "s", **mark)[0].set_transform(moved)
        idle = np.isnan(mean) & [rows[0]["equilibrium"] is False for rows in points]
        if idle.any():
            axes.plot(at[idle], np.zeros(idle.sum()), "x", c=colours[place])
            axes.plot([], [], "x", c="black", label="no equilibrium, so no run")
        if failed.any():
            axes.plot(at[failed], np.zeros(failed.sum()), "X", c="black", label="the lab failed")


def _overview(parameter: str, unit: str, by_value: Points, fixed: Mapping[str, Any]) -> Figure:
    """The efficiency along one axis, beside what the model or a baseline makes of it."""
    figure, axes = figures.canvas(
        f"Efficiency against {parameter}", _setting(fixed), parameter, "requests served"
    )
    if not (words := isinstance(by_value[0][0][parameter], str)):
        by_value = sorted(by_value, key=lambda rows: rows[0][parameter])
    across = [rows[0][parameter] for rows in by_value]
    if any(row.get("baseline") is not None for rows in by_value for row in rows):
        seeds = max(map(len, by_value))
        noise = f"Means of {seeds} seeds, with 95% intervals" if seeds > 1 else None
        figure.suptitle(f"With tokens and without, against {parameter}", fontweight="bold")
        figure.set_figheight(8)
        table.draw(axes, parameter, by_value, lambda each: _label_values(each, unit, across))
        figure.legend(loc="outside lower center", ncols=2, frameon=False, title=noise)
        return figure
    sound = [[row for row in rows if not row.get("failed")] for rows in by_value]

    def column(name: str) -> Floats:
        return np.array([average(rows, name) for rows in sound], float)

    def draw(heights: Floats, marker: str, line: str, **style: Any) -> None:
        if np.isfinite(heights).any():
            axes.plot(across, heights, marker, ls="" if words else line, **style)

    continuum, measured = column("efficiency"), column("simulated")
    groups = table.group_shares(by_value[0][0])
    provided = ", if all comply" if groups else ""
    provided += ", always online" if "uptime" in (parameter, *fixed) else ""
    provided += ", matched at random" if "trace" in fixed else ""
    draw(continuum, ".", "-", c=figures.BLUE, label=f"very large network{provided}")
    draw(
        column("predicted"),
        ".",
        "--",
        c=figures.GREEN,
        label=f"predicted for these peers{provided}",
    )
    label = "measured" if "failed" in by_value[0][0] else "simulated"
    if "trace" in fixed:
        label = "the trace" if groups else "the trace, if peers comply"
    low, high = column("simulated_low"), column("simulated_high")
    if (seeds := max(map(len, by_value))) > 1:
        means = [mean_over_seeds([parameter], rows) for rows in by_value]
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
    _label_values(axes, unit, across)
    figures.percent_axis(axes)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def _label_values(axes: Axes, unit: str, across: Sequence[Any]) -> None:
    if isinstance(across[0], str):
        axes.margins(x=0.25)
        return
    kind = type(across[-1])
    if across[0] > 0 and across[-1] >= 100 * across[0] and np.median(across) < across[-1] / 4:
        axes.set_xscale("log")
    elif kind is int and list(axes.get_xticks()) != list(across):
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.xaxis.set_major_formatter(lambda at, _: spell(unit, kind(round(at, 12) + 0)))


def _setting(fixed: Mapping[str, Any]) -> str:
    shown = {name: value for name, value in fixed.items() if name not in _NOT_SHOWN}
    if "mix" in shown:
        shown["mix"] = spell_mix(shown["mix"])[0]
    if "settings" in shown:
        shown["settings"] = _pairs(read_settings(shown["settings"]))
    for name, keys in read_groups(shown.pop("groups", None)).items():
        shown[f"group {name}"] = _pairs(keys)
    if "trace" in shown:
        shown["trace"] = shown["trace"].file
    if callable(app := shown.get("app")):
        shown["app"] = getattr(app, "__name__", type(app).__name__)
    words = (f"{n} {v:.10g}" if isinstance(v, float) else f"{n} {v}" for n, v in shown.items())
    return _literal(textwrap.fill(", ".join(words), _WIDTH))


def _pairs(keys: Mapping[str, Any]) -> str:
    return ",".join(f"{key}={getattr(it, '__name__', it)}" for key, it in keys.items())


def _literal(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula."""
    return text.replace("$", r"\$")
