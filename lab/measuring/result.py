"""A finished run: what its JSON, its tables and its page are all made from."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from scripnet.designer.issuing import peer_names
from scripnet.lab.measuring.audit import Audit
from scripnet.lab.measuring.measure import Measurement, Round
from scripnet.lab.measuring.requests import RequestLog

ROUND_COLUMNS = ("round", "matches", *Round._fields, "efficiency", "distance")
PEER_COLUMNS = ("name", "strategy", "bought", "served", "holding", "payoff")
APP = "app"  # stands for the strategy of a peer that runs one


@dataclass(frozen=True)
class AppRun:
    """Each peer's log, and what went wrong at those that failed, by the peer's name."""

    file: str
    seconds: float
    logs: dict[str, str]
    faults: dict[str, str]


@dataclass(frozen=True)
class Run:
    measurement: Measurement
    command: str
    names: Sequence[str] | None = None
    audit: Audit | None = None  # only real nodes have wallets to audit
    requests: RequestLog | None = None
    app: AppRun | None = None

    def labels(self) -> Sequence[str]:
        return self.names or peer_names(self.measurement.scenario.peers)

    def rounds(self) -> Iterator[tuple[float, ...]]:
        run = self.measurement
        for number, (ended, far) in enumerate(zip(run.by_round, run.distances, strict=True), 1):
            yield number, sum(ended), *ended, ended.trades / sum(ended), round(far, 6)

    @property
    def peer_columns(self) -> tuple[str, ...]:
        return PEER_COLUMNS + ("ratio", "threshold") * bool(self.measurement.scenario.spread)

    def members(self) -> Iterator[tuple[Any, ...]]:
        """A row of `peer_columns` for each peer. The threshold is the one that suits its ratio."""
        run, accounts = self.measurement, self.measurement.accounts
        names, drawn = self.labels(), run.scenario.population
        for peer, (name, strategy) in enumerate(zip(names, run.scenario.strategies, strict=True)):
            counts = int(accounts.bought[peer]), int(accounts.served[peer]), int(run.holdings[peer])
            payoff = None if accounts.payoff is None else float(accounts.payoff[peer])
            own = (float(drawn.ratios[peer]), int(drawn.thresholds[peer])) if drawn else ()
            yield name, APP if self.app else strategy, *counts, payoff, *own

    def to_json(self) -> dict[str, Any]:
        report = self.measurement.to_json()
        if self.names:
            report["names"] = list(self.names)
        if self.audit:
            report["audit"] = self.audit.to_json()
        if self.app:
            report["app"] = {**asdict(self.app), "unlike": list(self.measurement.unlike or ())}
        return report
