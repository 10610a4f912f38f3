"""All that the `design` and `check` commands report: a plan, and the risks around it."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from scripnet.designer.model.continuum import Plan, bounds, check
from scripnet.designer.model.environment import Conditions, Environment, Ranges, as_ranges
from scripnet.designer.model.equilibria import BeyondLimit, Equilibrium, collapse_ratio, equilibria
from scripnet.designer.model.population import outcome
from scripnet.designer.search.cliffs import Cliffs, cliffs_of, ratio_cliff
from scripnet.designer.search.hedge import Hedge, hedge
from scripnet.designer.search.optimal import Method, NoEquilibrium, design, for_peers
from scripnet.designer.search.plans import cliffs
from scripnet.designer.search.spread import SpreadPlan, conditions_of

USUAL_SPREAD = 0.1
_MUCH_LESS = 0.9  # serving less than this share of the promised efficiency is a warning


@dataclass(frozen=True)
class Advice:
    plan: Plan
    collapse_ratio: float
    """The ratio below which all trade stops, at the lowest beta of any ranges."""
    pure_thresholds: list[int] | None
    """Every pure equilibrium of the plan's supply in its environment; None if beyond the limit."""
    cliffs: Cliffs
    fallback: Hedge | None = None
    without_margin: Plan | None = None
    """For comparison, the design with a margin of 0. It is set only if no margin was given."""

    def to_json(self) -> dict[str, Any]:
        plan = self.plan
        report = plan.to_json() | {
            "collapse_ratio": _number(self.collapse_ratio),
            "pure_thresholds": self.pure_thresholds,
            "cliffs": self.cliffs,
        }
        if plan.tries == 1:  # the paper's theorems are for one try
            report["bounds"] = asdict(bounds(plan.environment, plan.supply, plan.threshold))
        if self.fallback:
            report["fallback"] = asdict(self.fallback) | {"assumes": "highest threshold"}
        return report


@dataclass(frozen=True)
class Outlook:
    """What one supply can lead to in one environment."""

    environment: Environment
    supply: float
    collapse_ratio: float
    equilibria: list[Equilibrium]
    cliffs: Cliffs
    tries: int = 1

    @classmethod
    def of(cls, environment: Environment, supply: float, tries: int = 1) -> "Outlook":
        found = equilibria(environment, supply, tries=tries)
        collapse = collapse_ratio(environment, supply, tries=tries)
        others = cliffs_of(environment, supply, Conditions(tries=tries))
        return cls(environment, supply, collapse, found, others, tries)

    def to_json(self) -> dict[str, Any]:
        report = asdict(self) | {"collapse_ratio": _number(self.collapse_ratio)}
        if self.tries == 1:
            del report["tries"]
        return report


@dataclass(frozen=True)
class SpreadAdvice:
    plan: SpreadPlan
    collapse_ratio: float
    """The median peer's ratio below which all trade stops, at the lowest beta of any ranges."""
    cliffs: Cliffs

    @classmethod
    def of(cls, plan: SpreadPlan) -> "SpreadAdvice":
        lowest = plan.ranges.low if plan.ranges else plan.environment
        return cls(plan, ratio_cliff(lowest, plan.supply, conditions_of(plan)), cliffs(plan))

    def to_json(self) -> dict[str, Any]:
        found = {"collapse_ratio": _number(self.collapse_ratio), "cliffs": self.cliffs}
        return self.plan.to_json() | found


def assess(plan: Plan) -> Advice:
    lowest = plan.ranges.low if plan.ranges else plan.environment
    thresholds = None
    with suppress(BeyondLimit):
        pure = equilibria(plan.environment, plan.supply, mixed=False, tries=plan.tries)
        thresholds = [each.threshold for each in pure]
    collapse = collapse_ratio(lowest, plan.supply, tries=plan.tries)
    return Advice(plan, collapse, thresholds, cliffs(plan))


def choose(
    community: Environment | Ranges,
    method: Method,
    margin: float | None,
    peers: int | None,
    tries: int = 1,
) -> tuple[Plan, Hedge | None]:
    """A design; or, if none holds throughout the ranges, a plan for their middle and its hedge."""
    try:
        return design(community, method, margin, peers, tries=tries), None
    except NoEquilibrium:
        if isinstance(community, Environment) or method == "balanced":
            raise
        if community.low.beta <= community.low.least_beta:
            raise
    return hedged(community, margin, peers, tries)


def hedged(
    ranges: Ranges, margin: float | None, peers: int | None, tries: int
) -> tuple[Plan, Hedge]:
    """The hedge, and its supply with the highest threshold that holds in the ranges' middle."""
    fallback = hedge(ranges, margin or 0, peers, tries=tries)
    highest = equilibria(ranges.middle, fallback.supply, mixed=False, tries=tries)[-1]
    return for_peers(check(ranges, fallback.supply, highest.threshold, tries), peers), fallback


def advise(
    community: Environment | Ranges,
    method: Method = "optimal",
    margin: float | None = None,
    peers: int | None = None,
    tries: int = 1,
) -> Advice:
    plan, fallback = choose(community, method, margin, peers, tries)
    advice = assess(plan)
    if isinstance(community, Ranges):
        return replace(
            advice, fallback=fallback or hedge(community, margin or 0, peers, tries=tries)
        )
    if margin is None:
        return replace(advice, without_margin=design(community, method, 0, peers, tries=tries))
    return advice


def _number(ratio: float) -> float | None:
    """An infinite ratio becomes None, since JSON has no infinity."""
    return ratio if math.isfinite(ratio) else None


class SpreadWarning(NamedTuple):
    text: str
    much_less: bool


def warning_for_spread(plan: Plan, promised: float | None = None) -> SpreadWarning:
    """A line that says what the plan's supply serves with the usual spread.

    For a fallback supply, `promised` is the efficiency to compare with, in place of the plan's.
    """
    ranges = plan.ranges or as_ranges(plan.environment)
    promised = plan.efficiency if promised is None else promised
    left = outcome(ranges.low, plan.supply, Conditions(USUAL_SPREAD, plan.tries)).efficiency
    text = (
        f"if peers' ratios differ by a tenth (a spread of {USUAL_SPREAD}), this supply serves "
        f"{left:.1%}{' at the low end' if plan.ranges else ''}"
    )
    if left >= _MUCH_LESS * promised:
        return SpreadWarning(f"{text[0].upper()}{text[1:]}.", False)
    ratio, beta = (
        f"{low:.15g}" if low == high else f"{low:.15g}..{high:.15g}"
        for low, high in (ranges.ratio, ranges.beta)
    )
    command = f"scripnet design -r {ratio} --beta {beta}"
    for name, value, usual in (
        ("rho", ranges.rho, 0.5),
        ("peers", plan.peers, None),
        ("tries", plan.tries, 1),
        ("spread", USUAL_SPREAD, None),
    ):
        command += f" --{name} {value}" if value != usual else ""
    return SpreadWarning(f"{text}, not {promised:.1%}. For a safe one: {command}", True)
