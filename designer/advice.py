"""All that the `design` and `check` commands report: a plan, and the risks around it."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from scripnet.designer.bounds import bounds
from scripnet.designer.environment import Environment, Ranges
from scripnet.designer.equilibrium import Plan, check
from scripnet.designer.hedge import Hedge, hedge
from scripnet.designer.search import Method, NoEquilibrium, design, for_peers
from scripnet.designer.supply import BeyondLimit, Equilibrium, collapse_ratio, equilibria


@dataclass(frozen=True)
class Advice:
    plan: Plan
    collapse_ratio: float
    """At the lowest beta."""
    pure_thresholds: list[int] | None
    """Every pure equilibrium of the plan's supply in its environment; None if beyond the limit."""
    fallback: Hedge | None = None
    without_margin: Plan | None = None
    """The design with margin 0, where the margin was not chosen."""

    def to_json(self) -> dict[str, Any]:
        plan = self.plan
        report = plan.to_json() | {
            "collapse_ratio": _number(self.collapse_ratio),
            "pure_thresholds": self.pure_thresholds,
            "bounds": asdict(bounds(plan.environment, plan.supply, plan.threshold)),
        }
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

    @classmethod
    def of(cls, environment: Environment, supply: float) -> "Outlook":
        found = equilibria(environment, supply)
        return cls(environment, supply, collapse_ratio(environment, supply), found)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"collapse_ratio": _number(self.collapse_ratio)}


def assess(plan: Plan) -> Advice:
    lowest = plan.ranges.low if plan.ranges else plan.environment
    thresholds = None
    with suppress(BeyondLimit):
        thresholds = [e.threshold for e in equilibria(plan.environment, plan.supply, mixed=False)]
    return Advice(plan, collapse_ratio(lowest, plan.supply), thresholds)


def choose(
    community: Environment | Ranges, method: Method, margin: float | None, peers: int | None
) -> tuple[Plan, Hedge | None]:
    """A design; or, if none holds throughout the ranges, a plan for their middle and its hedge."""
    try:
        return design(community, method, margin, peers), None
    except NoEquilibrium:
        if isinstance(community, Environment) or method == "balanced":
            raise
        if community.low.beta <= community.low.least_beta:
            raise
    fallback = hedge(community, margin or 0, peers)
    highest = equilibria(community.middle, fallback.supply, mixed=False)[-1]
    return for_peers(check(community, fallback.supply, highest.threshold), peers), fallback


def advise(
    community: Environment | Ranges,
    method: Method = "optimal",
    margin: float | None = None,
    peers: int | None = None,
) -> Advice:
    plan, fallback = choose(community, method, margin, peers)
    advice = assess(plan)
    if isinstance(community, Ranges):
        return replace(advice, fallback=fallback or hedge(community, margin or 0, peers))
    if margin is None:
        return replace(advice, without_margin=design(community, method, 0, peers))
    return advice


def _number(ratio: float) -> float | None:
    """JSON has no infinity."""
    return ratio if math.isfinite(ratio) else None
