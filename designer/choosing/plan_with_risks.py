"""All that the `design` and `check` commands report: a plan, and the risks around it."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from scripnet.designer.choosing.best_protocol import Method, NoEquilibrium, design, for_peers
from scripnet.designer.choosing.design_for_unequal_ratios import SpreadPlan, cliff
from scripnet.designer.choosing.worst_case_supply import Hedge, hedge
from scripnet.designer.model.community_parameters import Environment, Ranges
from scripnet.designer.model.paper_bounds import bounds
from scripnet.designer.model.protocol_equilibrium import Plan, check
from scripnet.designer.model.supply_equilibria import (
    BeyondLimit,
    Equilibrium,
    collapse_ratio,
    equilibria,
)


@dataclass(frozen=True)
class Advice:
    plan: Plan
    collapse_ratio: float
    """The ratio below which all trade stops, at the lowest beta of any ranges."""
    pure_thresholds: list[int] | None
    """Every pure equilibrium of the plan's supply in its environment; None if beyond the limit."""
    fallback: Hedge | None = None
    without_margin: Plan | None = None
    """For comparison, the design with a margin of 0. It is set only if no margin was given."""

    def to_json(self) -> dict[str, Any]:
        plan = self.plan
        report = plan.to_json() | {
            "collapse_ratio": _number(self.collapse_ratio),
            "pure_thresholds": self.pure_thresholds,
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
    tries: int = 1

    @classmethod
    def of(cls, environment: Environment, supply: float, tries: int = 1) -> "Outlook":
        found = equilibria(environment, supply, tries=tries)
        return cls(
            environment, supply, collapse_ratio(environment, supply, tries=tries), found, tries
        )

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

    @classmethod
    def of(cls, plan: SpreadPlan) -> "SpreadAdvice":
        lowest = plan.ranges.low if plan.ranges else plan.environment
        return cls(plan, cliff(lowest, plan.supply, plan.spread, plan.tries))

    def to_json(self) -> dict[str, Any]:
        return self.plan.to_json() | {"collapse_ratio": _number(self.collapse_ratio)}


def assess(plan: Plan) -> Advice:
    lowest = plan.ranges.low if plan.ranges else plan.environment
    thresholds = None
    with suppress(BeyondLimit):
        pure = equilibria(plan.environment, plan.supply, mixed=False, tries=plan.tries)
        thresholds = [each.threshold for each in pure]
    return Advice(plan, collapse_ratio(lowest, plan.supply, tries=plan.tries), thresholds)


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
