"""The equilibria of one supply when peers pick their thresholds, and where trade collapses."""

import math
from dataclasses import dataclass

import numpy as np

from scripnet.designer.model import closed_forms
from scripnet.designer.model.closed_forms import Floats
from scripnet.designer.model.community_parameters import (
    MAX_THRESHOLD,
    Environment,
    require_supply,
    require_tries,
)
from scripnet.designer.model.equilibrium_over_ranges import STEEPEST, Corner
from scripnet.protocol.errors import ScripnetError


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
    tilts = closed_forms.tilt_at(supply, ceilings)
    least, most = corner.bounds(tilts, ceilings)
    pure = (least <= corner.log_ratio) & (corner.log_ratio <= most)
    found = [
        Equilibrium(int(ceiling) - 1, 0.0, float(closed_forms.efficiency_at(tilt, ceiling, tries)))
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
        least, _ = best.bounds(closed_forms.tilt_at(supply, ceilings), ceilings)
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
            closed_forms.supply_at(tilt, ceilings - 1),
            closed_forms.supply_at(tilt, ceilings),
        )
        share = np.clip((supply - lower) / np.maximum(upper - lower, 1e-300), 1e-16, 1 - 1e-16)
        below = np.array(closed_forms.able_and_willing(tilt, ceilings - 1))
        above = np.array(closed_forms.able_and_willing(tilt, ceilings))
        able, willing = below + share * (above - below)
        return share, able, willing

    def refuses(tilt: Floats) -> closed_forms.Bools:
        _, able, willing = population(tilt)
        least, _ = closed_forms.log_ratio_bounds(
            able, willing, ceilings, corner.delta, corner.tries
        )
        return least > corner.log_ratio

    # At very high ratios almost nobody is willing in the mix of the lowest two ceilings, so its
    # tilt may lie beyond STEEPEST.
    steepest = np.where(steepest == STEEPEST, 200.0, steepest)
    shares, able, willing = population(closed_forms.bisect(refuses, flattest, steepest)[0])
    efficiencies = able * closed_forms.answered(willing, corner.tries)
    return [
        Equilibrium(int(ceiling) - 2, float(share), float(served))
        for ceiling, share, served in zip(ceilings, shares, efficiencies, strict=True)
    ]
