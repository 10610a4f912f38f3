"""Peers that differ in their ratios, rates and ceilings, and the stakes by which they weigh gains.

In the long run, holdings are as if each peer drew a holding k, from 0 to its own ceiling, with a
chance proportional to exp(tilt * k), and only draws that add up to the number of tokens were kept.
With equal demand the tilt is the same for all peers, and otherwise each leans from it by its rates.
It is chosen so that the expected sum is that number.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import Environment
from scripnet.designer.model.finite import Rates, own_tilts
from scripnet.designer.model.formulas import Floats

Ints = NDArray[np.int64]

# The most terms that `steady_state` puts through Fourier transforms to get an exact answer. A
# larger network is close to the continuum, so its holdings are treated as independent.
_EXACT = 5_000_000
_MOST_DRAWN = 10_000_000  # holdings, in all the attempts at an exact start for peers with rates


class DrawnPeers:
    """Each peer's ratio, any rates of its own, and its best threshold: -1 if it never serves."""

    def __init__(
        self,
        ratios: Floats,
        thresholds: Ints,
        tokens: int,
        promised: float | None,
        rates: Rates | None = None,
    ) -> None:
        self.ratios, self.thresholds, self._tokens, self.rates = ratios, thresholds, tokens, rates
        self.promised = promised  # the efficiency among very many such peers, if the model gives it
        self.ceilings = thresholds + 1
        self.flooded = int(self.ceilings.sum()) <= tokens  # everyone fills up, and trade stops
        # Peers with the same ceiling and tilt form a kind. With rates, each is a kind of its own.
        if rates:
            self._kinds, self._sizes = self.ceilings, np.ones_like(self.ceilings)
            self._tilts = rates.leans
            if not self.flooded:
                self._tilts = own_tilts(self.ceilings.astype(float), tokens, rates)
        else:
            self._kinds, self._sizes = np.unique(self.ceilings, return_counts=True)
            kinds = self._kinds.astype(float)
            _, tilt = formulas.bisect(
                lambda tilt: formulas.supply_at(tilt, kinds) @ self._sizes > tokens, -40, 40
            )
            self._tilts = np.full(len(kinds), tilt)

    def among(self, peers: Ints, tokens: int) -> "DrawnPeers":
        """Only these peers, with so many tokens between them."""
        rates = self.rates and Rates(*(rate[peers] for rate in self.rates))
        return DrawnPeers(self.ratios[peers], self.thresholds[peers], tokens, None, rates)

    @cached_property
    def _shares(self) -> list[Floats]:
        """Each kind's distribution of holdings."""
        kinds = zip(self._tilts, self._kinds, strict=True)
        logs = [tilt * np.arange(ceiling + 1) for tilt, ceiling in kinds]
        weights = [np.exp(each - each.max()) for each in logs]
        return [each / each.sum() for each in weights]

    def able_and_willing(self) -> Floats:
        """About the share of requests whose client can pay, and the share whose server serves."""
        if self.rates:
            ends = formulas.able_and_willing(self._tilts, self._kinds.astype(float))
            return np.array([np.average(ends[side], weights=self.rates[side]) for side in (0, 1)])
        empty_and_full = np.array([shares[[0, -1]] for shares in self._shares])
        return np.asarray(1 - self._sizes @ empty_and_full / self._sizes.sum())

    def steady_state(self) -> Floats:
        """The long-run share of peers that hold 0, 1, 2, ... tokens."""
        if self.flooded:
            return np.bincount(self._overfilled()) / len(self.ceilings)
        period = int(self.ceilings.sum()) + 1
        if self.rates and period * len(self._kinds) > _EXACT:
            return self._independent_holdings()
        laws = self._shares
        if period * len(laws) <= _EXACT:
            spectra = np.array([np.fft.rfft(shares, period) for shares in laws])
            spectra[spectra == 0] = 1e-30  # so that one peer can be divided out again
            everyone = np.prod(spectra ** self._sizes[:, None], axis=0)
            laws = []
            for shares, own in zip(self._shares, spectra, strict=True):
                others = np.fft.irfft(everyone / own, period)[self._tokens :: -1][: len(shares)]
                weights = shares[: len(others)] * np.maximum(others, 0)
                laws.append(weights / weights.sum())
        mixed = np.zeros(self._kinds.max() + 1)
        for size, law in zip(self._sizes, laws, strict=True):
            mixed[: len(law)] += size * law
        return mixed / len(self.ceilings)

    def _independent_holdings(self) -> Floats:
        """The mean of `_shares`, a holding at a time, since there may be a million kinds."""
        tilts, ceilings, steep = self._tilts, self.ceilings, -np.abs(self._tilts)
        logs = np.log(np.expm1(steep) / np.expm1((ceilings + 1) * steep))
        logs -= np.maximum(tilts, 0) * ceilings
        mixed: list[float] = []
        while len(logs):
            mixed.append(float(np.exp(logs).sum()))
            more = (ceilings >= len(mixed)) & ((tilts > 0) | (logs > -40))
            logs, tilts, ceilings = (logs + tilts)[more], tilts[more], ceilings[more]
        return np.asarray(np.divide(mixed, len(self.ceilings)))

    def start(self, start: str, random: np.random.Generator) -> Ints:
        """The starting holdings.

        Nobody is above its ceiling, unless the tokens do not fit otherwise.
        """
        if self.flooded:
            return self._overfilled()
        if start == "steady":
            return self._draw_each(random) if self.rates else self._draw(random)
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

    def _draw_each(self, random: np.random.Generator) -> Ints:
        """Draw all holdings until they add up, which is an exact draw from the steady state.

        In a large network that takes too long. There the last draw is put right by one token each
        at random peers, who are a vanishing share of all.
        """
        ceilings, steep = self.ceilings, -np.abs(self._tilts)
        mass = np.expm1((ceilings + 1) * steep)
        for _ in range(max(1, _MOST_DRAWN // max(len(ceilings), 1000))):
            steps = np.minimum(np.log1p(random.random(len(mass)) * mass) // steep, ceilings)
            holdings = np.where(self._tilts < 0, steps, ceilings - steps).astype(np.int64)
            if holdings.sum() == self._tokens:
                break
        while lacking := self._tokens - int(holdings.sum()):
            able = np.flatnonzero(holdings < ceilings if lacking > 0 else holdings)
            holdings[random.permutation(able)[: abs(lacking)]] += np.sign(lacking)
        return np.asarray(holdings)


@dataclass(frozen=True)
class Stakes:
    ratio: float
    half_life: float
    """The delay that halves a gain: in seconds, in rounds, or in the unit of a trace's times."""

    @classmethod
    def of(cls, place: Environment) -> "Stakes":
        """The model's, in rounds: it discounts at a rate of (1 − beta) / beta."""
        return cls(place.ratio, math.log(2) * place.beta / (1 - place.beta))
