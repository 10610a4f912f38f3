"""The supply whose worst case over the ranges is best, when peers pick their own thresholds.

That supply is called the hedge in the Python API, and the fallback in the commands.

A supply has several equilibria, and one of them is always that nobody trades. This module assumes
the equilibrium with the highest threshold. Peers come down to that one if they start by serving
always, and keep choosing their best replies to each other.

That threshold rises with the ratio and with beta. Efficiency rises with the threshold and then
sinks a little, so the worst case is at the lowest or the highest corner of the ranges.
"""

from dataclasses import dataclass

import numpy as np

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import MAX_THRESHOLD, Ranges
from scripnet.designer.model.equilibria import STEEPEST, Corner, Goal
from scripnet.designer.model.formulas import Floats
from scripnet.designer.search.optimal import design, require_margin
from scripnet.protocol.errors import BadInput


@dataclass(frozen=True)
class Hedge:
    supply: float
    worst_efficiency: float
    thresholds: tuple[int, int]
    """What peers pick at the lowest and at the highest corner of the ranges."""


def beats(fallback: Hedge, efficiency: float) -> bool:
    """Whether the fallback's worst case is over one percentage point above `efficiency`."""
    return fallback.worst_efficiency > efficiency + 0.01


def hedge(
    ranges: Ranges, margin: float = 0.0, peers: int | None = None, *, tries: int = 1
) -> Hedge:
    """The best supply, to five digits or in whole tokens, with the ratios widened by `margin`.

    Raises NoEquilibrium if nothing sustains trade at the lowest corner.
    """
    require_margin(margin)
    ranges = _widened(ranges, margin)
    goal = Goal.around(ranges, 0, tries)
    # The best design for the lowest corner bounds the search from below. With its supply, peers
    # anywhere in the ranges keep at least its threshold, so they reach at least the lesser of its
    # efficiency and the efficiency with no ceiling. Theorem 8 then says which supplies are too
    # small to beat that. The theorem holds only for one try. With more tries, the only bound is
    # that efficiency is at most the share of peers that can pay, which is at most the supply.
    start = design(ranges.low, margin=0, peers=peers, tries=tries)
    floor = min(start.efficiency, start.supply / (1 + start.supply))
    fewest = 0.99 * max(floor, floor / (2 * (1 - floor)) - 1 if tries == 1 else 0)
    low, high = _most_supplies((goal.low, goal.high), fewest)

    # Over a stretch of supplies in which neither corner's threshold changes, the worst case is best
    # either at half the low corner's ceiling or at an end of the stretch. So only those are tried.
    supplies = np.concatenate([low, high, np.arange(1, len(low) + 1) / 2, [start.supply]])
    if tries > 1:  # the peaks move up, and the two corners' efficiencies can cross
        supplies = np.append(supplies, np.geomspace(fewest, max(low[0], fewest), 4000))
    supplies = supplies[(supplies >= fewest) & (supplies <= max(low[0], start.supply))]
    if peers is None:
        scale = 10.0 ** (4 - np.floor(np.log10(supplies)))
        supplies = np.floor(supplies * scale) / scale
    else:
        supplies = np.concatenate([np.floor(supplies * peers), np.ceil(supplies * peers)]) / peers
    supplies = np.unique(supplies[(supplies >= fewest) & (supplies <= low[0])])
    ceilings = np.array([np.searchsorted(-most, -supplies, "right") for most in (low, high)], float)
    worst = formulas.efficiency_at(formulas.tilt_at(supplies, ceilings), ceilings, tries).min(
        axis=0
    )
    i = int(worst.argmax())
    lowest, highest = ceilings[:, i]
    return Hedge(float(supplies[i]), float(worst[i]), (int(lowest) - 1, int(highest) - 1))


def _widened(ranges: Ranges, margin: float) -> Ranges:
    low, high = ranges.ratio[0] * (1 - margin), ranges.ratio[1] * (1 + margin)
    if low <= 1:
        raise BadInput(
            f"with ratios from {ranges.ratio[0]:g} the margin must be below "
            f"{1 - 1 / ranges.ratio[0]:.4g}, not {margin:g}: a ratio of 1 is worth no trade"
        )
    return Ranges((low, high), ranges.beta, ranges.rho)


def _most_supplies(corners: tuple[Corner, Corner], fewest: float) -> list[Floats]:
    """At each corner, for ceilings 1, 2, ...: the most supply with which peers serve that far."""
    counts = [min(corner.reach(fewest), MAX_THRESHOLD + 1) for corner in corners]
    ceilings = np.concatenate([np.arange(1.0, count + 1) for count in counts])
    log_ratio = np.repeat([corner.log_ratio for corner in corners], counts)
    delta = np.repeat([corner.delta for corner in corners], counts)

    def refuses(tilt: Floats) -> formulas.Bools:
        able, willing = formulas.able_and_willing(tilt, ceilings)
        least, _ = formulas.log_ratio_bounds(able, willing, ceilings, delta, corners[0].tries)
        return np.asarray(least > log_ratio)

    tilts, _ = formulas.bisect(refuses, -STEEPEST, STEEPEST, 44)
    # A supply that rounds to its ceiling would leave nobody serving.
    most = np.minimum(formulas.supply_at(tilts, ceilings), np.nextafter(ceilings, 0))
    parts = np.split(np.where(tilts > -STEEPEST, most, 0), counts[:1])
    # Peers that serve up to a higher ceiling also serve up to this one, so each ceiling gets the
    # greatest supply found for it or for any ceiling above it.
    return [np.maximum.accumulate(part[::-1])[::-1] for part in parts]
