"""How requests end, what is counted of them, and the log that keeps each one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measures.diagnosis import Departure, Diagnosis
from scripnet.lab.measures.holdings import Holdings
from scripnet.lab.measures.payoffs import Group, PayoffBook, PeerNumbers, Workload
from scripnet.lab.measures.prediction import Settled
from scripnet.lab.scenario.scenario import Ints, Scenario
from scripnet.lab.scenario.strategies import APP, BEST_RESPONSE, COMPLIANT, UNPAID_BEST_RESPONSE
from scripnet.node.stats import RequestRecord

NOBODY = -1  # the server of a request that asked none
_TIMED = ("time", "latency", "token_wait", "bytes", "service", "file")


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


class Present(NamedTuple):
    """The peers online at one moment, and the tokens that they hold."""

    peers: int
    tokens: int

    @classmethod
    def among(cls, online: NDArray[np.bool_], holdings: Ints) -> "Present":
        return cls(int(online.sum()), int(holdings[online].sum()))

    @property
    def supply(self) -> float | None:
        return round(self.tokens / self.peers, 6) if self.peers else None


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
    workload: Workload
    by_round: tuple[Round, ...]
    """A trace's rounds are equal parts of it. An app's are slices of time, and may be empty."""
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
    over_time: Holdings
    settled: Settled | None
    """Only for compliant peers that began away from the steady state, and reached it."""
    learned: dict[int, int] | None = None
    """How many best-responding peers ended with each threshold."""
    absences: Absences | None = None
    """Only in a lab whose peers come and go."""
    diagnosis: Diagnosis | None = None
    """Only for a trace or an app."""
    trace: Departure | None = None
    self_interested: float | None = None
    """For a trace with stakes, the share served if the compliant peers best-responded instead."""
    seconds: float = 0.0
    """How long an app ran."""
    unlike: tuple[str, ...] = ()
    """The ways in which an app's demand was unlike the model's."""
    present: tuple[Present, ...] = ()
    """Who was online at the end of each round, if peers come and go."""
    predicted_exact: bool = True
    """If not, `predicted` takes the peers' holdings to be independent."""

    @property
    def prediction_applies(self) -> bool:
        departs = self.scenario.deviants or self.unlike or self.absences or self.trace
        return self.scenario.start == "steady" and not (departs or self.scenario.dealt_by_group)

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


def shown_groups(scenario: Scenario, workload: Workload) -> dict[str, slice]:
    """Each group's peers, by the name that it has in the rows of both a run and its baseline."""
    shown = {UNPAID_BEST_RESPONSE: BEST_RESPONSE} | ({COMPLIANT: APP} if workload == "app" else {})
    return {shown.get(name, name): peers for name, peers in scenario.groups.items()}


class RequestLog:
    def __init__(self) -> None:
        self.columns: tuple[str, ...] = ("round", "client", "server", "outcome")
        self._rounds: list[tuple[NDArray[np.int32], Sequence[RequestRecord | None]]] = []

    def add(
        self,
        clients: PeerNumbers,
        servers: PeerNumbers,
        outcomes: NDArray[np.int8],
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


def _timed(record: RequestRecord | None) -> tuple[float | str | None, ...]:
    if record is None:
        return (None,) * len(_TIMED)
    times = record.began, record.seconds, record.token_wait
    return *(round(each, 6) for each in times), record.size, record.service, record.file
