"""Find the most efficient protocol that is an equilibrium with a margin."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from scripnet.designer.model import formulas
from scripnet.designer.model.continuum import Plan, check
from scripnet.designer.model.environment import (
    MAX_THRESHOLD,
    Environment,
    Ranges,
    as_ranges,
    percent_hint,
    require_peers,
    require_protocol,
    require_threshold,
    require_tries,
)
from scripnet.designer.model.equilibria import STEEPEST, Goal
from scripnet.designer.model.finite import finite_efficiency
from scripnet.designer.model.formulas import Floats
from scripnet.protocol.errors import BadInput, ScripnetError

Method = Literal["optimal", "balanced"]

DEFAULT_MARGIN = 0.02
_FALLBACK_MARGINS = (*(DEFAULT_MARGIN / 2**halvings for halvings in range(8)), 0.0)


class NoEquilibrium(ScripnetError):
    """No protocol of the kind asked for sustains trade. None at all does below `least_beta`."""

    def __init__(self, message: str, least_beta: float) -> None:
        super().__init__(message)
        self.least_beta = least_beta


@dataclass(frozen=True)
class _Candidate:
    efficiency: float
    supply: float
    threshold: int


def design(
    environment: Environment | Ranges,
    method: Method = "optimal",
    margin: float | None = None,
    peers: int | None = None,
    *,
    threshold: int | None = None,
    tries: int = 1,
) -> Plan:
    """The design for identical peers. `plans.design` describes the arguments."""
    require_tries(tries)
    if method not in ("optimal", "balanced"):
        raise BadInput(f"the method must be optimal or balanced, not {method!r}")
    if margin is not None:
        require_margin(margin)
    if peers is not None:
        require_peers(peers)
    if threshold is not None:
        require_threshold(threshold)
    if margin is None and isinstance(environment, Ranges):
        margin = 0.0
    ranges = as_ranges(environment)
    if ranges.low.beta > ranges.low.least_beta:
        for attempt in _FALLBACK_MARGINS if margin is None else (margin,):
            if found := _search(Goal.around(ranges, attempt, tries), method, peers, threshold):
                return for_peers(check(environment, found.supply, found.threshold, tries), peers)
    why = _why_not(ranges, method, margin, peers, threshold, tries)
    raise NoEquilibrium(why, ranges.low.least_beta)


def require_margin(margin: float) -> None:
    if not 0 <= margin < 1:
        raise BadInput(
            f"the margin must be at least 0 and below 1, not {margin:g}{percent_hint(margin, 99)}"
        )


def for_peers(plan: Plan, peers: int | None) -> Plan:
    """Add the token count and the exact efficiency for a network of `peers`.

    The plan's supply must come to a whole number of tokens among that many.
    """
    if peers is None:
        return plan
    tokens = round(plan.supply * peers)
    predicted = finite_efficiency(peers, tokens, plan.threshold, plan.tries)
    return replace(plan, peers=peers, tokens=tokens, predicted=predicted)


def whole_tokens(
    peers: int,
    supply: float,
    threshold: int,
    environment: Environment | Ranges | None = None,
    tries: int = 1,
) -> int:
    """Round supply · peers up or down to a whole number of tokens.

    A count that is an equilibrium is preferred, and after that the nearer one.
    """
    require_peers(peers)
    require_protocol(supply, threshold)
    wanted = round(supply * peers, 6)
    most = peers * (threshold + 1) - 1

    def fault(tokens: int) -> tuple[bool, float]:
        fails = environment and not check(environment, tokens / peers, threshold, tries).equilibrium
        return bool(fails), abs(tokens - wanted)

    return min((min(max(1, n), most) for n in (math.floor(wanted), math.ceil(wanted))), key=fault)


def _search(
    goal: Goal, method: Method, peers: int | None, threshold: int | None
) -> _Candidate | None:
    if threshold is None:
        return _optimal(goal, peers) if method == "optimal" else _balanced(goal, peers)
    ceilings = np.array([threshold + 1.0])
    tilts = _best_tilts(goal, ceilings) if method == "optimal" else np.zeros(1)
    return _best(goal, tilts, ceilings, peers)


def _balanced_thresholds(goal: Goal) -> range:
    """The paper's bisection (after Theorem 10), run to each end of the thresholds that work."""
    every = range(MAX_THRESHOLD + 1)
    first = bisect_left(every, True, key=lambda k: bool(goal.tests(0.0, k + 1)[1]))
    end = bisect_left(every, True, key=lambda k: not goal.tests(0.0, k + 1)[0])
    return range(first, end)


def _balanced(goal: Goal, peers: int | None) -> _Candidate | None:
    thresholds = _balanced_thresholds(goal)
    if not thresholds:
        return None
    ceilings = np.array(thresholds, float) + 1
    return _best(goal, np.zeros_like(ceilings), ceilings, peers)


