"""A finished sweep: its rows, their means over seeds, and its tables, with and without tokens."""

from __future__ import annotations

import csv
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from scripnet.designer.model.environment import DEPARTURES
from scripnet.lab.measures.baseline import compare, judge, sentence, student
from scripnet.lab.measures.intervals import margin_of_mean
from scripnet.lab.measures.payoffs import Estimate
from scripnet.lab.measures.run import Run
from scripnet.lab.measures.table import MEANS, SWEEP, is_recorded, measures, values
from scripnet.lab.report import figures, html, numbers, output
from scripnet.lab.report.summary import GAIN, HEADINGS, LEGEND
from scripnet.lab.sweeps.values import spell, spell_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Row = dict[str, Any]

# A group's columns are named by one of these prefixes followed by the group's name.
_SHARES, _WORK = ("share_", "baseline_share_"), ("work_", "baseline_work_")
_GAIN, _EXTRA = "gain_", ("extra_bought_", "extra_served_")
PREFIXES = (*_SHARES, *_WORK, _GAIN, *_EXTRA)
_SIZE = "group_size_"
_MOST_MEDIANS = 3  # of an app's own measures, in a printed table
COLOURS = (
    figures.BLUE,
    figures.RED,
    figures.GREEN,
    "#CC79A7",
    "#E69F00",
    figures.GREY,
)

Table = tuple[list[str], list[list[str]]]

COLUMNS = (
    "ratio", "beta", "rho", "margin", "supply", "threshold", "peers", "tokens", "efficiency",
    "equilibrium", "margin_kept", "collapse_ratio", "predicted", "simulated", "simulated_low",
    "simulated_high", "note", "seed", "spread", "tries",
)  # fmt: skip
"""The columns of every sweep. Others follow them, in the sweeps that have something to add."""
_PRINTED_FIRST = (
    "supply", "threshold", "tokens", "efficiency", "equilibrium", "collapse_ratio", "predicted",
    "seed", "seeds", "requests", "simulated", "simulated_low", "simulated_high", "self_interested",
    "mean", "low", "high", "baseline", "of_baseline", "trades", "waiting", "stalled_seeds",
)  # fmt: skip
_OF_MEANS = (
    "seeds", "mean", "low", "high", "stalled_seeds", "verdict",
    "baseline_low", "baseline_high", "of_baseline_low", "of_baseline_high",
)  # fmt: skip
SELF_INTERESTED = "self_interested"  # a column that only a trace with a half-life has
RESERVED = (*COLUMNS, *(measure.name for measure in measures(SWEEP)), "failed", *_OF_MEANS)
# This prefix and a group name the column with the share of that group's requests that was
# served.
SHARE = "share_"
_FRACTIONS = (
    "efficiency", "predicted", "simulated", SELF_INTERESTED, "baseline", "of_baseline", "waiting",
)  # fmt: skip


def columns(run: Run) -> Row:
    """What a run adds to its row: the table's measures, and the figures of each group."""
    row = values(SWEEP, run) | {SHARE + g.name: g.share for g in run.measurement.groups}
    for g in compare(run.measurement, run.baseline) if run.baseline else ():
        cells = g.tokens.share, g.baseline.share, g.tokens.work, g.baseline.work
        means = g.gain and g.gain.mean, g.extra_bought.mean, g.extra_served.mean
        row |= {p + g.name: cell for p, cell in zip(PREFIXES, cells + means, strict=True)}
        row[_SIZE + g.name] = g.peers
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


