"""Unequal demand, drawn as a trace: peer i asks another peer j at a rate of aᵢ·sⱼ."""

import numpy as np

from scripnet.designer.issuance import peer_names
from scripnet.designer.model.formulas import Floats
from scripnet.lab.scenario.scenario import Ints, Scenario
from scripnet.lab.traces.reader import Trace

_STREAM = 101  # of the seed; `replay.py` has the one before it
_BATCH = 1 << 18


def generate(scenario: Scenario) -> Trace:
    """The requests of the scenario's rounds, each with its first server. Times are in rounds."""
    assert scenario.population and scenario.population.rates
    asking, asked = scenario.population.rates
    random, size = np.random.default_rng([_STREAM, scenario.seed]), scenario.requests
    # Nobody asks itself, so a client's weight leaves out its own part of the servers' weights.
    by_client, by_server = Lottery(asking * (asked.sum() - asked)), Lottery(asked)
    clients, servers = np.empty((2, size), np.intc)
    for first in range(0, size, _BATCH):
        chances = random.random((min(_BATCH, size - first), 2))
        drawn = by_client.draw(chances[:, 0], np.empty((len(chances), 0), np.int64))
        clients[first : first + _BATCH] = drawn
        servers[first : first + _BATCH] = by_server.draw(chances[:, 1], drawn[:, None])
    times = np.arange(size, dtype=float)
    times /= scenario.rho * scenario.peers
    names = scenario.names or tuple(peer_names(scenario.peers))
    return Trace("generated", names, clients, servers, 0, times=times, untimed=None)


class Lottery:
    """Draws peers in proportion to their weights."""

    def __init__(self, weights: Floats) -> None:
        # Whole tickets add up exactly, so rounding can never draw a peer that is left out.
        self._tickets = np.ceil(weights / weights.sum() * 2**50).astype(np.int64)
        self._ends = self._tickets.cumsum()

    def draw(self, chances: Floats, without: Ints) -> Ints:
        """A peer for each number from 0 up to 1, that is not in the same row of `without`."""
        tickets, ends = self._tickets, self._ends
        drawn = (chances * (ends[-1] - tickets[without].sum(axis=1))).astype(np.int64)
        for peers in np.sort(without).T:
            drawn += np.where(drawn >= ends[peers] - tickets[peers], tickets[peers], 0)
        return np.asarray(np.searchsorted(ends, drawn, "right"))
