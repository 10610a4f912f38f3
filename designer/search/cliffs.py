"""How far a supply stands from the end of all paid trade, when peers keep their own thresholds."""

import math
from collections.abc import Callable
from dataclasses import replace

from scripnet.designer.model.environment import DEPARTURES, Conditions, Environment, require_supply
from scripnet.designer.model.population import Population

_PRECISION = 1e-3


def ratio_cliff(place: Environment, supply: float, conditions: Conditions) -> float:
    """The median ratio under which trade stops, to a thousandth, at this beta and rho."""

    def at(log_ratio: float) -> Population:
        return Population(log_ratio, place.impatience, conditions)

    stops, trades = -8 * conditions.spread, math.log(place.ratio)
    while not at(trades).settle(supply).willing:
        stops, trades = trades, 2 * trades + 0.1
        if trades > 700:
            return math.inf
    return math.exp(_edge(at, supply, trades, stops))


def cliffs_of(place: Environment, supply: float, conditions: Conditions) -> dict[str, float | None]:
    """For each of four conditions, the most that trade survives while the others stay as they are.

    That is 0 if there is no trade even without it, and None if trade survives all that is allowed.
    """
    require_supply(supply)
    names = (name for name in DEPARTURES if name != "spread")
    return {name: _cliff(place, supply, conditions, name) for name in names}


def _cliff(place: Environment, supply: float, conditions: Conditions, name: str) -> float | None:
    def at(value: float) -> Population:
        return Population.of(place, replace(conditions, **{name: value}))

    trades, stops, most = getattr(conditions, name), None, DEPARTURES[name].most
    if not at(trades).settle(supply).willing:
        trades, stops = 0.0, trades
        if not at(trades).settle(supply).willing:
            return 0.0
    # Very unequal demand can bring some trade back, so this walks up to the first cliff.
    while stops is None:
        if trades == most:
            return None
        further = min(trades + 0.25, most)
        trades, stops = (further, None) if at(further).settle(supply).willing else (trades, further)
    return round(_edge(at, supply, trades, stops), 3)


def _edge(at: Callable[[float], Population], supply: float, trades: float, stops: float) -> float:
    """The last value with trade, between one that has it and one that has none."""
    start = None
    while abs(stops - trades) > _PRECISION:
        middle = (stops + trades) / 2
        settled = at(middle).settle(supply, start)
        if settled.willing:
            trades, start = middle, settled
        else:
            stops = middle
    return trades
