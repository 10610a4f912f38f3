"""Who has served whom how often in rounds on arrays, for the strategies that look at that."""

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.scenario.scenario import Ints, Scenario
from scripnet.lab.scenario.strategies import TIT_FOR_TAT

Flags = NDArray[np.bool_]


class Exchanges:
    """Counts the trades of the peers that play tit-for-tat or a function of the user's.

    Only pairs that have traded take memory. They are kept in sorted runs, each over twice as long
    as the next, so that a wave neither moves all the earlier pairs nor searches many runs.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._peers = scenario.peers
        self._reciprocates, self._watches = np.zeros((2, scenario.peers), np.bool_)
        strategies = scenario.strategies
        self._reciprocates[:] = [strategy == TIT_FOR_TAT for strategy in strategies]
        self._watches[:] = [strategy in scenario.functions for strategy in strategies]
        self._watches |= self._reciprocates
        self._runs: list[tuple[Ints, NDArray[np.int32]]] = []

    def decide(self, clients: Ints, servers: Ints, asked: Flags, willing: Flags) -> None:
        """Put the answers of the peers that play tit-for-tat into `willing`."""
        places = np.flatnonzero(asked & self._reciprocates[servers])
        given, got = self.of(servers[places], clients[places])
        willing[places] = given <= got

    def of(self, servers: Ints, clients: Ints) -> tuple[Ints, Ints]:
        """The services that each server has given to its client, and those it has got from it."""
        wanted = np.concatenate([servers * self._peers + clients, clients * self._peers + servers])
        order = np.argsort(wanted)  # a search in order stays within the processor's cache
        wanted, found = wanted[order], np.zeros(len(wanted), np.int64)
        for pairs, counts in self._runs:
            places = np.searchsorted(pairs, wanted)
            found += counts.take(places, mode="clip") * (pairs.take(places, mode="clip") == wanted)
        found[order] = found.copy()
        return found[: len(servers)], found[len(servers) :]

    def add(self, clients: Ints, servers: Ints, traded: Flags) -> None:
        """Count a wave's trades. No peer is in two of them."""
        kept = traded & (self._watches[clients] | self._watches[servers])
        if not kept.any():
            return
        pairs = np.sort(servers[kept] * self._peers + clients[kept])
        counts = np.ones(len(pairs), np.int32)
        while self._runs and len(self._runs[-1][0]) <= 2 * len(pairs):
            older_pairs, older_counts = self._runs.pop()
            pairs = np.concatenate([older_pairs, pairs])
            order = np.argsort(pairs, kind="stable")
            pairs, counts = pairs[order], np.concatenate([older_counts, counts])[order]
            firsts = np.flatnonzero(np.concatenate([[True], pairs[1:] != pairs[:-1]]))
            pairs, counts = pairs[firsts], np.add.reduceat(counts, firsts, dtype=np.int32)
        self._runs.append((pairs, counts))
