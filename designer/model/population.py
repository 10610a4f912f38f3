"""Peers whose ratios differ, each keeping the threshold that is its own best reply.

The log of the ratio is normal across peers, and the spread is its standard deviation. All peers
meet the same partners, so their holdings have one tilt, cut off at each peer's own ceiling. See
docs/internals/economics.md.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import (
    MAX_THRESHOLD,
    Environment,
    require_spread,
    require_supply,
    require_tries,
)
from scripnet.designer.model.equilibria import STEEPEST
from scripnet.designer.model.finite import finite_efficiency_unequal
from scripnet.designer.model.formulas import Floats, Real

__all__ = ["Population", "SettledReplies", "finite_efficiency_unequal", "outcome"]

# Peers are grouped by these ceilings: every one up to 512, and then steps of 0.2%.
_LADDER = np.append(np.arange(512.0), np.geomspace(512, MAX_THRESHOLD + 1, 2640).round())
_TAIL = 7.5  # standard deviations, past which no share of peers counts
_MOST_REPLIES = 5000  # only a supply within rounding error of a collapse needs more
_erfc = np.frompyfunc(math.erfc, 1, 1)  # importing scipy's would take longer than a design


class Replies(NamedTuple):
    ceilings: Floats
    shares: Floats
    """The share of peers with each ceiling, along the last axis. A ceiling of 0 never serves."""


@dataclass(frozen=True)
class Population:
    log_ratio: float
    """The log of the median peer's ratio."""
    delta: float
    spread: float
    tries: int

    def needs(self, tilt: Real, willing: Real, ceilings: Floats) -> Floats:
        """The log of the least ratio at which it pays to serve up to each ceiling."""
        # A peer serves at holdings 0..C − 1 and can pay at 1..C, where C is its ceiling. Each
        # holding is exp(tilt) times as common as the one below, so the two shares differ by that.
        able = willing * np.exp(tilt)
        return formulas.log_ratio_bounds(able, willing, ceilings, self.delta, self.tries)[0]

    def reach(self, tilt: Real, willing: Real, log_ratio: float) -> Floats:
        """A ceiling that no peer with this ratio or less serves up to."""
        delta = self.delta * willing / formulas.answered(willing, self.tries)
        log_a, log_b = formulas.roots(willing * np.exp(tilt), willing, delta)
        # The least ratio at which a peer serves up to a ceiling is above
        # (1 − b) / (1 − ab) · a^−ceiling, with a and b as in `formulas.Roots`.
        room = log_ratio - np.log(np.expm1(log_b) / np.expm1(log_a + log_b))
        return np.asarray(np.clip(room / -log_a + 1, 1, MAX_THRESHOLD + 1))

    def replies(self, tilt: Real, willing: Real) -> Replies:
        """The best replies to one steady state, or to a column of them."""
        reach = self.reach(tilt, willing, self.log_ratio + _TAIL * self.spread)
        # Where tokens are scarce nobody comes to hold very many, so higher ceilings are all alike.
        top = np.minimum(reach, STEEPEST / np.maximum(np.negative(tilt), 1e-9)).max()
        ceilings = _LADDER[: int(np.searchsorted(_LADDER, top)) + 2]
        z = (self.needs(tilt, willing, ceilings[1:]) - self.log_ratio) / max(self.spread, 1e-15)
        at_least, near = (z < 0).astype(float), np.abs(z) < _TAIL
        at_least[near] = _erfc(z[near] / math.sqrt(2)) / 2
        shares = np.concatenate([np.ones_like(at_least[..., :1]), at_least], axis=-1)
        shares[..., :-1] -= at_least
        return Replies(ceilings, shares)

    def settle(self, supply: float, start: "SettledReplies | None" = None) -> "SettledReplies":
        """Repeat best replies, from everyone serving always or from a `start` that serves more.

        Thresholds only fall on the way, so this ends at the greatest equilibrium, as in Kash,
        Friedman and Halpern's scrip systems.
        """
        tilt, willing = (start.tilt, start.willing) if start else (-math.log1p(1 / supply), 1.0)
        steps: list[float] = []
        for _ in range(_MOST_REPLIES):
            ceilings, shares = replies = self.replies(tilt, willing)
            if shares @ ceilings <= supply * (1 + 1e-9):  # every peer is full, so trade stops
                return SettledReplies(self, supply, STEEPEST, 0.0, Replies(np.zeros(1), np.ones(1)))
            before = tilt, willing
            tilt = formulas.mixed_tilt_at(supply, ceilings, shares, tilt)
            willing = min(float(shares @ formulas.able_and_willing(tilt, ceilings)[1]), 1.0)
            steps.append(abs(tilt - before[0]) + abs(willing - before[1]))
            if steps[-1] < 1e-10:
                break
            if ahead := _safe_leap(steps, willing):
                tilt += ahead * (tilt - before[0])
                willing = min(willing + ahead * (willing - before[1]), 1.0)
                steps.clear()
        return SettledReplies(self, supply, tilt, willing, replies)


