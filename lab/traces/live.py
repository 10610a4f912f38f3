"""A trace among real nodes."""

from collections.abc import Callable
from itertools import chain

import numpy as np

from scripnet.lab.live.coordinator import Coordinator
from scripnet.lab.live.pipeline import Pipeline, settled
from scripnet.lab.measuring.measure import Outcome
from scripnet.lab.measuring.requests import RequestLog, Timing
from scripnet.lab.scenario.matching import Scenario, start_holdings
from scripnet.lab.traces.reading import Trace
from scripnet.lab.traces.replay import batches
from scripnet.lab.traces.result import Replayed, measure
from scripnet.protocol.errors import ScripnetError

_BARREN = 3  # failures, each begun after the last had ended, with no answer between them
_TOLD_EVERY = 16


def play(
    trace: Trace,
    scenario: Scenario,
    coordinator: Coordinator,
    progress: Callable[[int, int], None] | None,
    log: RequestLog | None,
) -> Replayed:
    pipeline = Pipeline(coordinator, start_holdings(scenario))
    last_asked, outcomes = np.zeros(len(trace), np.intc), np.zeros(len(trace), np.int8)
    timings: list[Timing] = []
    barren, failed_at = 0, 0.0
    for done, request in enumerate(pipeline.play(chain.from_iterable(batches(scenario, trace)))):
        if progress and not done % _TOLD_EVERY:
            progress(done, len(trace))
        last_asked[done], outcomes[done] = request.server, request.outcome
        timings.append(request.timing)
        began, took = (part or 0 for part in request.timing)
        if request.outcome in (Outcome.TRADE, Outcome.REFUSED):
            barren = 0
        elif request.outcome == Outcome.FAILED and began >= failed_at:
            barren, failed_at = barren + 1, began + took
        if barren == _BARREN:
            raise ScripnetError(f"by request {done + 1:,} every one was failing: is the broker up?")
    holdings = settled(coordinator, scenario.tokens)  # it also hears of a strategy's mistake
    if progress:
        progress(len(trace), len(trace))
    return measure(scenario, trace, last_asked, outcomes, holdings, log, timings)
