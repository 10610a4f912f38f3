"""Holdings over time, kept to a size that grows with neither the peers nor the rounds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.scenario.scenario import Ints

_MOST_MOMENTS = 250
_MOST_PEERS = 500  # and up to one more for each group


class Moment(NamedTuple):
    round: int
    means: tuple[float, ...]  # of each whole group
    held: NDArray[np.integer]  # by each peer that is followed


class Holdings:
    """Follows evenly spaced peers of each group, at evenly spaced rounds and at the last."""

    def __init__(self, groups: Mapping[str, slice]) -> None:
        self.groups = dict(groups)
        self.step = math.ceil(max(peers.stop for peers in groups.values()) / _MOST_PEERS)
        self._followed = [
            (peer, name)
            for name, peers in groups.items()
            for peer in range(peers.start, peers.stop, self.step)
        ]
        self._numbers = np.array([peer for peer, _ in self._followed])
        self._stride = 1
        self.moments: list[Moment] = []

    def add(self, number: int, holdings: Ints) -> None:
        """Take in the holdings after the round of this number."""
        if not number % self._stride:
            self.moments.append(self._moment(number, holdings))
        if len(self.moments) > _MOST_MOMENTS:
            self._stride *= 2
            self.moments = [each for each in self.moments if not each.round % self._stride]

    def ending(self, number: int, holdings: Ints) -> Self:
        """A copy whose last moment is this round."""
        ended = copy(self)
        earlier = (each for each in self.moments if each.round < number)
        ended.moments = [*earlier, self._moment(number, holdings)]
        return ended

    def _moment(self, number: int, holdings: Ints) -> Moment:
        means = (int(holdings[it].sum()) / (it.stop - it.start) for it in self.groups.values())
        held = holdings[self._numbers]
        return Moment(number, tuple(means), held.astype(np.min_scalar_type(held.max())))

    def rows(self, names: Sequence[str]) -> Iterator[tuple[int, str, str, int]]:
        """The round, the peer's name, its group and its holding."""
        for moment in self.moments:
            for (peer, group), held in zip(self._followed, moment.held.tolist(), strict=True):
                yield moment.round, names[peer], group, held
