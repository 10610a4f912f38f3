"""A finished run: what its JSON, its tables and its page are all made from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from scripnet.designer.issuance import peer_names
from scripnet.lab.measures.audit import Audit
from scripnet.lab.measures.baseline import Baseline
from scripnet.lab.measures.counts import Measurement, RequestLog, shown_groups
from scripnet.lab.measures.readings import Readings, Recorded, group_names
from scripnet.lab.measures.table import JSON, PEERS, ROUNDS, measures, values
from scripnet.lab.measures.timing import Pace, Timing
from scripnet.lab.scenario.scenario import Scenario


@dataclass(frozen=True)
class AppRun:
    """Each peer's log, and what went wrong at those that failed, by the peer's name."""

    file: str
    seconds: float
    logs: dict[str, str]
    faults: dict[str, str]


@dataclass(frozen=True)
class Run:
    """Everything known of a finished run. Only real nodes have an audit, a timing and a pace."""

    measurement: Measurement
    command: str
    names: Sequence[str] | None = None
    audit: Audit | None = None
    requests: RequestLog | None = None
    app: AppRun | None = None
    timing: Timing | None = None
    pace: Pace | None = None
    place: str = "arrays"
    baseline: Baseline | None = None
    ran_short: tuple[int, ...] = ()
    """In a run that is meant as a baseline, the peers at which tokens did bind."""
    warnings: tuple[str, ...] = ()
    """What the app did that the virtual clock could not follow."""
    readings: Readings = field(default_factory=Readings)
    baseline_run: "Run | None" = None
    """The run that `baseline` was judged from, with its own rows."""

    @property
    def scenario(self) -> Scenario:
        return self.measurement.scenario

    @property
    def sound_baseline(self) -> "Run | None":
        """The baseline's run, unless nothing may be concluded from it."""
        return None if self.baseline and self.baseline.failure else self.baseline_run

    def labels(self) -> Sequence[str]:
        return self.names or peer_names(self.scenario.peers)

    @property
    def stalled(self) -> float | None:
        return self.timing.stalled if self.timing else None

    @property
    def failures(self) -> dict[str, str]:
        """What went so wrong that the run's figures cannot be trusted, each with its detail."""
        found = {}
        if self.app and (faults := self.app.faults):
            name, fault = next(iter(faults.items()))
            peers = f"{len(faults):,} of {self.scenario.peers:,} peers"
            found[f"the app failed at {peers}"] = f"{name} {fault}"
        if (audit := self.audit) and not audit.clean:
            counts = f"{audit.duplicated:,} tokens duplicated and {audit.lost:,} lost"
            found["the audit is not clean"] = counts
        return found

    @cached_property
    def round_columns(self) -> tuple[str, ...]:
        return tuple(measure.name for measure in measures(ROUNDS, self))

    def rounds(self) -> Iterator[tuple[Any, ...]]:
        """A row of `round_columns` for each round, part of a trace, or slice of an app's time."""
        return zip(*(measure.read(self) for measure in measures(ROUNDS, self)), strict=True)

    @cached_property
    def peer_columns(self) -> tuple[str, ...]:
        return tuple(measure.name for measure in measures(PEERS, self))

    def members(self) -> Iterator[tuple[Any, ...]]:
        """A row of `peer_columns` for each peer."""
        return zip(*(measure.read(self) for measure in measures(PEERS, self)), strict=True)

    @cached_property
    def recorded(self) -> dict[str, Recorded]:
        """The app's own measures, by name."""
        return self.readings.summary(shown_groups(self.scenario, "app"))

    @property
    def left_out(self) -> list[str]:
        """Warnings of recorded values that were not kept."""
        found = [self.readings.warning] if self.readings.warning else []
        if (free := self.baseline_run) and not found:
            found += [f"In the baseline: {warning}" for warning in free.left_out]
        return found

    def reading_rows(self) -> Iterator[tuple[Any, ...]]:
        if self.readings:
            groups = group_names(shown_groups(self.scenario, "app"))
            yield from self.readings.rows(self.labels(), groups)

    @property
    def holding_columns(self) -> tuple[str, ...]:
        return "round", "peer", "group", "holding", *(["seconds"] if self.app else [])

    def holding_rows(self) -> Iterator[tuple[Any, ...]]:
        measured = self.measurement
        for row in measured.over_time.rows(self.labels()):
            yield (*row, round(measured.seconds * row[0] / measured.rounds, 6)) if self.app else row

    def to_json(self) -> dict[str, Any]:
        return values(JSON, self)
