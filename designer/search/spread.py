"""Design and judge a supply for peers whose ratios differ.

`model/population.py` has the model. A steady state is described by the share of peers that are
willing to serve, and by its "tilt", which says how far holdings lean towards many tokens or few.
`model/formulas.py` defines the tilt exactly.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import Environment, Ranges, as_ranges
from scripnet.designer.model.equilibria import STEEPEST
from scripnet.designer.model.formulas import Floats
from scripnet.designer.model.population import Population, finite_efficiency_unequal, outcome
from scripnet.designer.search.optimal import NoEquilibrium

_MOST_PEERS = 100_000  # above this, the continuum's figure is as good as the exact one
_TENTH = 1.2815515655446004  # the 90th percentile of the standard normal distribution


@dataclass(frozen=True)
class SpreadPlan:
    """A supply, and what it comes to when each peer keeps its own best threshold.

    The environment's ratio is the median peer's. With `ranges`, the environment is their middle.
    """

    environment: Environment
    supply: float
    # Peers keep their own thresholds, so this one is only for a charter or a report to name. The
    # supply must be below its ceiling.
    threshold: int
    """The one given to `check`, or else the median peer's, but at least the supply's whole part."""
    spread: float
    tries: int
    efficiency: float
    mu: float
    """The share of peers with no token."""
    nu: float
    """The share of peers at their own ceilings, who refuse."""
    thresholds: tuple[int, int, int]
    """Those of the peers a tenth, half and nine tenths of the way up; −1 is never to serve."""
    margin: float
    """The share by which all ratios were lowered for `worst_efficiency`."""
    worst_efficiency: float
    """The least of the efficiency here, at the margin and at the ends of any ranges."""
    peers: int | None = None
    tokens: int | None = None
    predicted: float | None = None
    """The exact efficiency of that many peers, if their ratios are spread evenly by rank."""
    ranges: Ranges | None = None

    @property
    def ceiling(self) -> int:
        return self.threshold + 1

    @property
    def equilibrium(self) -> bool:
        """Whether best replies settle with trade going on, throughout the margin and ranges."""
        return self.worst_efficiency > 0

    def to_json(self) -> dict[str, Any]:
        report = {key: value for key, value in asdict(self).items() if value is not None}
        return report | {"ceiling": self.ceiling, "equilibrium": self.equilibrium}


def judge(
    community: Environment | Ranges,
    supply: float,
    spread: float,
    tries: int,
    margin: float = 0.0,
    peers: int | None = None,
) -> SpreadPlan:
    ranges = as_ranges(community)
    middle = ranges.middle
    ends = [settled := outcome(middle, supply, spread, tries)]
    if margin or ranges.low != middle:
        ends.append(_lowest(ranges, spread, tries, margin).settle(supply))
    if ranges.high != middle:
        ends.append(outcome(ranges.high, supply, spread, tries))
    ratios = middle.ratio * np.exp(spread * np.array([-_TENTH, 0, _TENTH]))
    low, median, high = map(int, settled.thresholds(ratios))
    plan = SpreadPlan(
        middle,
        float(supply),
        max(median, math.floor(supply)),
        spread,
        tries,
        efficiency=settled.efficiency,
        mu=1 - settled.able,
        nu=1 - settled.willing,
        thresholds=(low, median, high),
        margin=margin,
        worst_efficiency=min(end.efficiency for end in ends),
        ranges=community if isinstance(community, Ranges) else None,
    )
    if peers is None:
        return plan
    tokens, predicted = round(supply * peers), None
    if peers <= _MOST_PEERS:
        ceilings, shares = settled.replies
        counts = np.diff((np.cumsum(shares) * peers).round().astype(int), prepend=0)
        predicted = finite_efficiency_unequal(np.repeat(ceilings - 1, counts), tokens, tries)
    return replace(plan, peers=peers, tokens=tokens, predicted=predicted)


def best_supply(
    ranges: Ranges, spread: float, tries: int, margin: float, peers: int | None
) -> float:
    """The supply, to four digits or in whole tokens, that serves most at the lowest ratios."""
    low = ranges.low
    if low.beta <= low.least_beta:
        raise NoEquilibrium(
            f"at ratio {low.ratio:.10g}, beta {low.beta:.10g} and rho {low.rho:g} most peers "
            f"would never serve, whatever the supply. Beta must be above {low.least_beta:.8g}, "
            f"or the median ratio above {1 + low.impatience:.8g}",
            low.least_beta,
        )
    population = _lowest(ranges, spread, tries, margin)
    supplies, promises = _peaks(population)
    best, most = 0.0, 0.0
    for supply, promise in zip(supplies, promises, strict=True):
        scale = peers or 10.0 ** (3 - math.floor(math.log10(supply)))
        start = None
        below = math.floor(supply * scale)
        for count, slack in (max(below, 1), 1e-5), (below + 1, 1e-5 if peers else 5e-4):
            # Rounding the supply either way can cross the point at which trade collapses, so each
            # rounded supply is judged by where best replies settle with it.
            if most < promise - slack and (start is None or start.willing):
                start = population.settle(count / scale, start)
                if start.efficiency > most:
                    best, most = count / scale, start.efficiency
    if not most:
        among = f" in whole tokens among {peers:,} peers" if peers else ""
        raise NoEquilibrium(
            f"no supply{among} sustains trade with a spread of {spread:g} and a margin of "
            f"{margin:g}. It takes {'more peers, ' if peers else ''}a smaller margin, "
            "or a higher beta or ratio",
            low.least_beta,
        )
    return best


def cliff(place: Environment, supply: float, spread: float, tries: int) -> float:
    """The median ratio under which trade stops, to a thousandth, at this beta and rho."""
    population = Population(0.0, place.impatience, spread, tries)
    low, high = -8 * spread, math.log(place.ratio)
    while not (start := replace(population, log_ratio=high).settle(supply)).willing:
        low, high = high, 2 * high + 0.1
        if high > 700:
            return math.inf
    while high - low > 1e-3:
        middle = (low + high) / 2
        settled = replace(population, log_ratio=middle).settle(supply, start)
        low, high, start = (low, middle, settled) if settled.willing else (middle, high, start)
    return math.exp(high)


def _lowest(ranges: Ranges, spread: float, tries: int, margin: float) -> Population:
    low = ranges.low
    return Population(math.log(low.ratio) + math.log1p(-margin), low.impatience, spread, tries)


def _peaks(population: Population) -> tuple[Floats, Floats]:
    """The supplies at which the outcome's efficiency peaks, and that efficiency; best first.

    Each share of willing peers belongs to exactly one equilibrium, so the equilibria form one
    curve. Best replies start with everyone willing and move along that curve, and they stop at its
    first point whose supply is the given one.
    """
    curve = _equilibria(population, np.linspace(-12, 5, 69))
    for refinements_left in range(4, -1, -1):
        odds, supplies, served = curve
        reached = (supplies >= np.maximum.accumulate(supplies)) & (supplies > 1e-9)
        scores = np.pad(np.where(reached, served, 0), 1)
        peaks = np.flatnonzero((scores[1:-1] > scores[:-2]) & (scores[1:-1] >= scores[2:]))
        peaks = peaks[np.argsort(-served[peaks])][:5]
        if not refinements_left or not len(peaks):
            break
        if refinements_left == 4:  # a peak that is near the best may hide between two points
            near = np.flatnonzero(served > 0.9 * scores.max())
            peaks = np.union1d(peaks, near[np.abs(near - peaks[0]) < 8])
        gaps = np.unique(np.clip(np.append(peaks - 1, peaks), 0, len(odds) - 2))
        more = np.linspace(odds[gaps], odds[gaps + 1], 5)[1:-1].ravel()
        curve = np.hstack([curve, _equilibria(population, more)])
        curve = curve[:, curve[0].argsort()]
    return supplies[peaks], served[peaks]


def _equilibria(population: Population, odds: Floats) -> Floats:
    """The equilibrium for each of `odds`, which are the log odds that a peer refuses.

    The result has three rows: those odds, the supplies and the efficiencies.
    """
    willing = 1 / (1 + np.exp(odds[:, None]))

    def excess(tilt: Floats) -> Floats:
        # How far the log odds of refusing, after best replies to this tilt, exceed `odds`. This
        # rises with the tilt: more tokens lower every peer's threshold and bring more peers to
        # their ceilings, so fewer are willing.
        ceilings, shares = population.replies(tilt, willing)
        found = shares * formulas.able_and_willing(tilt, ceilings)[1]
        share = np.clip(found.sum(axis=1, keepdims=True), 1e-4, 1 - 1e-7)
        return np.asarray(np.log1p(-share) - np.log(share) - odds[:, None])

    # The share that can pay is willing · exp(tilt), and at most 1.
    ends = np.full_like(willing, -STEEPEST), -np.log(willing)
    tilt = formulas.root(excess, *formulas.bisect(lambda t: excess(t) > 0, *ends, 6))
    ceilings, shares = population.replies(tilt, willing)
    supplies = (shares * formulas.supply_at(tilt, ceilings)).sum(axis=1)
    served = willing * np.exp(tilt) * formulas.answered(willing, population.tries)
    return np.array([odds, supplies, served[:, 0]])
