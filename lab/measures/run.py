"""A finished run: what its JSON, its tables and its page are all made from."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from scripnet.designer.issuance import peer_names
from scripnet.lab.measures import baseline as baselines
from scripnet.lab.measures.audit import Audit
from scripnet.lab.measures.counts import Measurement, RequestLog, Round, Timed
from scripnet.lab.measures.timing import Pace, Timing
from scripnet.lab.scenario.strategies import APP, COMPLIANT

_ROUND_COLUMNS = ("round", "matches", *Round._fields, "efficiency", "distance")
_PEER_COLUMNS = ("name", "strategy", "bought", "served", "holding", "payoff")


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
    baseline: baselines.Baseline | None = None
    ran_short: tuple[int, ...] = ()
    """In a run that is meant as a baseline, the peers at which tokens did bind."""

    def labels(self) -> Sequence[str]:
        return self.names or peer_names(self.measurement.scenario.peers)

    @property
    def stalled(self) -> float | None:
        return self.timing.stalled if self.timing else None

    @property
    def failures(self) -> dict[str, str]:
        """What went so wrong that the run's figures cannot be trusted, each with its detail."""
        found = {}
        if self.app and (faults := self.app.faults):
            name, fault = next(iter(faults.items()))
            peers = f"{len(faults):,} of {self.measurement.scenario.peers:,} peers"
            found[f"the app failed at {peers}"] = f"{name} {fault}"
        if (audit := self.audit) and not audit.clean:
            counts = f"{audit.duplicated:,} tokens duplicated and {audit.lost:,} lost"
            found["the audit is not clean"] = counts
        return found

    @property
    def round_columns(self) -> tuple[str, ...]:
        return _ROUND_COLUMNS + ("seconds",) * isinstance(self.measurement, Timed)

    def rounds(self) -> Iterator[tuple[float | None, ...]]:
        """A row of `round_columns` for each round, part of a trace, or slice of an app's time."""
        run = self.measurement
        for number, (ended, far) in enumerate(zip(run.by_round, run.distances, strict=True), 1):
            share = ended.trades / sum(ended) if any(ended) else None
            end = [round(run.seconds * number / run.rounds, 6)] if isinstance(run, Timed) else []
            yield number, sum(ended), *ended, share, round(far, 6), *end

    @property
    def peer_columns(self) -> tuple[str, ...]:
        scenario = self.measurement.scenario
        own = ("ratio", "threshold") * bool(scenario.spread)
        return *_PEER_COLUMNS, *own, "asked", "share", *scenario.lines.ranges

    def members(self) -> Iterator[tuple[Any, ...]]:
        """A row of `peer_columns` for each peer. The threshold is the one that suits its ratio."""
        run, accounts = self.measurement, self.measurement.accounts
        scenario, drawn = run.scenario, run.scenario.population
        for peer, (name, strategy) in enumerate(
            zip(self.labels(), scenario.strategies, strict=True)
        ):
            asked, bought = int(accounts.asked[peer]), int(accounts.bought[peer])
            yield (
                name,
                APP if self.app and strategy == COMPLIANT else strategy,
                bought,
                int(accounts.served[peer]),
                int(run.holdings[peer]),
                None if accounts.payoff is None else float(accounts.payoff[peer]),
                *((float(drawn.ratios[peer]), int(drawn.thresholds[peer])) if drawn else ()),
                asked,
                bought / asked if asked else None,
                *scenario.lines.draw(scenario.seed, peer).values(),
            )

    def to_json(self) -> dict[str, Any]:
        report = self.measurement.to_json()
        if self.names:
            report["names"] = list(self.names)
        if self.audit:
            report["audit"] = self.audit.to_json()
        if self.timing:
            report |= {"place": self.place, "lines": self.measurement.scenario.lines.to_json()}
            report |= self.timing.to_json() | {"pace": self.pace and self.pace.to_json()}
        if self.measurement.scenario.lines.direct:
            report["direct"] = True
        if self.app:
            report["app"] = {**asdict(self.app), "unlike": list(self.measurement.unlike or ())}
        if isinstance(self.measurement, Timed):
            report["diagnosis"] = asdict(self.measurement.diagnosis)
        if self.baseline:
            report["of_baseline"] = baselines.of_baseline(self.measurement, self.baseline)
            report["baseline"] = baselines.to_json(self.measurement, self.baseline)
        return report