def table(units: Mapping[str, str], rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """A line for each point and group, from a sweep's means or else its rows."""

    def cell(row: Row, prefix: str, name: str) -> str:
        if (mean := row[column := prefix + name]) is None:
            return "-"
        scale, digits = (100, 0) if prefix in _SHARES else (1, 2 if prefix in _WORK else 1)
        low, high = row.get(f"{column}_low"), row.get(f"{column}_high")
        ends = None if low is None or high is None or low == high else (scale * low, scale * high)
        figure, *interval = numbers.estimate(Estimate(scale * mean, ends), digits).split(" ", 1)
        return " ".join([f"{figure}%" if prefix in _SHARES else figure, *interval])

    shown = [*_SHARES, *_WORK, _GAIN] if _has_gain(rows) else [*_SHARES, *_WORK]
    lines = [
        [spell(unit, row[axis]) for axis, unit in units.items()]
        + [name, *(cell(row, prefix, name) for prefix in shown)]
        for row in rows
        for name in _groups(row)
        if row[_EXTRA[0] + name] is not None
    ]
    return [*units, *HEADINGS[: 1 + len(shown)]], lines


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
    if _has_gain(points):
        panels.append(("a peer's gain from tokens,\nin costs of a service", [_GAIN]))
    grid = figure.add_gridspec(len(panels), 1)
    first.set_subplotspec(grid[0])
    for place, (title, prefixes) in enumerate(panels):
        axes = figure.add_subplot(grid[place], sharex=first) if place else first
        axes.set(ylabel=title, xlabel=parameter if place == len(panels) - 1 else "")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        for name, colour in zip(_groups(by_value[0][0]), cycle(COLOURS)):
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
                    ls="" if isinstance(across[0], str) else "--" if free else "-",
                    capsize=3,
                    label=None if place else f"{name}, {'baseline' if free else 'with tokens'}",
                )
        if _GAIN in prefixes:
            axes.axhline(0, color="black", lw=0.8)
        label(axes)
        if len(across) == 1:
            axes.set_xticks(across)
    figures.percent_axis(first)


def _groups(row: Row) -> list[str]:
    named = (column for column in row if column.startswith(_EXTRA[0]) and not is_recorded(column))
    names = [column.removeprefix(_EXTRA[0]) for column in named]
    return [name for name in names if not any(name in (f"{n}_low", f"{n}_high") for n in names)]


def _has_gain(rows: Sequence[Row]) -> bool:
    return any(row[_GAIN + name] is not None for row in rows for name in _groups(row))


