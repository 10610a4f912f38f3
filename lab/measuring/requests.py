"""One row a request, for those who ask: a large simulation has too many to keep unasked."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measuring.measure import Absence, Outcome
from scripnet.lab.scenario.matching import Ints

Timing = tuple[float | None, float | None]
"""When a request began, in Unix time, and the seconds that it took. A hoarder's has neither."""


class RequestLog:
    def __init__(self) -> None:
        self.columns: tuple[str, ...] = ("round", "client", "server", "outcome")
        self._rounds: list[tuple[NDArray[np.int32], Sequence[Timing]]] = []

    def add(
        self,
        clients: Ints,
        servers: Ints,
        outcomes: NDArray[np.int8],
        timings: Sequence[Timing] = (),
    ) -> None:
        """Record the next round. Only real nodes have timings."""
        if timings and not self._rounds:
            self.columns += ("time", "latency")
        self._rounds.append((np.array([clients, servers, outcomes], np.int32), timings))

    def rows(self, names: Sequence[str]) -> Iterator[tuple[object, ...]]:
        endings = [outcome.name.lower() for outcome in (*Outcome, *Absence)]
        for number, (matches, timings) in enumerate(self._rounds, 1):
            for place, (client, server, outcome) in enumerate(matches.T.tolist()):
                timing = timings[place] if timings else ()
                yield number, names[client], names[server], endings[outcome], *timing
