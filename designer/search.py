"""Find the most efficient protocol that is an equilibrium with a margin."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import formulas
from scripnet.designer.environment import (
    MAX_PEERS,
    MAX_THRESHOLD,
    Environment,
    percent_hint,
    require_protocol,
    require_whole,
)
from scripnet.designer.equilibrium import Plan, check
from scripnet.designer.finite import finite_efficiency
from scripnet.designer.formulas import Floats, Real
from scripnet.protocol.errors import BadInput, ScripnetError

Method = Literal["optimal", "balanced"]

DEFAULT_MARGIN = 0.02
_FALLBACK_MARGINS = (*(DEFAULT_MARGIN / 2**halvings for halvings in range(8)), 0.0)
# The best protocol is on the edge of those that work; this keeps rounding from tipping it over.
_SLACK = 1e-10
_STEEPEST = 30.0


class NoEquilibrium(ScripnetError):
    """No protocol of the kind asked for sustains trade. None at all does below `least_beta`."""

    def __init__(self, message: str, least_beta: float) -> None:
        super().__init__(message)
        self.least_beta = least_beta


@dataclass(frozen=True)
class _Goal:
    """A protocol must be an equilibrium for every log ratio from `low` to `high`."""

    low: float
    high: float
    delta: float

    @classmethod
    def around(cls, environment: Environment, margin: float) -> "_Goal":
        centre = math.log(environment.ratio)
        return cls(
            centre + math.log1p(-margin) - _SLACK,
            centre + math.log1p(margin) + _SLACK,
            formulas.impatience(environment.beta, environment.rho),
        )

    def tests(self, tilt: Real, ceiling: Real) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Whether peers serve at the threshold, and whether they stop above it."""
        able, willing = formulas.able_and_willing(tilt, ceiling)
        least, most = formulas.log_ratio_bounds(able, willing, ceiling, self.delta)
        return least <= self.low, most >= self.high

    def is_beyond_reach(self, ceiling: int, efficiency: float) -> bool:
        """Whether no protocol with this ceiling or a higher one can beat that efficiency.

        To do so more than that share must be able to pay, and at best everybody serves.
        """
        least, _ = formulas.log_ratio_bounds(max(efficiency, 1e-100), 1.0, ceiling, self.delta)
        return bool(least > self.low)


@dataclass(frozen=True)
class _Found:
    efficiency: float
    supply: float
    threshold: int


def design(
    environment: Environment,
    method: Method = "optimal",
    margin: float | None = None,
    peers: int | None = None,
) -> Plan:
    """The most efficient protocol that is an equilibrium for every ratio in r·(1 ± margin).

    "balanced" looks only at the paper's protocols, whose supply is half the ceiling. With `peers`,
    only whole numbers of tokens count. With no margin, 0.02 is halved until a protocol keeps it.
    Raises NoEquilibrium where there is none.
    """
    if method not in ("optimal", "balanced"):
        raise BadInput(f"the method must be optimal or balanced, not {method!r}")
    if margin is not None and not 0 <= margin < 1:
        raise BadInput(
            f"the margin must be at least 0 and below 1, not {margin:g}{percent_hint(margin, 99)}"
        )
    if peers is not None:
        require_whole("the number of peers", peers, 2, MAX_PEERS)
    search = _optimal if method == "optimal" else _balanced
    if environment.beta > environment.least_beta:
        for attempt in _FALLBACK_MARGINS if margin is None else (margin,):
            if found := search(_Goal.around(environment, attempt), peers):
                plan = check(environment, found.supply, found.threshold)
                if peers is None:
                    return plan
                tokens = round(found.supply * peers)
                predicted = finite_efficiency(peers, tokens, plan.threshold)
                return replace(plan, peers=peers, tokens=tokens, predicted=predicted)
    raise NoEquilibrium(_why_not(environment, method, margin, peers), environment.least_beta)


def balanced_thresholds(environment: Environment) -> range:
    """Every threshold whose balanced protocol is an equilibrium."""
    return _balanced_thresholds(_Goal.around(environment, 0))


def whole_tokens(
    peers: int, supply: float, threshold: int, environment: Environment | None = None
) -> int:
    """The token count just below or above supply · peers: an equilibrium first, then the nearer."""
    require_whole("the number of peers", peers, 2, MAX_PEERS)
    require_protocol(supply, threshold)
    wanted = round(supply * peers, 6)
    most = peers * (threshold + 1) - 1

    def fault(tokens: int) -> tuple[bool, float]:
        fails = environment and not check(environment, tokens / peers, threshold).equilibrium
        return bool(fails), abs(tokens - wanted)

    return min((min(max(1, n), most) for n in (math.floor(wanted), math.ceil(wanted))), key=fault)


