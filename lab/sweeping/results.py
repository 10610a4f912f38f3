"""A finished sweep: its rows, their means over seeds, and its tables."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from scripnet.lab.measuring.confidence_interval import margin_of_mean
from scripnet.lab.reporting import notebook, summary_html
from scripnet.lab.reporting.baseline_section import GAIN, LEGEND
from scripnet.lab.sweeping import baseline_table_and_plot
from scripnet.lab.sweeping.varied_option_values import spell

Row = dict[str, Any]
Table = tuple[list[str], list[list[str]]]

COLUMNS = (
    "ratio", "beta", "rho", "margin", "supply", "threshold", "peers", "tokens", "efficiency",
    "equilibrium", "margin_kept", "collapse_ratio", "predicted", "simulated", "simulated_low",
    "simulated_high", "note", "seed", "spread", "tries",
)  # fmt: skip
"""The columns of every sweep. Others follow them, in the sweeps that have something to add."""
_OF_MEANS = (
    "seeds",
    "mean",
    "low",
    "high",
    "baseline_low",
    "baseline_high",
    "verdict",
    "of_baseline_low",
    "of_baseline_high",
)
SELF_INTERESTED = "self_interested"  # a column that only a trace with a half-life has
_OF_NODES = ("bytes", "trades", "cut_short", "waiting", "stalled", "stalled_seeds", "failed")
RESERVED = (
    *COLUMNS,
    SELF_INTERESTED,
    "requests",
    "baseline",
    "of_baseline",
    *_OF_NODES,
    *_OF_MEANS,
)
# This prefix and a strategy name the column with the share of that group's requests that was
# served.
SHARE = "share_"


@dataclass(frozen=True, repr=False)
class SweepResult:
    """A finished sweep. A notebook shows its table."""

    parameter: str
    rows: list[dict[str, Any]]  # the rows of its CSV, which `pandas.DataFrame` takes
    trace: dict[str, Any] | None = None
    """If it replayed a trace: the `best` protocol, and whether that `assumes_compliance`."""
    means: list[dict[str, Any]] | None = None  # with several seeds, each value's mean and interval

    def to_json(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        report: Row = {"parameter": self.parameter, "rows": [dict(row) for row in self.rows]}
        if self.means:
            report["means"] = [dict(mean) for mean in self.means]
        return {**report, "trace": dict(self.trace)} if self.trace else report

    def __repr__(self) -> str:
        return f"<SweepResult: {self.parameter}, {len(self.rows):,} rows>"

    def _repr_html_(self) -> str:
        shown = [notebook.table(*table) for table in tables(self)]
        if compared := beside_baseline(self):
            shown += [notebook.table(*compared[0]), *map(summary_html.block, compared[1])]
        return "".join(shown)


def aligned(rows: Sequence[Row]) -> list[Row]:
    """Give every row the same columns.

    A single group's share is dropped, as it repeats the total.
    """
    names = dict.fromkeys(name for row in rows for name in row)
    shares = [name for name in names if name.startswith(SHARE)]
    kept = len(shares) > 1 or "baseline" in names
    columns = [name for name in names if name not in shares] + shares * kept
    return [{name: row.get(name) for name in columns} for row in rows]


def mean_over_seeds(parameter: str, rows: Sequence[Row]) -> Row:
    """The means over one value's rows that did not fail, with Student's 95% interval."""
    sound = [row for row in rows if row["simulated"] is not None and not row.get("failed")]
    mean, low, high = average(sound, "simulated"), None, None
    if mean is not None and len(sound) > 1:
        half = margin_of_mean([row["simulated"] for row in sound], 1 / sound[0]["requests"])
        low, high = max(0.0, mean - half), min(1.0, mean + half)
    shares = {name: average(sound, name) for name in rows[0] if name.startswith(SHARE)}
    figures = {"seeds": len(sound), "mean": mean, "low": low, "high": high}
    if "waiting" in rows[0]:
        figures |= {name: average(sound, name) for name in ("trades", "waiting")}
        figures["stalled_seeds"] = sum(map(has_stalled, sound))
    return {
        parameter: rows[0][parameter],
        **figures,
        **shares,
        **baseline_table_and_plot.means(rows),
    }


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
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def beside_baseline(result: SweepResult) -> tuple[Table, list[str]] | None:
    """The table of groups with and without tokens, and the sentences that go under it."""
    name = result.parameter
    headings, lines = baseline_table_and_plot.table(name, result.means or result.rows)
    if not lines:
        return None
    remarks = [LEGEND, *[GAIN] * ("gain" in headings[1:])]
    remarks += ["Intervals are 95%, over seeds." if result.means else "For noise, give --seeds."]
    judged = (mean for mean in result.means or () if mean["verdict"])
    remarks += [f"At {name} {spell(name, mean[name])}: {mean['verdict']}" for mean in judged]
    return (headings, lines), remarks


def tables(result: SweepResult) -> list[Table]:
    """The table of the rows, and with several seeds also the table of the means."""
    share, name, first = "{:.1%}".format, result.parameter, result.rows[0]
    live = "failed" in first  # only a lab has this column
    columns: dict[str, Callable[[Any], str]] = {
        name: partial(spell, name),
        "supply": "{:.6g}".format,
        "threshold": str,
        "tokens": str,
        "efficiency": share,
        "equilibrium": lambda holds: "yes" if holds else "no",
        "collapse_ratio": "{:.4g}".format,
        "predicted": share,
        **({"seed": str} if result.means else {}),
        "seeds": str,
        **({"requests": "{:,}".format} if live else {}),
        **dict.fromkeys(("simulated", "simulated_low", "simulated_high"), share),
        SELF_INTERESTED: share,
        **dict.fromkeys(("mean", "low", "high"), share),
        "baseline": share,
        "of_baseline": share,
        **(
            {"trades": "{:,.0f}".format, "waiting": share}
            if any(row.get("waiting") for row in result.rows)
            else {}
        ),
        **({"stalled_seeds": str} if any(map(has_stalled, result.rows)) else {}),
        **{column: share for column in first if column.startswith(SHARE)},
        **dict.fromkeys(("duration_median", "duration_p95"), lambda time: f"{1000 * time:,.0f}ms"),
        "note": lambda words: words.partition(":")[0],
    }
    headings = {"collapse_ratio": "cliff", "duration_median": "median", "duration_p95": "p95"}
    headings |= {SELF_INTERESTED: "self-interested", "stalled_seeds": "stalled"}
    headings |= {"simulated": "measured"} if live else {}

    def table(rows: Sequence[Row]) -> Table:
        used = [c for c in columns if any(row.get(c) not in (None, "") for row in rows)]
        heads = [headings.get(c, c.removeprefix("simulated_").removeprefix(SHARE)) for c in used]
        heads = [f"{h} got" if c.startswith(SHARE) else h for h, c in zip(heads, used, strict=True)]
        return heads, [["" if row[c] is None else columns[c](row[c]) for c in used] for row in rows]

    return [table(rows) for rows in (result.rows, result.means) if rows]
