"""How far a supply stands from the end of all paid trade, when peers keep their own thresholds."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scripnet.designer.model.environment import DEPARTURES, Conditions, Environment, require_supply
from scripnet.designer.model.population import Population, SettledReplies

Cliffs = dict[str, float | None]

_PRECISION = 1e-3
_FEWEST = math.log(1e-6)  # the log of a supply that stands for almost none
# Past a cliff by that much, best replies never move by as little as this on their way down.
_LEAST_STEP = 1e-6


class _Slope:
    """A population and its supply at each value of one number. Only some values have trade."""

    def __init__(self, at: Callable[[float], tuple[Population, float]]) -> None:
        self._at = at
        self._last: SettledReplies | None = None

    def trades(self, value: float) -> bool:
        """Each value must be worse for trade than the last that had some, since it starts there."""
        population, supply = self._at(value)
        settled = population.settle(supply, self._last, _LEAST_STEP)
        if settled.willing:
            self._last = settled
        return bool(settled.willing)

    def edge(self, trades: float, stops: float) -> float:
        """The last value with trade, between one that has it and one that has none."""
        while abs(stops - trades) > _PRECISION:
            middle = (stops + trades) / 2
            trades, stops = (middle, stops) if self.trades(middle) else (trades, middle)
        return trades


def ratio_cliff(place: Environment, supply: float, conditions: Conditions) -> float:
    """The median ratio under which trade stops, to a thousandth, at this beta and rho."""
    slope = _Slope(lambda log: (Population(log, place.impatience, conditions), supply))
    stops, trades = -8 * conditions.spread, math.log(place.ratio)
    while not slope.trades(trades):
        stops, trades = trades, 2 * trades + 0.1
        if trades > 700:
            return math.inf
    return math.exp(slope.edge(trades, stops))


def supply_cliff(place: Environment, supply: float, conditions: Conditions) -> float | None:
    """The most tokens a peer with which trade goes on, or 0. None if it goes on with `supply`."""
    slope = _Slope(lambda log: (Population.of(place, conditions), math.exp(log)))
    if slope.trades(stops := math.log(supply)):
        return None
    return math.exp(slope.edge(_FEWEST, stops)) if slope.trades(_FEWEST) else 0.0


def cliffs_of(place: Environment, supply: float, conditions: Conditions) -> Cliffs:
    """For each of four conditions, the most that trade survives while the others stay as they are.

    That is 0 if there is no trade even without it, and None if trade survives all that is allowed.
    """
    require_supply(supply)
    names = (name for name in DEPARTURES if name != "spread")
    return {name: _cliff(place, max(supply, 1e-100), conditions, name) for name in names}


def _cliff(place: Environment, supply: float, conditions: Conditions, name: str) -> float | None:
    def at(value: Any) -> tuple[Population, float]:
        return Population.of(place, replace(conditions, **{name: value})), supply

    slope = _Slope(at)
    value, most = getattr(conditions, name), DEPARTURES[name].most
    if not slope.trades(value):
        return round(slope.edge(0, value), 3) if value and slope.trades(0) else 0.0
    # Very unequal demand can bring some trade back, so this walks up to the first cliff.
    while value < most:
        further = min(value + 0.25, most)
        if not slope.trades(further):
            return round(slope.edge(value, further), 3)
        value = further
    return None
