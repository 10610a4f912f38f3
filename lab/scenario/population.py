"""Peers that differ in their ratios and ceilings, and the stakes by which they weigh gains.

In the long run, every allocation of the tokens that respects the ceilings is equally likely. The
same distribution results if each peer draws a holding k, from 0 to its own ceiling, with a chance
proportional to exp(tilt * k), and only draws that add up to the number of tokens are kept. The tilt
is the same for all peers, and is chosen so that the expected sum is that number.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.model import formulas
from scripnet.designer.model.formulas import Floats

Ints = NDArray[np.int64]

# The most terms that `steady_state` puts through Fourier transforms to get an exact answer. A
# larger network is close to the continuum, so its holdings are treated as independent.
_EXACT = 5_000_000


class DrawnPeers:
    """Each peer's ratio and its own best threshold, which is -1 if it never serves."""

    def __init__(self, ratios: Floats, thresholds: Ints, tokens: int, promised: float) -> None:
        self.ratios, self.thresholds, self._tokens = ratios, thresholds, tokens
        self.promised = promised  # the efficiency among very many such peers
        self.ceilings = thresholds + 1
        self.flooded = int(self.ceilings.sum()) <= tokens  # everyone fills up, and trade stops
        # Peers with the same ceiling form a kind. `_shares` has each kind's distribution of
        # holdings.
        self._kinds, self._sizes = np.unique(self.ceilings, return_counts=True)
        kinds = self._kinds.astype(float)
        _, tilt = formulas.bisect(
            lambda tilt: formulas.supply_at(tilt, kinds) @ self._sizes > tokens, -40, 40
        )
        logs = [tilt * np.arange(ceiling + 1) for ceiling in self._kinds]
        weights = [np.exp(each - each.max()) for each in logs]
        self._shares = [each / each.sum() for each in weights]

    def able_and_willing(self) -> Floats:
        """About the share of peers that can pay, and the share that serves."""
        ends = np.array([shares[[0, -1]] for shares in self._shares])
        return np.asarray(1 - self._sizes @ ends / self._sizes.sum())

    def steady_state(self) -> Floats:
        """The long-run share of peers that hold 0, 1, 2, ... tokens."""
        if self.flooded:
            return np.bincount(self._overfilled()) / len(self.ceilings)
        laws, period = self._shares, int(self.ceilings.sum()) + 1
        if period * len(laws) <= _EXACT:
            spectra = np.array([np.fft.rfft(shares, period) for shares in laws])
            spectra[spectra == 0] = 1e-30  # so that one peer can be divided out again
            everyone = np.prod(spectra ** self._sizes[:, None], axis=0)
            laws = []
            for shares, own in zip(self._shares, spectra, strict=True):
                others = np.fft.irfft(everyone / own, period)[self._tokens :: -1][: len(shares)]
                weights = shares[: len(others)] * np.maximum(others, 0)
                laws.append(weights / weights.sum())
        mixed = np.zeros(self._kinds[-1] + 1)
        for size, law in zip(self._sizes, laws, strict=True):
            mixed[: len(law)] += size * law
        return mixed / len(self.ceilings)

    def start(self, start: str, random: np.random.Generator) -> Ints:
        """The starting holdings.

        Nobody is above its ceiling, unless the tokens do not fit otherwise.
        """
        if self.flooded:
            return self._overfilled()
        if start == "steady":
            return self._draw(random)
        holdings = np.zeros_like(self.ceilings)
        if start == "even":
            level = 0
            while np.minimum(self.ceilings, level + 1).sum() <= self._tokens:
                level += 1
            holdings = np.minimum(self.ceilings, level)
        room = self.ceilings - holdings
        order = random.permutation(len(room))
        room = np.minimum(room[order], 1) if start == "even" else room[order]
        holdings[order] += np.clip(self._tokens - holdings.sum() - (room.cumsum() - room), 0, room)
        return holdings

    def _overfilled(self) -> Ints:
        peers = len(self.ceilings)
        each, over = divmod(self._tokens - int(self.ceilings.sum()), peers)
        return self.ceilings + each + (np.arange(peers) < over)

    def _draw(self, random: np.random.Generator) -> Ints:
        """Draw from the steady state, as `finite.draw_holdings` does.

        A peer with the highest ceiling takes the remaining tokens.
        """
        sizes, last = [*self._sizes[:-1], self._sizes[-1] - 1], self._shares[-1]
        while True:
            counts = list(map(random.multinomial, sizes, self._shares))
            rest = self._tokens - sum(int(each @ np.arange(len(each))) for each in counts)
            if 0 <= rest < len(last) and random.random() * last.max() < last[rest]:
                break
        counts[-1][rest] += 1
        drawn = [random.permutation(np.repeat(np.arange(len(each)), each)) for each in counts]
        holdings = np.empty_like(self.ceilings)
        holdings[np.argsort(self.ceilings, kind="stable")] = np.concatenate(drawn)
        return holdings


@dataclass(frozen=True)
class Stakes:
    ratio: float
    half_life: float
    """The delay that halves a gain: in seconds, or in the unit of a trace's times."""
