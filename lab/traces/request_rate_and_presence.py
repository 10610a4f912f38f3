"""What a trace's times say: the community's rate of requests, and when each peer is there."""

from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.checking_protocol_keywords import warn
from scripnet.lab.scenario.parsing_ratio_and_half_life import has_unit
from scripnet.lab.traces.numbering_peers import ANYONE
from scripnet.lab.traces.reading import Trace
from scripnet.protocol.errors import BadInput

_UNIX_TIMES = 1e8, 1e10  # in seconds, from 1973 to 2286


def require_times(trace: Trace, half_life: object) -> None:
    """Require the trace to have usable times. `half_life` is as the user gave it."""
    if fault := trace.untimed or (None if rate(trace) else "no time passes for any of its peers"):
        raise BadInput(
            f"cannot use --half-life with {trace.file}: {fault}. Peers that look after themselves "
            "weigh how long a token waits to be spent, so each request needs its time"
        )
    assert trace.times is not None
    looks_like_seconds = trace.dated or _UNIX_TIMES[0] < trace.times[-1] < _UNIX_TIMES[1]
    if has_unit(half_life) and not looks_like_seconds:
        warn(
            f"the times of {trace.file} are taken for seconds. If they are in another unit, "
            "give --half-life as a bare number in that unit."
        )


def spans(trace: Trace) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times of the first and the last row that name each peer. Both are 0 if none does."""
    assert trace.times is not None
    first, last = np.full(len(trace.names), np.inf), np.full(len(trace.names), -np.inf)
    named = trace.servers != ANYONE
    for peers, times in ((trace.clients, trace.times), (trace.servers[named], trace.times[named])):
        np.minimum.at(first, peers, times)
        np.maximum.at(last, peers, times)
    absent = first > last
    first[absent] = last[absent] = 0
    return first, last


def rate(trace: Trace) -> float:
    """The mean number of requests that a peer makes in a unit of time while it is present.

    A peer is present from the first row that names it to the last. The result is 0 if no time
    passes for any peer.
    """
    first, last = spans(trace)
    presence = float((last - first).sum())
    return len(trace) / presence if presence else 0.0


class Ages:
    """Each peer's age runs from the first request that names it, or for which it is drawn."""

    def __init__(self, trace: Trace) -> None:
        self._times: Iterator[float] = (
            repeat(0.0) if trace.times is None else iter(trace.times.data)
        )
        self._arrivals: dict[int, float] = {}
        self._now = 0.0

    def next_row(self, client: int, servers: Iterable[int]) -> None:
        self._now, arrivals = next(self._times), self._arrivals
        if client not in arrivals:
            arrivals[client] = self._now
        for server in servers:
            if server not in arrivals:
                arrivals[server] = self._now

    def of(self, peer: int) -> float:
        """The peer's age at the time of the latest row."""
        return self._now - self._arrivals[peer]
