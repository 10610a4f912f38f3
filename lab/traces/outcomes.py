"""Measures a replayed trace, and says why it departs from the model."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measures.counts import Measurement, RequestLog
from scripnet.lab.measures.diagnosis import Departure, Inequality, diagnose
from scripnet.lab.measures.payoffs import count
from scripnet.lab.measures.recorder import Recorder
from scripnet.lab.scenario.scenario import Ints, Scenario, start_holdings
from scripnet.lab.traces.names import Peers
from scripnet.lab.traces.reader import Trace
from scripnet.node.stats import RequestRecord

_PARTS = 100


def inequality(counts: Ints) -> Inequality:
    rising, size, total = np.sort(counts), len(counts), max(1, int(counts.sum()))
    gini = float(np.arange(1.0 - size, size, 2) @ rising) / (size * total)
    top = int(rising[-max(1, round(size / 10)) :].sum())
    return Inequality(gini, top / total, size - int(np.count_nonzero(counts)))


def part_ends(scenario: Scenario, requests: int) -> list[int]:
    """How many requests there have been before the first part of a replay, and after each."""
    if scenario.draws_demand:
        return scenario.round_ends()
    parts = min(_PARTS, requests)
    return [requests * part // parts for part in range(parts + 1)]


def measure(
    scenario: Scenario,
    trace: Trace,
    servers: Peers,
    outcomes: NDArray[np.int8],
    holdings: Ints,
    log: RequestLog | None,
    records: Sequence[RequestRecord | None] = (),
    ends: Sequence[int] = (),
) -> Measurement:
    """Measure a replay. `servers` has the last server that each request asked.

    `holdings` has each peer's tokens at the end of the replay. `ends` divide the requests into
    parts, if not as `part_ends` does. Drawn demand is a random sample, and is measured as rounds.
    """
    recorder = Recorder(scenario, log, "rounds" if scenario.draws_demand else "trace")
    for first, end in pairwise(ends or part_ends(scenario, len(trace))):
        # A request that failed may still have paid, which only the wallets know at the end.
        known, rows = holdings if end == len(trace) else None, slice(first, end)
        recorder.add(trace.clients[rows], servers[rows], outcomes[rows], known, records[rows])
    if scenario.draws_demand:
        return recorder.result()
    # A server that was drawn for a request to anyone does not count as being asked.
    asked, named = count(trace.clients, scenario.peers), count(trace.servers, scenario.peers)
    anyone, start = len(trace) - int(named.sum()), start_holdings(scenario)
    facts = trace.file, trace.skipped, trace.bad_rows, trace.span, anyone
    return replace(
        recorder.result(),
        diagnosis=diagnose(trace.names, asked, named, recorder.dry, recorder.full, start, anyone),
        trace=Departure(*facts, inequality(asked), inequality(named)),
    )
