"""A finished run: what its JSON, its tables and its page are all made from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from scripnet.designer.issuing import peer_names
from scripnet.lab.measuring.audit import Audit
from scripnet.lab.measuring.measure import Measurement


@dataclass(frozen=True)
class Run:
    measurement: Measurement
    command: str
    names: Sequence[str] | None = None
    audit: Audit | None = None  # only real nodes have wallets to audit

    def members(self) -> Iterator[tuple[str, str, int, int, int, float | None]]:
        """Each peer's name, strategy, services bought and served, final holding and payoff."""
        run, accounts = self.measurement, self.measurement.accounts
        names = self.names or peer_names(run.scenario.peers)
        for peer, (name, strategy) in enumerate(zip(names, run.scenario.strategies, strict=True)):
            counts = int(accounts.bought[peer]), int(accounts.served[peer]), int(run.holdings[peer])
            payoff = None if accounts.payoff is None else float(accounts.payoff[peer])
            yield name, strategy, *counts, payoff

    def to_json(self) -> dict[str, Any]:
        report = self.measurement.to_json()
        if self.names:
            report["names"] = list(self.names)
        if self.audit:
            report["audit"] = self.audit.to_json()
        return report