def _balanced_thresholds(goal: _Goal) -> range:
    """The paper's bisection (after Theorem 10), run to each end of the thresholds that work."""
    every = range(MAX_THRESHOLD + 1)
    first = bisect_left(every, True, key=lambda k: bool(goal.tests(0.0, k + 1)[1]))
    end = bisect_left(every, True, key=lambda k: not goal.tests(0.0, k + 1)[0])
    return range(first, end)


def _balanced(goal: _Goal, peers: int | None) -> _Found | None:
    thresholds = _balanced_thresholds(goal)
    if not thresholds:
        return None
    ceilings = np.array(thresholds, float) + 1
    return _best(goal, np.zeros_like(ceilings), ceilings, peers)


def _optimal(goal: _Goal, peers: int | None) -> _Found | None:
    best: _Found | None = None
    start, last = 1, MAX_THRESHOLD + 1
    while start <= last and not goal.is_beyond_reach(start, best.efficiency if best else 0):
        ceilings = np.arange(start, min(2 * start + 128, last + 1), dtype=float)
        found = _best(goal, _flattest_tilts(goal, ceilings), ceilings, peers)
        if found and (best is None or found.efficiency > best.efficiency):
            best = found
        start += len(ceilings)
    return best


def _flattest_tilts(goal: _Goal, ceilings: Floats) -> Floats:
    """For each ceiling, the tilt nearest 0 that meets the goal, if any does.

    Efficiency falls as the tilt leaves 0. More tokens make each worth less, so peers serve up to
    some tilt and stop from some tilt on: those that work are an interval.
    """

    def too_high(tilt: Floats) -> NDArray[np.bool_]:
        serves, stops = goal.tests(tilt, ceilings)
        return ~serves | (stops & (tilt > 0))

    below, above = formulas.bisect(too_high, -_STEEPEST, _STEEPEST)
    return np.where(below > 0, above, below)


def _best(goal: _Goal, tilts: Floats, ceilings: Floats, peers: int | None) -> _Found | None:
    supplies = formulas.supply_at(tilts, ceilings)
    if peers is not None:
        # The best whole count in an interval is next to the interval's best point.
        wanted, ceilings = supplies * peers, np.tile(ceilings, 2)
        tokens = np.concatenate([np.floor(wanted), np.ceil(wanted)])
        supplies = np.clip(tokens, 1, ceilings * peers - 1) / peers
        tilts = formulas.tilt_at(supplies, ceilings)
    serves, stops = goal.tests(tilts, ceilings)
    works = serves & stops & (supplies < ceilings)
    scores = np.where(works, formulas.efficiency_at(tilts, ceilings), 0)
    i = int(scores.argmax())
    return _Found(float(scores[i]), float(supplies[i]), int(ceilings[i]) - 1) if works[i] else None


def _why_not(
    environment: Environment, method: Method, margin: float | None, peers: int | None
) -> str:
    ratio, beta, rho = environment.ratio, environment.beta, environment.rho
    if beta <= environment.least_beta:
        return (
            f"no protocol sustains trade at ratio {ratio:.10g}, beta {beta:.10g} and rho {rho:g}: "
            "peers are too impatient to work now for a token that they spend later. "
            f"Beta must be above {environment.least_beta:.8g}, "
            f"or the ratio above {1 + (1 - beta) / beta / rho:.8g}"
        )
    exact = _Goal.around(environment, 0)
    if method == "balanced" and _balanced_thresholds(exact).start > MAX_THRESHOLD:
        return (
            f"a balanced protocol here needs a threshold above the limit of {MAX_THRESHOLD:,}. "
            "Use the optimal method"
        )
    search = _optimal if method == "optimal" else _balanced
    if margin and search(exact, peers):
        return (
            f"no {'balanced ' * (method == 'balanced')}protocol stays an equilibrium when the "
            f"ratio is wrong by {margin * 100:g}% either way. Give a smaller margin, or none"
        )
    if method == "balanced" and _optimal(exact, peers):
        return "no balanced protocol is an equilibrium here, but another is. Use the optimal method"
    if peers and (found := _optimal(exact, None)):
        return (
            f"no whole number of tokens sustains trade among {peers:,} peers: tokens must be as "
            f"scarce as {found.supply:.3g} a peer. It takes {math.ceil(1 / found.supply):,} peers, "
            "or a higher beta or ratio"
        )
    return (
        f"beta {beta!r} is too near the least that sustains trade, {environment.least_beta!r}, "
        "to tell a protocol from rounding error. It takes a higher beta or ratio"
    )
