"""Simulated peers that best-respond to what they have seen. See docs/internals/methods.md."""

import math

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.model import closed_forms
from scripnet.lab.scenario.holdings_and_matching import Ints, Scenario

Flags = NDArray[np.bool_]

_TRUST = 10  # how many of its own observations the designer's forecast is worth to a peer
_BITS = 24  # thresholds are searched up to 2 to this power


class Learners:
    """The best-responding peers.

    Each counts how often a client could pay it, and how often it was served.
    """

    def __init__(self, scenario: Scenario, peers: slice) -> None:
        assert scenario.environment
        self._first, self._size = peers.start, peers.stop - peers.start
        self._log_ratios = np.full(self._size, math.log(scenario.environment.ratio))
        if scenario.population:
            self._log_ratios = np.log(scenario.population.ratios[peers])
        self._delta = closed_forms.impatience(scenario.environment.beta, scenario.rate)
        able, willing = scenario.chances()
        self._waited, self._asked = np.full((2, self._size), float(_TRUST))
        self._wanted = np.full(self._size, _TRUST * able)
        self._served = np.full(self._size, _TRUST * willing)

    def decide(self, servers: Ints, holdings: Ints, willing: Flags) -> None:
        """Put the learners' own answers into `willing`. All three arrays are by match."""
        places, who = self._among(servers)
        willing[places] = self._serves(who, holdings[places])

    def hear(self, servers: Ints) -> None:
        """Count a request for each of these servers, from a client that another had refused."""
        self._wanted[self._among(servers)[1]] += 1

    def observe(self, clients: Ints, servers: Ints, asked: Flags, traded: Flags) -> None:
        """Update the learners' counts after a wave, in which `servers` were the first choices."""
        places, who = self._among(servers)
        self._waited[who] += 1
        self._wanted[who] += asked[places]
        places, who = self._among(clients)
        self._asked[who] += asked[places]
        self._served[who] += traded[places]

    def thresholds(self) -> Ints:
        """The highest holding at which each would now serve; -1 if at none."""
        who, ceilings = np.arange(self._size), np.zeros(self._size, np.int64)
        for bit in reversed(range(_BITS)):
            ceilings += self._serves(who, ceilings + (1 << bit) - 1) * (1 << bit)
        return ceilings - 1

    def _serves(self, who: Ints, holdings: Ints) -> Flags:
        """Whether each of these peers would serve at its holding, by the paper's condition (7).

        The peer's own estimates stand in for 1 − μ, the share of peers that can pay, and for 1 − ν,
        the share that serves.
        """
        able, willing = self._wanted[who] / self._waited[who], self._served[who] / self._asked[who]
        least, _ = closed_forms.log_ratio_bounds(
            able, willing, (holdings + 1).astype(float), self._delta
        )
        return least < self._log_ratios[who]

    def _among(self, peers: Ints) -> tuple[Ints, Ints]:
        places = np.flatnonzero((peers >= self._first) & (peers < self._first + self._size))
        return places, peers[places] - self._first
