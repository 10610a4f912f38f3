"""The public `sweep`: a loop over the single run that `simulate` or `run` would make."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from scripnet.designer import options
from scripnet.designer.outputs import output_path, require_room
from scripnet.lab.api import saving
from scripnet.lab.measures.table import SWEEP, is_recorded, measures
from scripnet.lab.option_table import NUMBER, Scope, within
from scripnet.lab.options import accept
from scripnet.lab.report import figures
from scripnet.lab.runners.runner import interruptible
from scripnet.lab.scenario.groups import read_groups
from scripnet.lab.scenario.strategies import APP, COMPLIANT, GivenMix
from scripnet.lab.sweeps import points
from scripnet.lab.sweeps.folder import Folder
from scripnet.lab.sweeps.grid import Axis, Grid
from scripnet.lab.sweeps.plot import MOST_PANELS
from scripnet.lab.sweeps.plot import plot as draw
from scripnet.lab.sweeps.table import (
    COLUMNS,
    PREFIXES,
    RESERVED,
    SELF_INTERESTED,
    Row,
    SweepResult,
    aligned,
    best_protocol,
    is_own,
    mean_over_seeds,
    measured,
    write_csv,
)
from scripnet.lab.sweeps.tally import Tally
from scripnet.lab.sweeps.values import (
    AMOUNT,
    AXES,
    Varied,
    find_varied,
    is_stepped,
    read_seeds,
    read_values,
)
from scripnet.lab.traces.reader import GivenTrace, read_trace
from scripnet.protocol.errors import BadInput, ScripnetError

Parameter = str | Callable[..., object]
Values = str | Iterable[float | str]

_NUMBERS = [option.name for option in within(Scope.PROTOCOL) if option.kind.read is NUMBER.read]
# Only a sweep over one of these compares protocols. With any other option, the run that serves most
# says nothing about which protocol is best.
_PROTOCOLS = ("supply", "threshold", "ratio", "beta", "margin", "method")


class _Default(int):
    """A default that can be told from the same number given by the caller."""


_STEPS, _SEED = _Default(21), _Default(1)


def sweep(
    parameter: Parameter | Mapping[Any, Values],
    values: Values | None = None,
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
    out: str | os.PathLike[str] | None = None,
    show: str | None = None,
    executor: Any = None,
    **protocol: Any,
) -> SweepResult:
    """Vary one option or several, and tabulate efficiency, as `scripnet sweep` does.

    `parameter` names an option, a setting of the app or `GROUP.KEY`, or is a strategy whose count
    or share in the mix is varied. `values` is a list, or text such as `"0.8..0.99"`, which gives
    `steps` of them. For a grid, give one dict of each parameter's values instead. The other
    keywords are those of `simulate`, or with `live` those of `run`. With `rounds`, `trace`, `app`
    or `live`, each point has a run for each of `seeds`: a list, or how many to take from `seed` on.

    Runs are saved in `out` as they end, and not made again. `executor` is anything with `submit`.
    `show` is the column to plot. `progress` hears (values done, values), or with a dict (runs done,
    runs). A lab that fails is a warning, and a row with `failed`. If the sweep is interrupted, its
    finished rows are written, and are the exception's `result`.
    """
    protocol.update(peers=peers, rounds=rounds, seed=None if seed is _SEED else seed, mix=mix)
    protocol.update(trace=trace, columns=columns, encoding=encoding, skip_bad_rows=skip_bad_rows)
    fixed, say = _fixed(protocol), tell or (lambda news: None)
    swept = _swept(parameter, values, fixed)
    names = [varied.name for varied, _ in swept]
    if steps is not _STEPS and not any(is_stepped(*each) for each in swept):
        raise BadInput("--steps divides a range, as in 2..10, but these values are a list: drop it")
    chosen = () if seeds is None else read_seeds(seeds, fixed.get("seed"))
    if chosen and "seed" in names:
        raise BadInput("seed is swept, so it cannot be fixed too. Leave out --seeds")
    if chosen and not points.runs(fixed | dict.fromkeys(names), live):
        raise BadInput("--seeds is for a run, and there is none: add --peers and --rounds")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise BadInput(f"an executor has a method `submit`, unlike {executor!r:.40}")
    _require_distinct_columns(fixed)
    files = _files(csv, plot, out, force)
    with interruptible():
        if "trace" in fixed:
            timed = "half_life" in (*fixed, *names)
            fixed["trace"] = read_trace(fixed["trace"], columns, encoding, skip_bad_rows, timed)
        grid = Grid(_axes(swept, steps, fixed, live), fixed, chosen, live)
        grid.require_room()
        _require_drawable(grid, show, files.picture)
        # Runs that are saved already may have been made on a larger machine.
        grid.check(here=executor is None and not (files.folder and files.folder.has_runs()))
        unit = 1 if isinstance(parameter, Mapping) else grid.turns
        tally = Tally(grid, files.folder, _in_units(progress, grid.size, unit))
        try:
            tally.fill(say, executor)
        except (KeyboardInterrupt, ScripnetError, OSError) as error:
            if tally.done and (grid.runs or not isinstance(error, BadInput)):
                vars(error)["result"] = result = _result(grid, tally, show)[0]
                again = " The same command makes the rest." if files.folder else ""
                say(f"Stopped after {tally.done:,} of {grid.size:,} runs.{again}")
                try:
                    _write_tables(result, files)
                except OSError as failure:
                    say(f"Their rows could not be written: {failure}")
            raise
    if files.folder and tally.reused:
        say(f"{tally.reused:,} of {grid.size:,} runs were already in {files.folder.path}.")
    result, by_point = _result(grid, tally, show)
    try:
        with saving(result):
            _write_tables(result, files)
            if show:
                _require_column(show, _numbers(result.rows))
            if files.picture:
                figures.save(draw(grid.units, by_point, fixed, show), files.picture)
    finally:
        tally.warn()
    return result


class _Files(NamedTuple):
    table: Path | None
    picture: Path | None
    folder: Folder | None


def _swept(parameter: Any, values: Any, fixed: Mapping[str, Any]) -> list[tuple[Varied, Any]]:
    if not isinstance(parameter, Mapping):
        parameter = {parameter if callable(parameter) else str(parameter): values}
    elif values is not None or not parameter:
        raise BadInput("a grid is one dict of values, as in {'supply': [1, 2], 'tries': [1, 3]}")
    swept: dict[str, tuple[Varied, Any]] = {}
    for given, its_values in parameter.items():
        name = (varied := find_varied(given, fixed)).name
        if name in swept:
            raise BadInput(f"{name} is swept twice. Give all its values in one list")
        is_taken = name in (*AXES, *RESERVED) or name.startswith(PREFIXES)
        if is_taken and callable(given):
            raise BadInput(
                f"the strategy {name} has the name of one of a sweep's columns: rename it"
            )
        if is_taken and varied.key == name:
            raise BadInput(f"{name} is one of a sweep's columns. For the setting, write set.{name}")
        swept[name] = varied, its_values
    return list(swept.values())


def _require_distinct_columns(fixed: Mapping[str, Any]) -> None:
    """A group's columns end in its name, and those of an interval in `_low` and `_high`."""
    groups = read_groups(fixed.get("groups"))
    stems = {*groups, APP, COMPLIANT, *([""] if "app" in fixed else [])}
    for name in groups:
        stem, _, end = name.rpartition("_")
        if end in ("low", "high") and stem in stems:
            raise BadInput(
                f"the columns of a group called {name} would have the names of the ends of an "
                f"interval. In a sweep, give it another name, such as {name}er"
            )


