"""Design and judge a supply for peers that differ, and so keep their own thresholds.

`model/population.py` has the model. A steady state is described by the share of peers that are
willing to serve, and by its "tilt", which says how far holdings lean towards many tokens or few.
`model/formulas.py` defines the tilt exactly.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import (
    DEPARTURES,
    Conditions,
    Environment,
    Ranges,
    as_ranges,
)
from scripnet.designer.model.equilibria import STEEPEST
from scripnet.designer.model.finite import finite_efficiency_unequal
from scripnet.designer.model.formulas import Floats
from scripnet.designer.model.population import Population, outcome
from scripnet.designer.search.optimal import NoEquilibrium

_MOST_PEERS = 100_000  # above this, the continuum's figure is as good as the exact one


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
    """The share of requests that is usefully served, any free service included."""
    mu: float
    """The share of peers with no token, each weighted by how often it asks."""
    nu: float
    """The share of peers at their own ceilings, who refuse, each by how often it is asked."""
    thresholds: tuple[int, int, int]
    """Those of the peers a tenth, half and nine tenths of the way up; −1 is never to serve."""
    margin: float
    """The share by which all ratios were lowered for `worst_efficiency`."""
    worst_efficiency: float
    """The least of the efficiency here, at the margin and at the ends of any ranges."""
    peers: int | None = None
    tokens: int | None = None
    predicted: float | None = None
    """The exact efficiency of that many peers, if their ratios are spread evenly by rank.

    With unequal demand it is None, since it depends too much on who the peers are.
    """
    ranges: Ranges | None = None
    popularity: float = 0.0
    activity: float = 0.0
    free_service: float = 0.0
    failure_rate: float = 0.0

    @property
    def ceiling(self) -> int:
        return self.threshold + 1

    @property
    def equilibrium(self) -> bool:
        """Whether best replies settle with paid trade, throughout the margin and ranges."""
        return self.worst_efficiency > self.free_service

    def to_json(self) -> dict[str, Any]:
        report = {key: value for key, value in asdict(self).items() if value is not None}
        return report | {"ceiling": self.ceiling, "equilibrium": self.equilibrium}


def conditions_of(plan: object) -> Conditions:
    """What a plan of either kind was made for."""
    return Conditions(**{n: getattr(plan, n) for n in ("tries", *DEPARTURES) if hasattr(plan, n)})


def judge(
    community: Environment | Ranges,
    supply: float,
    conditions: Conditions,
    margin: float = 0.0,
    peers: int | None = None,
) -> SpreadPlan:
    ranges = as_ranges(community)
    middle = ranges.middle
    ends = [settled := outcome(middle, supply, conditions)]
    if margin or ranges.low != middle:
        ends.append(Population.of(ranges.low, conditions, margin).settle(supply))
    if ranges.high != middle:
        ends.append(outcome(ranges.high, supply, conditions))
    low, median, high = map(settled.threshold, (0.1, 0.5, 0.9))
    plan = SpreadPlan(
        middle,
        float(supply),
        max(median, math.floor(supply)),
        efficiency=settled.efficiency,
        mu=1 - settled.able,
        nu=1 - settled.willing,
        thresholds=(low, median, high),
        margin=margin,
        worst_efficiency=min(end.efficiency for end in ends),
        ranges=community if isinstance(community, Ranges) else None,
        **asdict(conditions),
    )
    if peers is None:
        return plan
    tokens, traded = round(supply * peers), None
    if peers <= _MOST_PEERS and not conditions.unequal_demand:
        ceilings, shares = settled.replies.ceilings, settled.replies.shares
        counts = np.diff((np.cumsum(shares) * peers).round().astype(int), prepend=0)
        thresholds = np.repeat(ceilings - 1, counts) if settled.willing else np.full(peers, -1)
        traded = finite_efficiency_unequal(thresholds, tokens, conditions.tries)
    predicted = None if traded is None else conditions.served(traded)
    return replace(plan, peers=peers, tokens=tokens, predicted=predicted)


def best_supply(ranges: Ranges, conditions: Conditions, margin: float, peers: int | None) -> float:
    """The supply, to four digits or in whole tokens, that serves most at the lowest ratios."""
    low = ranges.low
    least_beta = _require_patience(low, conditions)
    population = Population.of(low, conditions, margin)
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
                if start.traded > most:
                    best, most = count / scale, start.traded
    if not most:
        among = f" in whole tokens among {peers:,} peers" if peers else ""
        raise NoEquilibrium(
            f"no supply{among} sustains trade with {conditions.words}, and a margin of "
            f"{margin:g}. It takes {'more peers, ' if peers else ''}a smaller margin, "
            "or a higher beta or ratio",
            least_beta,
        )
    return best


def _require_patience(place: Environment, conditions: Conditions) -> float:
    """The beta above which the median ratio is worth serving for. Raises if it is not reached."""
    useful = 1 - conditions.failure_rate
    least_beta = 1 / (1 + place.rho * conditions.paid * max(place.ratio * useful - 1, 0))
    if place.beta > least_beta:
        return least_beta
    ratio = f"median ratio above {(1 + place.impatience / conditions.paid) / useful:.8g}"
    unpaid = f", with {conditions.words}," if conditions.paid < 1 else ""
    raise NoEquilibrium(
        f"at ratio {place.ratio:.10g}, beta {place.beta:.10g} and rho {place.rho:g}{unpaid} most "
        "peers would never serve, whatever the supply. "
        + (f"Beta must be above {least_beta:.8g}, or the " if least_beta < 1 else "It takes a ")
        + ratio,
        least_beta,
    )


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
    willing = 1 / (1 + np.exp(odds))

    def excess(tilts: Floats) -> Floats:
        # How far the log odds of refusing, after best replies to this tilt, exceed `odds`. This
        # rises with the tilt: more tokens lower every peer's threshold and bring more peers to
        # their ceilings, so fewer are willing.
        share = np.clip(population.replies(tilts, willing).willing(tilts), 1e-4, 1 - 1e-7)
        return np.asarray(np.log1p(-share) - np.log(share) - odds)

    # The share that can pay is willing · exp(tilt), and at most 1.
    ends = np.full_like(willing, -STEEPEST), -np.log(willing)
    tilts = formulas.root(excess, *formulas.bisect(lambda t: excess(t) > 0, *ends, 6))
    supplies = population.replies(tilts, willing).supplies(tilts)
    served = willing * np.exp(tilts) * formulas.answered(willing, population.conditions.tries)
    return np.array([odds, supplies, served])
