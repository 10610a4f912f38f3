"""The public `simulate`, `run` and `design_from_trace`, and the result that a run gives."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any, Unpack

from scripnet.designer import options
from scripnet.designer.options import warn
from scripnet.lab.hosts.app import Main
from scripnet.lab.measures import readings
from scripnet.lab.measures.run import Run
from scripnet.lab.options import Options, SharedOptions, checked_trace, plan, read_stakes
from scripnet.lab.report import figures, numbers, output, summary
from scripnet.lab.report.figures import draw_curves
from scripnet.lab.runners.matches import Progress
from scripnet.lab.runners.runner import Tell, interruptible
from scripnet.lab.runners.workers import perform
from scripnet.lab.supplies import read_margin
from scripnet.lab.traces.design import TracePlan, make_plan
from scripnet.lab.traces.reader import GivenTrace
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.notation import has_unit


class Result:
    """A finished run. Each key of the command's JSON is an attribute, as in `result.efficiency`.

    Its tables are lists of dicts, which `pandas.DataFrame` takes. A notebook shows its report.
    """

    report: Path | None = None  # the page that `out` wrote

    def __init__(self, _run: Run) -> None:
        self._run = _run

    @property
    def by_round(self) -> list[dict[str, Any]]:
        """The rows of `rounds.csv`."""
        return [dict(zip(self._run.round_columns, row, strict=True)) for row in self._run.rounds()]

    @property
    def by_peer(self) -> list[dict[str, Any]]:
        """The rows of `peers.csv`."""
        return [dict(zip(self._run.peer_columns, row, strict=True)) for row in self._run.members()]

    @property
    def by_request(self) -> list[dict[str, Any]]:
        """The rows of `requests.csv`. The run must have had `requests=True`."""
        if (log := self._run.requests) is None:
            raise BadInput("this run did not keep its requests: run it with requests=True")
        return [dict(zip(log.columns, row, strict=True)) for row in log.rows(self._run.labels())]

    @property
    def measures(self) -> list[dict[str, Any]]:
        """The rows of `measures.csv`: one for each time that the app called `record`."""
        return [dict(zip(readings.COLUMNS, row, strict=True)) for row in self._run.reading_rows()]

    @property
    def holdings_by_round(self) -> list[dict[str, Any]]:
        """The rows of `holdings.csv`."""
        columns = self._run.holding_columns
        return [dict(zip(columns, row, strict=True)) for row in self._run.holding_rows()]

    @property
    def baseline_run(self) -> "Result":
        """The baseline as a result of its own, with its rows. The run must have had a baseline."""
        if self._run.baseline_run is None:
            raise BadInput("this run has no baseline: run it with baseline=True")
        return Result(self._run.baseline_run)

    def to_json(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        return self._run.to_json()

    @cached_property
    def _json(self) -> dict[str, Any]:
        return self.to_json()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._json:
            raise AttributeError(f"a result has no {name!r}", name=name, obj=self)
        return self._json[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._json]

    def __repr__(self) -> str:
        run = self._run.measurement
        share = numbers.percent(run.efficiency, run.interval)
        seen = f"{share} ({numbers.span(run.interval)})"
        if run.trace:  # a trace is no sample, so it has no interval
            seen = numbers.percent(run.efficiency)
        if (stalled := self._run.stalled) is not None:
            seen += f", stalled at second {stalled:,.0f}"
        length = summary.length(run)
        return f"<Result: {run.scenario.peers:,} peers, {length}, efficiency {seen}>"

    def _repr_html_(self) -> str:
        return output.run(self._run)


class Unsaved(ScripnetError):
    """A run finished, but its files could not be written.

    The error carries the `result`, so that a full disk does not lose it.
    """

    result: Any


@contextmanager
def saving(result: object) -> Iterator[None]:
    try:
        yield
    except (ScripnetError, OSError) as cause:
        error = Unsaved(str(cause))
        error.result = result
        raise error from cause


def simulate(*, progress: Progress | None = None, **options: Unpack[Options]) -> Result:
    """Play rounds of random matching, a trace or an app without waiting, as the command does.

    Give `ratio` and `beta` to have a protocol designed, or `supply` and `threshold` to name one.
    The other keywords are the command's too: `rho`, `method`, `margin`, `peers`, `rounds`, `seed`,
    `mix`, `start`, `roster`, `encoding`, `out`, `force` and `requests`. `mix` may be a dict, in
    which a strategy may be a function of a `Demand`. `progress` hears (rounds done, rounds).
    With `trace`, a file, rows or a DataFrame, its requests are replayed in place of the rounds.
    `columns` says which of its columns is which, and `skip_bad_rows` leaves out unusable rows.
    With `app`, `witnesses` or a line's option, as in `run`, real nodes run on a virtual clock.
    With `baseline`, the same seed runs again with tokens that never bind: see `result.baseline`.
    """
    return _plan_run_and_save("simulate", options, progress, None)


def run(
    *,
    broker: str | None = None,
    docker: bool = False,
    direct: bool = False,
    app: str | os.PathLike[str] | Main | None = None,
    seconds: float | str | None = None,
    witnesses: int = 0,
    uptime: float | None = None,
    progress: Progress | None = None,
    tell: Tell | None = None,
    **options: Unpack[SharedOptions],
) -> Result:
    """Play the rounds or the trace of `simulate` among real nodes, as `scripnet lab` does.

    It takes the keywords of `simulate`, and starts its own broker unless `broker` names one.
    With `docker` each peer has a container, and `tell` hears of slow steps such as a build.
    With `app`, an async function of a node or a file with `async def main(node)`, every peer runs
    that for `seconds`, by default 20. `result.app` then has the peers' `logs` and `faults`.
    `witnesses` adds so many members that only witness. `latency`, `uplink` and `downlink` give
    each peer a line, as in "80ms" or "1Mbit..5Mbit". With `uptime`, it is online for that share.
    With `direct`, which cannot go with a line, files and large results bypass the broker.
    """
    own = {"broker": broker, "docker": docker, "app": app, "seconds": seconds}
    own |= {"witnesses": witnesses, "uptime": uptime, "direct": direct}
    return _plan_run_and_save("run", {**options, **own}, progress, tell)


def _plan_run_and_save(
    function: str, keywords: Mapping[str, Any], progress: Progress | None, tell: Tell | None
) -> Result:
    out, force = keywords.get("out"), bool(keywords.get("force"))
    if not isinstance(out, str | os.PathLike | None):
        raise BadInput(f"--out names a folder, not {out!r:.40}")
    with interruptible():
        if out is not None:
            wanted = bool(keywords.get("requests")), keywords.get("app") is not None
            output.require_room(Path(out), force, *wanted)
        result = Result(finished := perform(plan(function, keywords), progress, tell))
        for warning in _warnings(finished):
            warn(warning)
        if out is not None:
            with saving(result):
                result.report = output.write(Path(out), finished, force, warn)
    return result


def _warnings(finished: Run) -> list[str]:
    app, audit, pace = finished.app, finished.audit, finished.pace
    found = [f"{name} {fault}" for name, fault in app.faults.items()] if app else []
    found += [*finished.warnings, *finished.left_out]
    if audit and not audit.clean:
        found.append(
            f"the audit found {audit.duplicated:,} tokens duplicated and {audit.lost:,} lost."
        )
    if (baseline := finished.baseline) and baseline.failure:
        found.append(f"the baseline failed: {baseline.failure}")
    elif baseline and baseline.pace and baseline.pace.cpu_bound:
        found.append(f"in the baseline: {baseline.pace.warning}")
    return found + ([pace.warning] if pace and pace.cpu_bound else [])


def design_from_trace(
    trace: GivenTrace,
    *,
    ratio: float | str,
    half_life: float | str,
    margin: float | None = None,
    tries: int | None = None,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    plot: str | os.PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[int], None] | None = None,
) -> TracePlan:
    """The supply that serves a log best if each peer looks after itself, as `design --trace` finds.

    `half_life` is the delay that halves a gain: "90d", "12h", or a number in the unit of the log's
    times. The supply serves most when `ratio` is lowered by `margin`, by default 0.2. `plot` names
    a picture of the share served at each supply. `progress` hears how many replays are done.
    `skip_bad_rows` leaves out the rows that cannot be used, and counts them.
    Raises NoEquilibrium where no supply sustains trade.
    """
    given = {"trace": trace, "columns": columns, "encoding": encoding, "half_life": half_life}
    given |= {"skip_bad_rows": skip_bad_rows}
    given |= {"tries": (tries := options.conditions({"tries": tries}).tries)}
    stakes, margin = read_stakes(ratio, half_life), read_margin({"margin": margin})
    if force and plot is None:
        raise BadInput("--force replaces a picture: give --plot too")
    picture = None if plot is None else figures.picture_path(plot, force)
    log, done = checked_trace(given), count(1)

    def replayed() -> None:
        if progress:
            progress(next(done))

    plan = make_plan(log, stakes, margin, tries, log.dated or has_unit(half_life), replayed)
    if picture:
        with saving(plan):
            figures.save(draw_curves(plan, str(half_life)), picture)
    return plan