def _axes(
    swept: Sequence[tuple[Varied, Any]], steps: int, fixed: Mapping[str, Any], live: bool
) -> list[Axis]:
    """Read each axis. Amounts of peers come last, as a range of shares needs the network's size."""
    read: dict[str, Axis] = {}

    def size(varied: Varied) -> int:
        if "peers" in read:
            raise BadInput(
                f"peers is swept too, so list the shares of {varied.name}, as in 0%,10%,30%"
            )
        given = fixed
        for other, values in read.values():
            given = other.keywords(given, values[0].given)
        return points.outline(varied.keywords(given, 1 if varied.group else 0), live).peers

    for varied, values in sorted(swept, key=lambda each: each[0].unit == AMOUNT):
        read[varied.name] = Axis(varied, read_values(varied, values, steps, partial(size, varied)))
    return [read[varied.name] for varied, _ in swept]


def _in_units(
    progress: Callable[[int, int], None] | None, total: int, unit: int
) -> Callable[[int], None]:
    """Passes on the rows that are done, counted in whole units of so many rows."""
    reported = -1

    def advance(done: int) -> None:
        nonlocal reported
        if progress and done // unit > reported:
            progress(reported := done // unit, total // unit)

    return advance


def _require_drawable(grid: Grid, show: str | None, picture: Path | None) -> None:
    """Check now what can be checked. Only its runs tell what an app measures."""
    if show is not None and not (isinstance(show, str) and show):
        raise BadInput(f"--show names a column, as in trades, not {show!r:.40}")
    has_app = "app" in grid.fixed
    if show and not (show.startswith(PREFIXES) or (has_app and is_recorded(show))):
        known = [*COLUMNS, *(it.name for it in measures(SWEEP) if grid.runs)]
        known += ["NAME_median or NAME_p95 for what the app records"] if has_app else []
        _require_column(show, [name for name in dict.fromkeys(known) if name != "note"])
    if picture and (panels := math.prod(len(axis.values) for axis in grid.axes[2:])) > MOST_PANELS:
        raise BadInput(
            f"a plot has at most {MOST_PANELS} panels, and the axes after the first two make "
            f"{panels:,}. Put the longest axes first, or leave out --plot"
        )


def _require_column(show: str, known: Sequence[str]) -> None:
    if show not in known:
        raise BadInput(f"--show takes one of {', '.join(known)}, not {show!r:.40}")


def _numbers(rows: Sequence[Row]) -> list[str]:
    return [name for name in rows[0] if any(isinstance(row[name], int | float) for row in rows)]


def _result(grid: Grid, tally: Tally, show: str | None) -> tuple[SweepResult, list[list[Row]]]:
    """The result so far, and its rows by point."""
    by_point, names = tally.by_point(), list(grid.units)
    rows = aligned([row for each in by_point for row in each])
    remaining = iter(rows)
    by_point = [list(islice(remaining, len(each))) for each in by_point]
    numbers, means = _numbers(rows), None
    shown = show if show in numbers else None
    if grid.turns > 1:
        also = measured(rows[0], names)
        if len(names) == 1 and "groups" not in grid.fixed:
            also = list(filter(is_own, also))
        also += [shown] if shown and shown not in (*names, "simulated") else []
        means = [mean_over_seeds(names, each, also) for each in by_point]
    trace = _about_trace(grid.fixed, names, rows)
    return SweepResult(names[0], rows, trace, means, grid.units, shown), by_point


def _write_tables(result: SweepResult, files: _Files) -> None:
    if folder := files.folder:
        folder.claim(filter(None, (files.table, files.picture, folder.rows, folder.means)))
        write_csv(result.rows, folder.rows)
        if result.means:
            write_csv(result.means, folder.means)
        else:  # an earlier sweep's would be taken for this one's
            folder.means.unlink(missing_ok=True)
    if files.table:
        write_csv(result.rows, files.table)


def _fixed(keywords: Mapping[str, Any]) -> dict[str, Any]:
    fixed = accept("sweep", keywords)
    if fixed.pop("fallback", False):
        raise BadInput("--fallback is for ranges, and a sweep takes single numbers: leave it out")
    numbers = {name: options.number(name, fixed[name]) for name in _NUMBERS if name in fixed}
    return {name: value for name, value in fixed.items() if value is not False} | numbers


def _about_trace(fixed: Mapping[str, Any], axes: Sequence[str], rows: Sequence[Row]) -> Row | None:
    if (trace := fixed.get("trace")) is None:
        return None
    obedient = "half_life" not in (*axes, *fixed)
    column = "simulated" if obedient else SELF_INTERESTED
    best = best_protocol(rows, column) if set(axes) <= set(_PROTOCOLS) else None
    read = {"file": trace.file, "matches": len(trace), "bad_rows": trace.bad_rows}
    return read | {"best": best, "assumes_compliance": obedient}


def _files(csv: Any, plot: Any, out: Any, force: bool) -> _Files:
    """Check the paths to write now, so that a long sweep cannot end in a refusal."""
    table = None if csv is None else output_path("csv", csv)
    picture = None if plot is None else output_path("plot", plot)
    folder = None if out is None else Folder(out)
    if force and not (table or picture or folder):
        raise BadInput("--force replaces a file: give --csv or --plot too")
    paths = [path for path in (table, picture) if path]
    require_room(folder.foreign([*paths, folder.rows, folder.means]) if folder else paths, force)
    if picture:
        if table and table.resolve() == picture.resolve():
            raise BadInput("--csv and --plot name the same file. Give each its own")
        figures.picture_path(picture, force=True)
    return _Files(table, picture, folder)
