"""Counts what happened in a run, and sets it beside what the model predicts."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.issuance import peer_names
from scripnet.lab.measures import intervals, prediction
from scripnet.lab.measures.diagnosis import Diagnosis, diagnose
from scripnet.lab.measures.intervals import interval
from scripnet.lab.measures.payoffs import Group, PayoffBook
from scripnet.lab.measures.prediction import Settled, distance, settle
from scripnet.lab.scenario.scenario import Ints, Scenario, start_holdings
from scripnet.node.stats import RequestRecord
from scripnet.protocol.errors import BadInput

_CHANCE = 0.001  # the chance of wrongly reporting equal demand as unequal
_REMARKED = 0.02  # up to this share of requests may depart from the model without a remark
_WAITED = 0.1  # seconds of lacking a token, beyond which a request has waited for one

NOBODY = -1  # the server of a request that asked none
_TIMED = ("time", "latency", "token_wait", "bytes")


class MatchOutcome(IntEnum):
    """How a match ended. A client with no token is NO_TOKEN whatever its server holds."""

    TRADE = 0
    NO_TOKEN = 1
    REFUSED = 2
    FAILED = 3
    HOARDED = 4  # the client never spends, so it did not ask


def outcome_of(record: RequestRecord) -> MatchOutcome:
    return MatchOutcome(Round._fields.index(record.outcome))


class Absence(IntEnum):
    """The kinds of FAILED that a lab with an uptime tells apart, numbered after `MatchOutcome`."""

    NO_SERVER = 5
    NO_WITNESSES = 6  # the server was online, and none of the client's tokens had a quorum


class Absences(NamedTuple):
    """Counts for a lab whose peers come and go. The first two are also counted in `failed`."""

    no_server: int
    no_witnesses: int
    between_online: int  # requests whose client and server were both online
    failed_between_online: int
    client_away: int  # matches that never became requests, and are in no other count


class Round(NamedTuple):
    """How many matches ended each way. `failed` counts technical failures."""

    trades: int
    no_token: int
    refused: int
    failed: int
    hoarded: int = 0


@dataclass(frozen=True, eq=False)
class Measurement:
    scenario: Scenario
    by_round: tuple[Round, ...]
    totals: Round
    interval: tuple[float, float]
    """The 95% interval for the long-run efficiency."""
    rounds_needed: int
    holdings: Ints
    """Each peer's holding after the last round."""
    distribution: tuple[float, ...]
    """The share of peers with 0, 1, ... tokens, averaged over the rounds."""
    steady_state: tuple[float, ...]
    """What `distribution` tends to in a network of this size."""
    predicted: float
    """The efficiency of compliant peers in the steady state. See `prediction_applies`."""
    continuum: float
    accounts: PayoffBook
    groups: tuple[Group, ...]
    distances: tuple[float, ...]
    """How far the holdings were from `steady_state` after each round."""
    settled: Settled | None
    """Only for compliant peers that began away from the steady state, and reached it."""
    learned: dict[int, int] | None = None
    """How many best-responding peers ended with each threshold."""
    unlike: tuple[str, ...] | None = None
    """Only in a lab of apps: the ways in which its demand was unlike the model's."""
    absences: Absences | None = None
    """Only in a lab whose peers come and go."""

    @property
    def prediction_applies(self) -> bool:
        departs = self.scenario.deviants or self.unlike or self.absences
        return self.scenario.start == "steady" and not departs

    @property
    def rounds(self) -> int:
        return len(self.by_round)

    @property
    def matches(self) -> int:
        return sum(self.totals)

    @property
    def trades(self) -> int:
        return self.totals.trades

    @property
    def efficiency(self) -> float:
        return self.trades / self.matches

    @property
    def too_short(self) -> bool:
        """Whether the run is too short to judge the prediction by."""
        return self.rounds < self.rounds_needed

    def to_json(self) -> dict[str, Any]:
        settled, learned = self.settled, self.learned
        hidden, uptime = ["functions", "names", "lines"], self.scenario.lines.uptime
        if not self.scenario.spread and self.scenario.tries == 1:
            hidden += ["spread", "tries"]
        hidden += ["unbound", "purses"]
        hidden += ["stakes"]
        hidden += ["witnesses"] * (not self.scenario.witnesses)
        return {
            **{k: v for k, v in asdict(self.scenario).items() if k not in hidden},
            **({"uptime": uptime} if uptime < 1 else {}),
            **(asdict(self.scenario.stakes) if self.scenario.stakes else {}),
            "mix": dict(self.scenario.mix),
            "supply": self.scenario.supply,
            "ceiling": self.scenario.ceiling,
            "rounds": self.rounds,
            "matches": self.matches,
            **self.totals._asdict(),
            **({"absences": self.absences._asdict()} if self.absences else {}),
            "efficiency": self.efficiency,
            "interval": list(self.interval),
            "too_short": self.too_short,
            "rounds_needed": self.rounds_needed,
            "predicted": self.predicted,
            "continuum": self.continuum,
            "prediction_applies": self.prediction_applies,
            "groups": [group.to_json() for group in self.groups],
            "settled": settled and {**settled._asdict(), "interval": list(settled.interval)},
            "learned": learned and [{"threshold": k, "peers": n} for k, n in learned.items()],
            "distribution": list(self.distribution),
            "steady_state": list(self.steady_state),
            "holdings": self.holdings.tolist(),
        }


