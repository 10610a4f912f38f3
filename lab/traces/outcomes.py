"""Measures a replayed trace, and says why it departs from the model."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measures.counts import MatchOutcome, Measurement, Recorder, RequestLog
from scripnet.lab.measures.diagnosis import Diagnosis, diagnose
from scripnet.lab.measures.payoffs import Estimate, Group
from scripnet.lab.scenario.scenario import Ints, Scenario, start_holdings
from scripnet.lab.traces.names import ANYONE, Peers
from scripnet.lab.traces.reader import Span, Trace
from scripnet.node.stats import RequestRecord

_BLOCK = 1 << 20

_ROUNDS = 100
_ABOUT_CHANCE = ("interval", "too_short", "rounds_needed")


@dataclass(frozen=True)
class Inequality:
    gini: float
    top_tenth: float
    """The share of the requests that falls to the busiest tenth of the peers."""
    never: int
    """Peers with none."""


@dataclass(frozen=True)
class Departure(Diagnosis):
    file: str
    skipped: int
    bad_rows: int
    span: Span | None
    any_provider: int
    asking: Inequality
    serving: Inequality


def count(peers: Peers, size: int) -> Ints:
    """How often each peer occurs.

    It works in blocks, since `bincount` copies its input to 64 bits.
    """
    total = np.zeros(size + 1, np.int64)
    for first in range(0, len(peers), _BLOCK):
        total += np.bincount(peers[first : first + _BLOCK] - ANYONE, minlength=size + 1)
    return total[1:]


def departure(trace: Trace, start: Ints, dry: Ints, full: Ints) -> Departure:
    """Work out how the trace departs from the model.

    For each peer, `start` is its first holding, `dry` counts the requests that it could not pay
    for, and `full` counts those that it refused.
    """
    asked, was_asked = count(trace.clients, len(start)), count(trace.servers, len(start))
    anyone = len(trace) - int(was_asked.sum())
    return Departure(
        **vars(diagnose(trace.names, asked, was_asked, dry, full, start, anyone)),
        file=trace.file,
        skipped=trace.skipped,
        bad_rows=trace.bad_rows,
        span=trace.span,
        any_provider=anyone,
        asking=inequality(asked),
        serving=inequality(was_asked),
    )


def inequality(counts: Ints) -> Inequality:
    rising, size, total = np.sort(counts), len(counts), max(1, int(counts.sum()))
    gini = float(np.arange(1.0 - size, size, 2) @ rising) / (size * total)
    top = int(rising[-max(1, round(size / 10)) :].sum())
    return Inequality(gini, top / total, size - int(np.count_nonzero(counts)))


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
