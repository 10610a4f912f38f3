"""The public `sweep`: a loop over the single run that `simulate` or `run` would make."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from scripnet.designer import options
from scripnet.designer.outputs import output_path, require_room
from scripnet.lab.api import saving
from scripnet.lab.experiment import Experiment
from scripnet.lab.option_table import NUMBER, Scope, within
from scripnet.lab.options import accept
from scripnet.lab.report import figures
from scripnet.lab.runners.runner import interruptible
from scripnet.lab.runners.workers import perform_all
from scripnet.lab.scenario.strategies import GivenMix
from scripnet.lab.sweeps import points
from scripnet.lab.sweeps.plot import plot as draw
from scripnet.lab.sweeps.rows import best_of, measure, seeded
from scripnet.lab.sweeps.table import (
    COLUMNS,
    PREFIXES,
    RESERVED,
    SELF_INTERESTED,
    Row,
    SweepResult,
    aligned,
    best_protocol,
    mean_over_seeds,
    write_csv,
)
from scripnet.lab.sweeps.values import AXES, find_varied, read_seeds, read_values, spell
from scripnet.lab.traces.reader import GivenTrace, read_trace
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import is_range

_NUMBERS = [option.name for option in within(Scope.PROTOCOL) if option.kind.read is NUMBER.read]
# Only a sweep over one of these compares protocols. With any other option, the run that serves most
# says nothing about which protocol is best.
_PROTOCOLS = ("supply", "threshold", "ratio", "beta", "margin", "method")


class _Default(int):
    """A default that can be told from the same number given by the caller."""


_STEPS, _SEED = _Default(21), _Default(1)


def sweep(
    parameter: str | Callable[..., object],
    values: str | Iterable[float | str],
    *,
    steps: int = _STEPS,
    peers: int | None = None,
    rounds: int | None = None,
    seed: int = _SEED,
    seeds: int | str | Iterable[int] | None = None,
    mix: GivenMix | None = None,
    trace: GivenTrace | None = None,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    live: bool = False,
    csv: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
    tell: Callable[[str], None] | None = None,
    **protocol: Any,
) -> SweepResult:
    """Vary one option and tabulate efficiency, as `scripnet sweep` does.

    `parameter` names an option, or is a strategy whose count or share in the mix is varied.
    `values` is a list, or text such as `"0.8..0.99"`, which gives `steps` of them. The other
    keywords are those of `simulate`, or with `live` those of `run`. With `rounds`, `trace`, `app`
    or `live`, each value has a run for each of `seeds`: a list, or how many to take from `seed` on.
    `progress` hears (values done, values). A lab that fails is a warning, and a row with `failed`.
    """
    protocol.update(peers=peers, rounds=rounds, seed=None if seed is _SEED else seed, mix=mix)
    protocol.update(trace=trace, columns=columns, encoding=encoding, skip_bad_rows=skip_bad_rows)
    fixed = _fixed(protocol)
    varied = find_varied(parameter, fixed)
    name = varied.name
    if callable(parameter) and (name in (*AXES, *RESERVED) or name.startswith(PREFIXES)):
        raise BadInput(f"the strategy {name} has the name of one of a sweep's columns: rename it")
    if steps is not _STEPS and not is_range(values):
        raise BadInput("--steps divides a range, as in 2..10, but these values are a list: drop it")
    chosen = () if seeds is None else read_seeds(seeds, fixed.get("seed"))
    if chosen and name == "seed":
        raise BadInput("seed is swept, so it cannot be fixed too. Leave out --seeds")
    if chosen and not points.runs({**fixed, name: None}, live):
        raise BadInput("--seeds is for a run, and there is none: add --peers and --rounds")
    table, picture = _output_paths(csv, plot, force)
    with interruptible():
        if "trace" in fixed:
            timed = "half_life" in (*fixed, name)
            fixed["trace"] = read_trace(fixed["trace"], columns, encoding, skip_bad_rows, timed)
        listed = read_values(
            varied,
            values,
            steps,
            lambda: points.outline(varied.keywords(fixed, 0), live).peers,
        )
        prepared, plan_warnings = [], list[tuple[str, str]]()
        for value in listed:  # every fault is found before any run
            where = f"{name} {spell(name, value.cell)}"
            with options.warnings_heard() as heard:
                prepared.append((where, points.prepare(varied.keywords(fixed, value.given), live)))
            plan_warnings += ((where, text) for text in heard)
        _warn_once(plan_warnings, len(listed))
        by_value, troubles = [], list[tuple[str, str]]()
        planned = [_planned(choices, chosen) for _, choices in prepared]
        experiments = [experiment for _, each in planned for experiment in each]
        report = progress or (lambda done, total: None)
        report(0, len(listed))
        with closing(perform_all(experiments, tell)) as runs:
            ended: dict[int, Any] = {}

            def run(index: int) -> Any:
                while index not in ended:
                    ended.update([next(runs)])
                return ended.pop(index)

            indexes = iter(range(len(experiments)))
            for value, (where, _), (point, each) in zip(listed, prepared, planned, strict=True):
                measured = [measure(point, one, run(next(indexes))) for one in each]
                rows = [row for row, _ in measured] or [point.row]
                by_value.append([_labelled(row, name, value.cell) for row in rows])
                warned = (remark for _, remarks in measured for remark in remarks if remark.warned)
                troubles += ((where, f"{it.summary}: {it.detail}") for it in warned)
                report(len(by_value), len(listed))
    rows = aligned([row for each in by_value for row in each])
    remaining = iter(rows)
    by_value = [list(islice(remaining, len(each))) for each in by_value]
    means = [mean_over_seeds(name, each) for each in by_value] if len(chosen) > 1 else None
    result = SweepResult(name, rows, _about_trace(fixed, name, rows), means)
    with saving(result):
        if table:
            write_csv(rows, table)
        if picture:
            figures.save(draw(name, by_value, fixed), picture)
    _warn_once(troubles, len(listed))
    return result


def _fixed(keywords: Mapping[str, Any]) -> dict[str, Any]:
    fixed = accept("sweep", keywords)
    if fixed.pop("fallback", False):
        raise BadInput("--fallback is for ranges, and a sweep takes single numbers: leave it out")
    numbers = {name: options.number(name, fixed[name]) for name in _NUMBERS if name in fixed}
    return {name: value for name, value in fixed.items() if value is not False} | numbers


def _planned(
    choices: Sequence[points.SweepPoint], seeds: Sequence[int]
) -> tuple[points.SweepPoint, list[Experiment]]:
    """Choose the best of one swept value's `choices`, and give its experiment for each seed."""
    if (first := choices[0].experiment) is None:
        return choices[0], []
    seeds = seeds or [first.scenario.seed]
    point = best_of(choices, seeds)
    assert point.experiment
    return point, [seeded(point.experiment, seed) for seed in seeds]


