"""The equilibria of a supply, at one ratio and beta or over ranges, and where trade collapses."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import (
    MAX_THRESHOLD,
    Environment,
    Ranges,
    require_supply,
    require_tries,
)
from scripnet.designer.model.formulas import Floats, Real
from scripnet.protocol.errors import ScripnetError

# The best protocol lies on the edge of the set of equilibria. A goal's range of log ratios is
# widened by this much, so that rounding error cannot put the protocol found outside that set.
_SLACK = 1e-10
STEEPEST = 30.0
"""No search looks at a tilt further than this from 0."""


@dataclass(frozen=True)
class Corner:
    """One ratio and one impatience, for clients that ask up to `tries` servers.

    Ranges of ratio and beta form a rectangle. Its low corner has the lowest ratio and the lowest
    beta, and its high corner the highest of both.
    """

    log_ratio: float
    delta: float
    tries: int = 1

    def bounds(self, tilt: Real, ceiling: Real) -> tuple[formulas.Floats, formulas.Floats]:
        able, willing = formulas.able_and_willing(tilt, ceiling)
        return formulas.log_ratio_bounds(able, willing, ceiling, self.delta, self.tries)

    def is_beyond_reach(self, ceiling: int, able: float) -> bool:
        """Whether nobody serves up to this ceiling, or a higher one, if at least `able` can pay."""
        least, _ = formulas.log_ratio_bounds(max(able, 1e-100), 1.0, ceiling, self.delta)
        return bool(least > self.log_ratio)

    def reach(self, supply: float) -> int:
        """A ceiling that is above every equilibrium with this supply or more.

        If there is none within the limit on thresholds, the result is one past that limit.
        """
        # The share that can pay with no ceiling; a ceiling only raises it.
        able = supply / (1 + supply)
        every = range(1, MAX_THRESHOLD + 2)
        return 1 + bisect_left(every, True, key=lambda c: self.is_beyond_reach(c, able))


@dataclass(frozen=True)
class Goal:
    """A protocol must be an equilibrium everywhere between two corners.

    Peers are likeliest to refuse too soon at `low`, and to serve too long at `high` (Theorem 6).
    """

    low: Corner
    high: Corner

    @classmethod
    def around(cls, ranges: Ranges, margin: float, tries: int = 1) -> "Goal":
        low, high = ranges.low, ranges.high
        return cls(
            Corner(math.log(low.ratio) + math.log1p(-margin) - _SLACK, low.impatience, tries),
            Corner(math.log(high.ratio) + math.log1p(margin) + _SLACK, high.impatience, tries),
        )

    @property
    def tries(self) -> int:
        return self.low.tries

    def tests(self, tilt: Real, ceiling: Real) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Whether peers serve at the threshold, and whether they stop above it."""
        able, willing = formulas.able_and_willing(tilt, ceiling)
        least, most = formulas.log_ratio_bounds(able, willing, ceiling, self.low.delta, self.tries)
        if self.high.delta != self.low.delta:
            _, most = formulas.log_ratio_bounds(able, willing, ceiling, self.high.delta, self.tries)
        return least <= self.low.log_ratio, most >= self.high.log_ratio


class BeyondLimit(ScripnetError):
    """Some equilibrium may have a threshold too high to look at."""


@dataclass(frozen=True)
class Equilibrium:
    """A steady state with trade, in which no peer gains by another threshold."""

    threshold: int
    """−1, in a mixed equilibrium only, is never to serve."""
    share_above: float
    """The share of peers whose threshold is one higher: 0 in a pure equilibrium (Theorem 4)."""
    efficiency: float


