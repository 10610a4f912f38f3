"""What `simulate` and `run` give back."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from scripnet.lab.measuring.finished_run import Run
from scripnet.lab.reporting import content_of_every_report, notebook, number_wording
from scripnet.lab.traces.measuring_replay_outcomes import Replayed
from scripnet.protocol.errors import BadInput, ScripnetError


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
        share = number_wording.percent(run.efficiency, run.interval)
        seen = f"{share} ({number_wording.span(run.interval)})"
        if isinstance(run, Replayed):  # a trace is no sample, so it has no interval
            seen = number_wording.percent(run.efficiency)
        if (stalled := self._run.stalled) is not None:
            seen += f", stalled at second {stalled:,.0f}"
        length = content_of_every_report.length(run)
        return f"<Result: {run.scenario.peers:,} peers, {length}, efficiency {seen}>"

    def _repr_html_(self) -> str:
        return notebook.run(self._run)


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
