"""The measurement of an app: its requests over time, and whether the model's prediction applies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scripnet.designer.issuing import peer_names
from scripnet.lab.measuring.counts_beside_prediction import (
    MatchOutcome,
    Measurement,
    Recorder,
    Round,
)
from scripnet.lab.measuring.diagnosis import Diagnosis, diagnose
from scripnet.lab.measuring.payoffs import PayoffBook
from scripnet.lab.scenario.holdings_and_matching import Ints, Scenario, start_holdings

_CHANCE = 0.001  # the chance of wrongly reporting equal demand as unequal
_REMARKED = 0.02  # up to this share of requests may depart from the model without a remark
_WAITED = 0.1  # seconds of lacking a token, beyond which a request has waited for one


@dataclass(frozen=True, eq=False, kw_only=True)
class Timed(Measurement):
    """The measurement of an app. Its rounds are equal slices of time, and some may be empty."""

    seconds: float
    diagnosis: Diagnosis


class AppRecorder:
    """Records each of an app's requests as it ends, and the holdings after each slice of time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._recorder, self._accounts = Recorder(scenario), PayoffBook(scenario)
        self._slice = [0] * len(MatchOutcome)
        self._waited = 0
        self._was_asked, self._dry, self._full = np.zeros((3, scenario.peers), np.int64)
        self.requests = self.slices = 0

    def add(
        self, client: int, server: int | None, outcome: MatchOutcome, token_wait: float
    ) -> None:
        scenario, accounts = self._scenario, self._accounts
        self._slice[outcome] += 1
        self._waited += token_wait > _WAITED
        accounts.asked[client] += 1
        self._dry[client] += outcome == MatchOutcome.NO_TOKEN
        if server is not None:
            self._was_asked[server] += 1
            self._full[server] += outcome == MatchOutcome.REFUSED
        if outcome == MatchOutcome.TRADE:
            accounts.bought[client] += 1
            if scenario.environment and accounts.payoff is not None and server is not None:
                # The model discounts by rounds, which an app lacks. So every `pairs` requests count
                # as one round.
                discount = scenario.environment.beta ** (self.requests // scenario.pairs)
                drawn = scenario.population
                ratio = drawn.ratios[client] if drawn else scenario.environment.ratio
                accounts.payoff[client] += discount * ratio
                accounts.payoff[server] -= discount
        self.requests += 1

    def end_slice(self, holdings: Ints) -> None:
        self._recorder.add_counts(Round(*self._slice), holdings)
        self._slice, self.slices = [0] * len(MatchOutcome), self.slices + 1

    def result(
        self,
        seconds: float,
        served: Sequence[int],
        declined: Sequence[int],
        own_strategies: int,
        faults: int,
    ) -> Timed:
        """`served` and `declined` are each peer's own counts."""
        scenario, accounts = self._scenario, self._accounts
        accounts.served[:] = served
        usual = self._recorder.result(self.requests / self.slices / scenario.pairs)
        reached = np.add(served, declined)
        unlike = [*_unlike_demand(accounts.asked.tolist(), reached.tolist())]
        for number, what in (
            (
                (sum(declined) - usual.totals.refused) * (scenario.tries == 1),
                "went on to another provider",
            ),
            (self._waited, "waited for a token"),
            (usual.totals.failed, "failed"),
        ):
            if number > _REMARKED * self.requests:
                unlike.append(
                    f"{'refused ' * ('another' in what)}requests {what}, {number:,} times"
                )
        for number, what in (
            (own_strategies, "had a strategy of their own"),
            (scenario.deviants, "followed a strategy from --mix"),
            (faults, "failed"),
        ):
            if number:
                unlike.append(f"{number:,} of {scenario.peers:,} peers {what}")
        if scenario.lines.uptime < 1:
            unlike.append("peers came and went")
        measured = replace(
            usual,
            scenario=replace(scenario, rounds=self.slices),
            accounts=accounts,
            groups=accounts.unmatched_groups(),
            unlike=tuple(unlike),
        )
        demand = accounts.asked.astype(np.int64), self._was_asked, self._dry, self._full
        found = diagnose(
            scenario.names or peer_names(scenario.peers), *demand, start_holdings(scenario)
        )
        return Timed(**vars(measured), seconds=seconds, diagnosis=found)


def _unlike_demand(asked: Sequence[int], reached: Sequence[int]) -> Iterator[str]:
    """In the model all peers ask, and are asked, equally often. This is Pearson's test of that."""
    from scipy.special import chdtrc

    for counts, what in ((asked, "asked"), (reached, "were asked to serve")):
        mean = float(np.mean(counts))
        if mean and chdtrc(len(counts) - 1, np.var(counts) * len(counts) / mean) < _CHANCE:
            yield f"peers {what} unequally, from {min(counts):,} to {max(counts):,} times"