def equilibria(
    environment: Environment, supply: float, mixed: bool = True, *, tries: int = 1
) -> list[Equilibrium]:
    """Every equilibrium with trade, from the lowest threshold up. The last is always pure.

    That nobody serves is an equilibrium too, everywhere, and is not listed.
    """
    require_supply(supply)
    require_tries(tries)
    corner = Corner(math.log(environment.ratio), environment.impatience, tries)
    reach = corner.reach(supply)
    if reach > MAX_THRESHOLD + 1:
        raise BeyondLimit(
            f"with a supply of {supply:g}, peers this patient may serve beyond the limit of "
            f"{MAX_THRESHOLD:,} tokens, so the equilibria cannot all be listed"
        )
    ceilings = np.arange(math.floor(supply) + 1, reach + 1, dtype=float)
    tilts = formulas.tilt_at(supply, ceilings)
    least, most = corner.bounds(tilts, ceilings)
    pure = (least <= corner.log_ratio) & (corner.log_ratio <= most)
    found = [
        Equilibrium(int(ceiling) - 1, 0.0, float(formulas.efficiency_at(tilt, ceiling, tries)))
        for tilt, ceiling in zip(tilts[pure], ceilings[pure], strict=True)
    ]
    # In a mixed equilibrium some peers keep a ceiling C and the rest keep C − 1. There is one if a
    # peer would serve up to C when all others do, but would stop at C − 1 when all others stop
    # there. For the first C in `ceilings`, C − 1 is no more than the supply. If all stopped there,
    # all would be at their ceiling and a token would buy nothing. So at no ratio would a peer go
    # higher, which is what the infinity stands for.
    mixes = (least < corner.log_ratio) & (corner.log_ratio < np.append(np.inf, most)[:-1])
    if mixed and mixes.any():
        steepest = np.append(STEEPEST, tilts)[:-1]
        found += _mixed(corner, supply, ceilings[mixes], tilts[mixes], steepest[mixes])
    return sorted(found, key=lambda each: (each.threshold, each.share_above))


def collapse_ratio(environment: Environment, supply: float, *, tries: int = 1) -> float:
    """Below this ratio no threshold is worth serving up to, at this beta and rho: trade stops."""
    require_supply(supply)
    require_tries(tries)
    best = Corner(math.inf, environment.impatience, tries)
    start, last = math.floor(supply) + 1, MAX_THRESHOLD + 1
    while start <= last and not best.is_beyond_reach(start, supply / (1 + supply)):
        ceilings = np.arange(start, min(2 * start + 128, last + 1), dtype=float)
        least, _ = best.bounds(formulas.tilt_at(supply, ceilings), ceilings)
        best = Corner(min(best.log_ratio, float(least.min())), best.delta, tries)
        start += len(ceilings)
    with np.errstate(over="ignore"):
        return float(np.exp(best.log_ratio))


def _mixed(
    corner: Corner, supply: float, ceilings: Floats, flattest: Floats, steepest: Floats
) -> list[Equilibrium]:
    """For each ceiling, the mix with the one below at which peers are indifferent between them.

    Both groups meet the same partners, so their holdings have one tilt, and the supply fixes the
    groups' sizes. A token is worth more as the group with the higher ceiling grows, so there is
    only one such mix. That is checked numerically, not proved.
    """

    def population(tilt: Floats) -> tuple[Floats, Floats, Floats]:
        lower, upper = (
            formulas.supply_at(tilt, ceilings - 1),
            formulas.supply_at(tilt, ceilings),
        )
        share = np.clip((supply - lower) / np.maximum(upper - lower, 1e-300), 1e-16, 1 - 1e-16)
        below = np.array(formulas.able_and_willing(tilt, ceilings - 1))
        above = np.array(formulas.able_and_willing(tilt, ceilings))
        able, willing = below + share * (above - below)
        return share, able, willing

    def refuses(tilt: Floats) -> formulas.Bools:
        _, able, willing = population(tilt)
        least, _ = formulas.log_ratio_bounds(able, willing, ceilings, corner.delta, corner.tries)
        return least > corner.log_ratio

    # At very high ratios almost nobody is willing in the mix of the lowest two ceilings, so its
    # tilt may lie beyond STEEPEST.
    steepest = np.where(steepest == STEEPEST, 200.0, steepest)
    shares, able, willing = population(formulas.bisect(refuses, flattest, steepest)[0])
    efficiencies = able * formulas.answered(willing, corner.tries)
    return [
        Equilibrium(int(ceiling) - 2, float(share), float(served))
        for ceiling, share, served in zip(ceilings, shares, efficiencies, strict=True)
    ]
