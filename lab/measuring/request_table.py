"""A table with a row for each request. It is kept only on demand, since it can be very large."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measuring.counts_beside_prediction import Absence, MatchOutcome
from scripnet.lab.scenario.holdings_and_matching import Ints
from scripnet.node.messaging.request_records_and_counts import RequestRecord

NOBODY = -1  # the server of a request that asked none
_TIMED = ("time", "latency", "token_wait", "bytes")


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