def _optimal(goal: Goal, peers: int | None) -> _Candidate | None:
    best: _Candidate | None = None
    start, last = 1, MAX_THRESHOLD + 1
    # Efficiency is at most the share of peers that can pay. So to beat the best protocol so far,
    # another needs that share to be above the best efficiency. But the more peers can pay, the less
    # it pays to serve up to a given ceiling. The search stops at a ceiling that nobody would serve
    # up to with so many able to pay, since the same is then true of every higher ceiling.
    while start <= last and not goal.low.is_beyond_reach(start, best.efficiency if best else 0):
        ceilings = np.arange(start, min(2 * start + 128, last + 1), dtype=float)
        start += len(ceilings)
        if ceilings[0] > 1:
            # A coarse bisection first drops the ceilings at which no tilt makes peers both serve at
            # the threshold and stop above it.
            _, above = _bracket(goal, ceilings, 14)
            ceilings = ceilings[goal.tests(above, ceilings)[1]]
        if len(ceilings):
            found = _best(goal, _best_tilts(goal, ceilings), ceilings, peers)
            if found and (best is None or found.efficiency > best.efficiency):
                best = found
    return best


def _best_tilts(goal: Goal, ceilings: Floats) -> Floats:
    """For each ceiling, the tilt nearest the peak of efficiency that meets the goal, if any does.

    Efficiency falls on both sides of its peak. More tokens make each worth less, so peers serve at
    the threshold only up to some tilt, and stop above it only from some tilt on. The tilts that
    meet the goal are therefore one interval.
    """
    below, above = _bracket(goal, ceilings, 48)
    return np.where(formulas.is_past_peak(below, ceilings, goal.tries), above, below)


def _bracket(goal: Goal, ceilings: Floats, steps: int) -> tuple[Floats, Floats]:
    def too_high(tilt: Floats) -> formulas.Bools:
        serves, stops = goal.tests(tilt, ceilings)
        return ~serves | (stops & formulas.is_past_peak(tilt, ceilings, goal.tries))

    return formulas.bisect(too_high, -STEEPEST, STEEPEST, steps)


def _best(goal: Goal, tilts: Floats, ceilings: Floats, peers: int | None) -> _Candidate | None:
    supplies = formulas.supply_at(tilts, ceilings)
    if peers is not None:
        # The supplies that work with one ceiling are an interval, in which efficiency has one peak.
        # So the best whole number of tokens is the one just below or just above the best supply.
        wanted, ceilings = supplies * peers, np.tile(ceilings, 2)
        tokens = np.concatenate([np.floor(wanted), np.ceil(wanted)])
        supplies = np.clip(tokens, 1, ceilings * peers - 1) / peers
        tilts = formulas.tilt_at(supplies, ceilings)
    serves, stops = goal.tests(tilts, ceilings)
    works = serves & stops & (supplies < ceilings)
    scores = np.where(works, formulas.efficiency_at(tilts, ceilings, goal.tries), 0)
    i = int(scores.argmax())
    return (
        _Candidate(float(scores[i]), float(supplies[i]), int(ceilings[i]) - 1) if works[i] else None
    )


def _why_not(
    ranges: Ranges,
    method: Method,
    margin: float | None,
    peers: int | None,
    threshold: int | None,
    tries: int,
) -> str:
    environment = ranges.low
    ratio, beta, rho = environment.ratio, environment.beta, environment.rho
    if beta <= environment.least_beta:
        return (
            f"no protocol sustains trade at ratio {ratio:.10g}, beta {beta:.10g} and rho {rho:g}: "
            "peers are too impatient to work now for a token that they spend later. "
            f"Beta must be above {environment.least_beta:.8g}, "
            f"or the ratio above {1 + (1 - beta) / beta / rho:.8g}"
        )
    if threshold is not None:
        return f"no {method} supply makes threshold {threshold} an equilibrium" + (
            f" with a margin of {margin:g}" if margin else ""
        )
    if ranges.low != ranges.high:
        if method == "balanced":
            return (
                "no balanced protocol is an equilibrium throughout these ranges. "
                "Narrow them, or use the optimal method"
            )
        return "no protocol is an equilibrium throughout these ranges. Narrow them, or hedge"
    exact = Goal.around(ranges, 0, tries)
    if method == "balanced" and _balanced_thresholds(exact).start > MAX_THRESHOLD:
        return (
            f"a balanced protocol here needs a threshold above the limit of {MAX_THRESHOLD:,}. "
            "Use the optimal method"
        )
    if margin and _search(exact, method, peers, None):
        return (
            f"no {'balanced ' if method == 'balanced' else ''}protocol stays an equilibrium "
            "when the "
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