class Recorder:
    """Records each round as it ends, and keeps only a few numbers of it."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rounds: list[Round] = []
        self._holdings: Ints = np.zeros(scenario.peers, np.int64)
        self._steady = prediction.steady_state(scenario)
        self._seen: Ints = np.zeros(len(self._steady), np.int64)
        self._distances: list[float] = []
        self._accounts = PayoffBook(scenario)

    def add(self, clients: Ints, servers: Ints, outcomes: NDArray[np.int8], holdings: Ints) -> None:
        """Record each match's `MatchOutcome` or `Absence`, and every holding after the round."""
        if not len(clients) == len(servers) == len(outcomes) > 0:
            raise BadInput("a round needs matches, each with a client, a server and an outcome")
        counts = Round(
            *(int(np.count_nonzero(outcomes == ending.value)) for ending in MatchOutcome)
        )
        absences = len(outcomes) - sum(counts)
        self.add_counts(counts._replace(failed=counts.failed + absences), holdings)
        self._accounts.add(clients, servers, outcomes == MatchOutcome.TRADE.value)

    def add_counts(self, counts: Round, holdings: Ints) -> None:
        """Record a round's totals alone, for a caller that keeps the peers' accounts itself."""
        if len(holdings) != self._scenario.peers:
            raise BadInput(f"a round needs the holdings of all {self._scenario.peers} peers")
        # A late payment or a strategy can lift a peer above the ceiling, so the tally may grow.
        seen = np.bincount(holdings, minlength=len(self._seen))
        self._distances.append(distance(seen, self._steady))
        seen[: len(self._seen)] += self._seen
        self._seen = seen
        self._holdings[:] = holdings
        self._rounds.append(counts)

    def result(self, length: float | None = None) -> Measurement:
        """The measurement so far.

        If the recorded parts were not rounds, `length` is their mean size in rounds.
        """
        if not self._rounds:
            raise BadInput("there is nothing to measure before the first round has ended")
        scenario = self._scenario
        counts = np.array(self._rounds)
        trades, matches = counts[:, MatchOutcome.TRADE], counts.sum(axis=1)
        low, high, needed = interval(scenario, trades, matches, length or 1)
        settled, allowed = (
            None,
            (0.0, 1.0) if length else intervals.efficiency(scenario),
        )
        if scenario.start != "steady" and not (scenario.deviants or length):
            settled = settle(scenario, self._steady, self._distances, trades, matches)
        if settled:
            later = intervals.cut(settled.interval, settled.efficiency, allowed)
            settled = settled._replace(interval=later)
        expected = np.zeros(len(self._seen))
        expected[: len(self._steady)] = self._steady
        return Measurement(
            scenario,
            by_round=tuple(self._rounds),
            totals=Round(*counts.sum(axis=0).tolist()),
            interval=intervals.cut((low, high), float(trades.sum() / matches.sum()), allowed),
            rounds_needed=needed,
            holdings=self._holdings.copy(),
            distribution=tuple((self._seen / self._seen.sum()).tolist()),
            steady_state=tuple(expected.tolist()),
            predicted=prediction.exact(scenario),
            continuum=prediction.continuum(scenario),
            accounts=deepcopy(self._accounts),
            groups=self._accounts.groups(),
            distances=tuple(self._distances),
            settled=settled,
        )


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


class RequestLog:
    def __init__(self) -> None:
        self.columns: tuple[str, ...] = ("round", "client", "server", "outcome")
        self._rounds: list[tuple[NDArray[np.int32], Sequence[RequestRecord | None]]] = []

    def add(
        self,
        clients: Ints | Sequence[int],
        servers: Ints | Sequence[int],
        outcomes: NDArray[np.int8] | Sequence[int],
        records: Sequence[RequestRecord | None] = (),
    ) -> None:
        """Add the next round's requests.

        Only real nodes have `records`. A hoarder's record is None, since it never asks.
        """
        if records and _TIMED[0] not in self.columns:
            self.columns += _TIMED
        self._rounds.append((np.array([clients, servers, outcomes], np.int32), records))

    def rows(self, names: Sequence[str]) -> Iterator[tuple[object, ...]]:
        endings = [outcome.name.lower() for outcome in (*MatchOutcome, *Absence)]
        for number, (matches, records) in enumerate(self._rounds, 1):
            for place, (client, server, outcome) in enumerate(matches.T.tolist()):
                asked = None if server == NOBODY else names[server]
                timed = _timed(records[place]) if records else ()
                yield number, names[client], asked, endings[outcome], *timed


def _timed(record: RequestRecord | None) -> tuple[float | None, ...]:
    if record is None:
        return (None,) * len(_TIMED)
    times = record.began, record.seconds, record.token_wait
    return *(round(each, 6) for each in times), record.size