@dataclass(frozen=True, repr=False)
class SweepResult:
    """A finished sweep. A notebook shows its table."""

    parameter: str  # the first axis
    rows: list[dict[str, Any]]  # the rows of its CSV, which `pandas.DataFrame` takes
    trace: dict[str, Any] | None = None
    """If it replayed a trace: the `best` protocol, and whether that `assumes_compliance`."""
    means: list[dict[str, Any]] | None = None  # with several seeds, each point's mean and interval
    _units: dict[str, str] = field(default_factory=dict)
    _shown: str | None = None

    @property
    def axes(self) -> list[str]:
        """The columns that were swept."""
        return list(self._units) or [self.parameter]

    def to_json(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        report: Row = {"parameter": self.parameter, "rows": [dict(row) for row in self.rows]}
        if self.means:
            report["means"] = [dict(mean) for mean in self.means]
        if self.trace:
            report["trace"] = dict(self.trace)
        return report | {"axes": self.axes} if len(self.axes) > 1 else report

    def __repr__(self) -> str:
        return f"<SweepResult: {' by '.join(self.axes)}, {len(self.rows):,} rows>"

    def _repr_html_(self) -> str:
        shown = [output.table(*table) for table in tables(self)]
        if compared := beside_baseline(self):
            shown += [output.table(*compared[0]), *map(html.block, compared[1])]
        return "".join(shown)


def group_shares(columns: Collection[str]) -> list[str]:
    """The columns of the groups' shares, which an app's `share_ratio_median` is not among."""
    return [name for name in columns if name.startswith(SHARE) and not is_recorded(name)]


def aligned(rows: Sequence[Row]) -> list[Row]:
    """Give every row the same columns.

    A single group's share is dropped, as it repeats the total.
    """
    names = dict.fromkeys(name for row in rows for name in row)
    shares = group_shares(names)
    columns = [name for name in names if name not in shares]
    if len(shares) > 1 or "baseline" in names:
        columns += shares
    return [{name: row.get(name) for name in columns} for row in rows]


def mean_over_seeds(axes: Collection[str], rows: Sequence[Row], also: Sequence[str] = ()) -> Row:
    """The means over one point's rows that did not fail, with Student's 95% interval.

    Each column of `also` gets its mean, and its interval as COLUMN_low and COLUMN_high.
    """
    sound = [row for row in rows if row["simulated"] is not None and not row.get("failed")]
    mean, low, high = average(sound, "simulated"), None, None
    if mean is not None and len(sound) > 1:
        half = margin_of_mean([row["simulated"] for row in sound], 1 / sound[0]["requests"])
        low, high = max(0.0, mean - half), min(1.0, mean + half)
    shares = {name: average(sound, name) for name in group_shares(rows[0])}
    figures = {"seeds": len(sound), "mean": mean, "low": low, "high": high}
    figures |= {m.name: average(sound, m.name) for m in measures(MEANS) if m.name in rows[0]}
    if "stalled" in rows[0]:
        figures["stalled_seeds"] = sum(map(has_stalled, sound))
    found = {name: rows[0][name] for name in axes} | figures | shares | means(rows)
    for column in (*(name for name in rows[0] if is_recorded(name) and name not in axes), *also):
        if f"{column}_low" not in found:
            names = column, f"{column}_low", f"{column}_high"
            found |= zip(names, estimate(rows, column), strict=True)
    return found


def estimate(rows: Sequence[Row], column: str) -> Sequence[float | None]:
    """A column's mean over one point's rows that did not fail, and the ends of its interval."""
    cells = [row[column] for row in rows if row[column] is not None and not row.get("failed")]
    if len(cells) < 2:
        if cells and column == "simulated":  # a single run has an interval of its own
            (row,) = (row for row in rows if row[column] is not None and not row.get("failed"))
            return row[column], row["simulated_low"], row["simulated_high"]
        return (cells[0] if cells else None), None, None
    if column == "simulated":
        found = mean_over_seeds((), rows)
        return found["mean"], found["low"], found["high"]
    mean, half = fmean(cells), margin_of_mean(cells)
    signed = is_own(column) or min(cells) < 0 or column.startswith((_GAIN, *_EXTRA))
    most = 1.0 if is_share(column) and column != "of_baseline" else math.inf
    return mean, max(-math.inf if signed else 0.0, mean - half), min(most, mean + half)


def is_own(column: str) -> bool:
    """Whether it is none of the columns that scripnet itself gives to a sweep."""
    ours = column in RESERVED or column.startswith((*PREFIXES, _SIZE))
    return is_recorded(column) or not ours


def is_share(column: str) -> bool:
    return column in _FRACTIONS or (column.startswith(_SHARES) and not is_recorded(column))


def measured(row: Row, axes: Collection[str]) -> list[str]:
    """The columns, beyond those of every sweep, whose mean over seeds has a meaning."""
    others = (*COLUMNS, *DEPARTURES, *axes, "failed", "stalled")
    return [name for name in row if name not in others and not name.startswith(_SIZE)]


def has_stalled(row: Row) -> bool:
    return row.get("stalled") is not None


def average(rows: Sequence[Row], column: str) -> float | None:
    cells = [row[column] for row in rows if row[column] is not None]
    return fmean(cells) if cells else None


def best_protocol(rows: Sequence[Row], column: str) -> Row | None:
    """The protocol that served most by that column, on average over its seeds.

    One that stalled at any seed is never the best.
    """
    shares: dict[tuple[float, int], list[float]] = {}
    stalled = {(row["supply"], row["threshold"]) for row in rows if has_stalled(row)}
    for row in rows:
        protocol = row["supply"], row["threshold"]
        if row.get(column) is not None and not row.get("failed") and protocol not in stalled:
            shares.setdefault(protocol, []).append(row[column])
    protocols: list[Row] = [
        {"supply": supply, "threshold": threshold, "efficiency": fmean(each)}
        for (supply, threshold), each in shares.items()
    ]
    return max(protocols, key=lambda protocol: protocol["efficiency"], default=None)


def write_csv(rows: Sequence[Row], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, sorted(rows[0], key=_comes_last))
        writer.writerow({name: output.as_text(name) for name in rows[0]})
        for row in rows:
            writer.writerow({k: output.as_text(v) if type(v) is str else v for k, v in row.items()})


def _comes_last(column: str) -> bool:
    """These follow the others in a CSV file, so that a script may read those by their places."""
    later = ("trades", "cut_short", "waiting", "stalled", "of_baseline")
    return column in later or column.startswith(_SIZE) or is_recorded(column)


def beside_baseline(result: SweepResult) -> tuple[Table, list[str]] | None:
    """The table of groups with and without tokens, and the sentences that go under it."""
    units = result._units
    headings, lines = table(units, result.means or result.rows)
    if not lines:
        return None
    remarks = [LEGEND, GAIN] if "gain" in headings[len(units) :] else [LEGEND]
    remarks += ["Intervals are 95%, over seeds." if result.means else "For noise, give --seeds."]
    judged = (mean for mean in result.means or () if mean["verdict"])
    remarks += [f"At {spell_point(units, mean)}: {mean['verdict']}" for mean in judged]
    return (headings, lines), remarks


def _figure(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 1000 else f"{number:.4g}"


def tables(result: SweepResult) -> list[Table]:
    """The table of the rows, and with several seeds also the table of the means."""
    share, units, first = "{:.1%}".format, result._units, result.rows[0]
    live = "failed" in first  # only a lab has this column
    shares = group_shares(first)
    spelt = {m.name: m.spell for m in measures(SWEEP) if m.spell}
    medians = [name for name in first if name.endswith("_median") and is_recorded(name)]
    spelt |= dict.fromkeys(medians[:_MOST_MEDIANS], _figure)
    formats: dict[str, Callable[[Any], str]] = {
        **{name: partial(spell, unit) for name, unit in units.items()},
        "supply": "{:.6g}".format,
        "equilibrium": lambda holds: "yes" if holds else "no",
        "collapse_ratio": "{:.4g}".format,
        "note": lambda words: words.partition(":")[0],
        **dict.fromkeys(("threshold", "tokens", "seed", "seeds", "stalled_seeds"), str),
        **dict.fromkeys(("efficiency", "mean", "low", "high", *shares), share),
        **spelt,
    }
    headings = {m.name: m.label for m in measures(SWEEP) if m.label}
    headings |= {column: f"{column.removeprefix(SHARE)} got" for column in shares}
    headings |= {"collapse_ratio": "cliff", "stalled_seeds": "stalled"}
    headings |= {"simulated": "measured"} if live else {}
    waited = any(row.get("waiting") for row in result.rows)
    wanted = {"requests": live, "trades": waited, "waiting": waited}
    wanted |= {"seed": bool(result.means), "stalled_seeds": any(map(has_stalled, result.rows))}
    shown = []
    if (name := result._shown) and name in first and name not in (*units, "simulated"):
        shown = [name, f"{name}_low", f"{name}_high"]
        usual = formats.get(name, share if is_share(name) else _figure)
        formats |= {name: usual} | dict.fromkeys(shown[1:], _figure if usual is str else usual)
        headings |= {shown[1]: "low", shown[2]: "high"}
        wanted[name] = True
    rest = (column for column in (*_PRINTED_FIRST, *shares, *spelt) if column not in shown)
    order = dict.fromkeys((*units, *rest, *shown, "note"))
    columns = [column for column in order if column in units or wanted.get(column, True)]

    def table(rows: Sequence[Row]) -> Table:
        used = [c for c in columns if any(row.get(c) not in (None, "") for row in rows)]
        heads = [headings.get(column, column) for column in used]
        return heads, [["" if row[c] is None else formats[c](row[c]) for c in used] for row in rows]

    return [table(rows) for rows in (result.rows, result.means) if rows]