def _labelled(row: Row, name: str, cell: float | str) -> Row:
    """Put the swept value in its column. If that column is new, it follows the usual ones."""
    row = dict.fromkeys([*COLUMNS, name]) | row
    return row | {name: cell} if row[name] is None else row


def _about_trace(fixed: Mapping[str, Any], parameter: str, rows: Sequence[Row]) -> Row | None:
    if (trace := fixed.get("trace")) is None:
        return None
    obedient = "half_life" not in (parameter, *fixed)
    column = "simulated" if obedient else SELF_INTERESTED
    best = best_protocol(rows, column) if parameter in _PROTOCOLS else None
    read = {"file": trace.file, "matches": len(trace), "bad_rows": trace.bad_rows}
    return read | {"best": best, "assumes_compliance": obedient}


def _warn_once(found: Sequence[tuple[str, str]], values: int) -> None:
    """Issue the warnings of a list of (value, warning) pairs.

    Of warnings that differ only in their numbers, only the first is issued.
    """
    kinds: dict[str, list[tuple[str, str]]] = {}
    for where, text in found:
        kinds.setdefault(re.sub(r"\d[\d.,]*", "", text), []).append((where, text))
    for alike in kinds.values():
        (where, text), others = alike[0], len(dict(alike)) - 1
        if others + 1 == values and all(other == text for _, other in alike):
            options.warn(text)
        else:
            more = f" (and likewise at {others:,} more)" if others else ""
            options.warn(f"at {where}{more}, {text}")


def _output_paths(csv: Any, plot: Any, force: bool) -> tuple[Path | None, Path | None]:
    """Check the paths of the CSV and the plot now, so that a long sweep cannot end in a refusal."""
    table = None if csv is None else output_path("csv", csv)
    picture = None if plot is None else output_path("plot", plot)
    if force and not (table or picture):
        raise BadInput("--force replaces a file: give --csv or --plot too")
    require_room(filter(None, (table, picture)), force)
    if picture:
        if table and table.resolve() == picture.resolve():
            raise BadInput("--csv and --plot name the same file. Give each its own")
        figures.picture_path(picture, force)
    return table, picture