def _safe_leap(steps: list[float], willing: float) -> float:
    """How many more steps like the last one to take at once, to speed up `settle`.

    Near the supply at which trade collapses, each round of best replies moves very little.

    Steps that shrink by a steady share add up to a known distance (Aitken). This goes half of it,
    so as not to pass the equilibrium.
    """
    if len(steps) < 3:
        return 0.0
    earlier, change = 1 - steps[-2] / steps[-3], 1 - steps[-1] / steps[-2]
    if abs(change) > 0.2 or abs(change - earlier) > 0.2 * abs(change) + 1e-3:
        return 0.0
    return min(0.5 / max(abs(change), 1e-3), 0.02 * willing * (1 - willing) / steps[-1])


@dataclass(frozen=True, eq=False)
class SettledReplies:
    """Where best replies settle. If trade stops, nobody is willing and every threshold is −1."""

    population: Population
    supply: float
    tilt: float
    willing: float
    replies: Replies = field(repr=False)

    @property
    def able(self) -> float:
        return self.willing * math.exp(self.tilt) if self.willing else min(self.supply, 1.0)

    @property
    def efficiency(self) -> float:
        return self.able * float(formulas.answered(self.willing, self.population.tries))

    @property
    def threshold(self) -> int:
        """The median peer's best threshold."""
        return int(self.thresholds([math.exp(self.population.log_ratio)])[0])

    def thresholds(self, ratios: ArrayLike) -> NDArray[np.int64]:
        """The best threshold for a peer with each ratio; −1 is never to serve."""
        logs = np.log(np.asarray(ratios, float))
        if not self.willing:
            return np.full(logs.shape, -1, np.int64)
        reach = self.population.reach(self.tilt, self.willing, logs.max(initial=0))
        needs = self.population.needs(self.tilt, self.willing, np.arange(1.0, int(reach) + 1))
        return np.asarray(np.searchsorted(needs, logs) - 1, np.int64)

    @cached_property
    def holdings(self) -> Floats:
        """The shares of peers that hold 0, 1, ... tokens. With no trade, tokens stay even."""
        if not self.willing:
            away = np.abs(np.arange(math.ceil(self.supply) + 1) - self.supply)
            return np.asarray(np.maximum(1 - away, 0))
        ceilings, shares = (part[self.replies.shares > 0] for part in self.replies)
        logs = self.tilt * np.arange(ceilings[-1] + 1)
        at, weights = ceilings.astype(int), np.full(len(logs), -np.inf)
        weights[at] = np.log(shares) - np.logaddexp.accumulate(logs)[at]
        return np.asarray(np.exp(logs + np.logaddexp.accumulate(weights[::-1])[::-1]))


def outcome(
    environment: Environment, supply: float, spread: float, tries: int = 1
) -> SettledReplies:
    """Where best replies settle with this supply. The environment's ratio is the median peer's."""
    require_supply(supply)
    require_spread(spread)
    require_tries(tries)
    population = Population(math.log(environment.ratio), environment.impatience, spread, tries)
    return population.settle(max(supply, 1e-100))
