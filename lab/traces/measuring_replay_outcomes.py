"""Measures a replayed trace from how each request ended, in memory or among real nodes."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measuring.counts_beside_prediction import MatchOutcome, Measurement, Recorder
from scripnet.lab.measuring.payoffs import Estimate, Group
from scripnet.lab.measuring.request_table import RequestLog
from scripnet.lab.scenario.holdings_and_matching import Ints, Scenario, start_holdings
from scripnet.lab.traces.departure_from_model import Departure, count, departure
from scripnet.lab.traces.numbering_peers import Peers
from scripnet.lab.traces.reading import Trace
from scripnet.node.messaging.request_records_and_counts import RequestRecord

_ROUNDS = 100
_ABOUT_CHANCE = ("interval", "too_short", "rounds_needed")


@dataclass(frozen=True, eq=False, kw_only=True)
class Replayed(Measurement):
    """The measurement of a trace, whose rounds are equal parts of it.

    A trace is not a random sample, so no interval is reported.
    """

    trace: Departure
    self_interested: float | None = None
    """Given what is at stake, the share served if the compliant peers best-responded instead."""

    @property
    def prediction_applies(self) -> bool:
        return False

    def to_json(self) -> dict[str, Any]:
        usual = {k: v for k, v in super().to_json().items() if k not in _ABOUT_CHANCE}
        if self.self_interested is not None:
            usual["self_interested"] = self.self_interested
        return usual | {"trace": asdict(self.trace)}


def measure(
    scenario: Scenario,
    trace: Trace,
    servers: Peers,
    outcomes: NDArray[np.int8],
    holdings: Ints,
    log: RequestLog | None,
    records: Sequence[RequestRecord | None] = (),
) -> Replayed:
    """Measure a replay. `servers` has the last server that each request asked.

    `holdings` has each peer's tokens at the end of the replay.
    """
    rounds, start = min(_ROUNDS, len(trace)), start_holdings(scenario)
    recorder = Recorder(replace(scenario, rounds=rounds))
    bought, served, dry, full = np.zeros((4, scenario.peers), np.int64)
    for first, end in pairwise(len(trace) * part // rounds for part in range(rounds + 1)):
        asking, asked, ended = trace.clients[first:end], servers[first:end], outcomes[first:end]
        bought += count(asking[ended == MatchOutcome.TRADE], scenario.peers)
        served += count(asked[ended == MatchOutcome.TRADE], scenario.peers)
        dry += count(asking[ended == MatchOutcome.NO_TOKEN], scenario.peers)
        full += count(asked[ended == MatchOutcome.REFUSED], scenario.peers)
        part = asking.astype(np.int64), asked.astype(np.int64), ended
        # A request that failed may still have paid, which only the wallets know.
        so_far = holdings if end == len(trace) else np.maximum(start + served - bought, 0)
        recorder.add(*part, so_far)
        if log:
            log.add(*part, records[first:end])
    usual = recorder.result()
    # In a part of a trace a peer trades many times, and there are no periods to discount by.
    accounts = usual.accounts
    accounts.asked[:], accounts.payoff = count(trace.clients, scenario.peers), None
    accounts.bought[:], accounts.served[:] = bought, served
    groups = []
    for name, peers in scenario.groups.items():
        means = _mean(bought[peers]), _mean(served[peers])
        groups.append(Group(name, len(bought[peers]), *means, None, None, *accounts.demand(peers)))
    return Replayed(
        **vars(replace(usual, groups=tuple(groups), settled=None)),
        trace=departure(trace, start, dry, full),
    )


def _mean(counts: Ints) -> Estimate:
    return Estimate(float(counts.mean()), None)
