"""A trace among real nodes. Requests that cannot affect each other are made together."""

from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np

from scripnet.lab.live.coordinator import Coordinator
from scripnet.lab.live.rounds import settled
from scripnet.lab.measuring.measure import Outcome
from scripnet.lab.measuring.requests import RequestLog, Timing
from scripnet.lab.scenario.matching import Scenario
from scripnet.lab.traces.reading import Trace
from scripnet.lab.traces.replay import Request, batches
from scripnet.lab.traces.result import Replayed, measure
from scripnet.protocol.errors import ScripnetError

_BARREN_WAVES = 3


def waves(requests: Iterable[Request], peers: int) -> list[list[int]]:
    """The requests' places. Each comes a wave after the last one that shares a peer with it."""
    found: list[list[int]] = []
    free = [0] * peers
    for place, (client, servers) in enumerate(requests):
        wave = max(free[peer] for peer in (client, *servers))
        for peer in (client, *servers):
            free[peer] = wave + 1
        if wave == len(found):
            found.append([])
        found[wave].append(place)
    return found


def play(
    trace: Trace,
    scenario: Scenario,
    coordinator: Coordinator,
    progress: Callable[[int, int], None] | None,
    log: RequestLog | None,
) -> Replayed:
    requests = list(chain.from_iterable(batches(scenario, trace)))
    last_asked, outcomes = np.zeros(len(trace), np.intc), np.zeros(len(trace), np.int8)
    timings: list[Timing] = [(None, None)] * len(trace)
    done = barren = 0
    for wave in waves(requests, scenario.peers):
        if progress:
            progress(done, len(trace))
        waiting, tried = wave, 0
        while waiting:
            servers = np.array([requests[place][1][tried] for place in waiting])
            ended, timed = coordinator.ask_timed(trace.clients[waiting].astype(np.int64), servers)
            last_asked[waiting], outcomes[waiting] = servers, ended
            for place, (began, took) in zip(waiting, timed, strict=True):
                first, so_far = timings[place]
                timings[place] = first or began, took and round(took + (so_far or 0), 6)
            tried += 1
            refused = (place for place in waiting if outcomes[place] == Outcome.REFUSED)
            waiting = [place for place in refused if tried < len(requests[place][1])]
        done += len(wave)
        endings = set(outcomes[wave].tolist())
        if endings & {Outcome.TRADE, Outcome.FAILED}:
            settled(coordinator, scenario.tokens)
        if endings & {Outcome.TRADE, Outcome.REFUSED}:
            barren = 0
        elif Outcome.FAILED in endings and (barren := barren + 1) == _BARREN_WAVES:
            raise ScripnetError(f"by request {done:,} every one was failing: is the broker up?")
    holdings = settled(coordinator, scenario.tokens)  # it also hears of a strategy's mistake
    if progress:
        progress(done, len(trace))
    return measure(scenario, trace, last_asked, outcomes, holdings, log, timings)
