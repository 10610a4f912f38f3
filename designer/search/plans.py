"""The public `design` and `check`, for identical peers and for peers that differ."""

from contextlib import suppress
from dataclasses import replace
from typing import overload

from scripnet.designer.model import continuum
from scripnet.designer.model.continuum import Plan
from scripnet.designer.model.environment import (
    Conditions,
    Environment,
    Ranges,
    as_ranges,
    require_peers,
    require_protocol,
)
from scripnet.designer.search import optimal
from scripnet.designer.search.cliffs import cliffs_of
from scripnet.designer.search.optimal import Method
from scripnet.designer.search.spread import SpreadPlan, best_supply, conditions_of, judge
from scripnet.protocol.errors import BadInput

# The wider margin for designs with a spread whose threshold is 0. There, a peer that underrates how
# often others would serve it may refuse to work for even one token. With no token it never buys, so
# it never learns that it was wrong.
_ONE_TOKEN_MARGIN = 0.05


@overload
def design(
    environment: Environment | Ranges,
    method: Method = ...,
    margin: float | None = ...,
    peers: int | None = ...,
    *,
    threshold: int | None = ...,
    tries: int = ...,
) -> Plan: ...
@overload
def design(
    environment: Environment | Ranges,
    method: Method = ...,
    margin: float | None = ...,
    peers: int | None = ...,
    *,
    threshold: int | None = ...,
    spread: float = ...,
    tries: int = ...,
    popularity: float = ...,
    activity: float = ...,
    free_service: float = ...,
    failure_rate: float = ...,
) -> Plan | SpreadPlan: ...
def design(
    environment: Environment | Ranges,
    method: Method = "optimal",
    margin: float | None = None,
    peers: int | None = None,
    *,
    threshold: int | None = None,
    spread: float = 0.0,
    tries: int = 1,
    popularity: float = 0.0,
    activity: float = 0.0,
    free_service: float = 0.0,
    failure_rate: float = 0.0,
) -> Plan | SpreadPlan:
    """The most efficient protocol that is an equilibrium for every ratio in r·(1 ± margin).

    "balanced" looks only at the paper's protocols, whose supply is half the ceiling. With `peers`,
    only whole numbers of tokens count, and with `threshold`, only that one. With no margin, 0.02
    is halved until a protocol keeps it; ranges, which must be met throughout, get none.
    A refused client asks other servers, up to `tries` in all.

    With a `spread`, peers keep their own best thresholds, and the result is a SpreadPlan: the
    supply that serves most when all ratios are lowered by the margin, at the low end of any ranges.
    The margin is then 0.02 unless given, or 0.05 where the threshold would be 0. The same goes for
    `popularity`, `activity`, `free_service` and `failure_rate`, which docs/model.md defines.
    Raises NoEquilibrium where there is none.
    """
    conditions = Conditions(spread, tries, popularity, activity, free_service, failure_rate)
    if not conditions.departures:
        return optimal.design(environment, method, margin, peers, threshold=threshold, tries=tries)
    if threshold is not None:
        raise BadInput(
            f"with {conditions.words} each peer keeps its own threshold, so a design takes none"
        )
    return spread_design(environment, method, margin, peers, conditions)


def spread_design(
    community: Environment | Ranges,
    method: Method,
    margin: float | None,
    peers: int | None,
    conditions: Conditions,
) -> SpreadPlan:
    if method != "optimal":
        raise BadInput(
            f"with {conditions.words} the method must be optimal, not {method}: "
            "peers keep their own ceilings, so no one supply is half of them"
        )
    if peers is not None:
        require_peers(peers)

    def best(margin: float) -> SpreadPlan:
        optimal.require_margin(margin)
        supply = best_supply(as_ranges(community), conditions, margin, peers)
        return judge(community, supply, conditions, margin, peers)

    if margin is not None or isinstance(community, Ranges):
        return best(margin or 0.0)
    if (plan := best(optimal.DEFAULT_MARGIN)).threshold == 0:
        with suppress(optimal.NoEquilibrium):
            return best(_ONE_TOKEN_MARGIN)
    return plan


@overload
def check(
    environment: Environment | Ranges, supply: float, threshold: int, *, tries: int = ...
) -> Plan: ...
@overload
def check(
    environment: Environment | Ranges,
    supply: float,
    threshold: int | None,
    *,
    spread: float = ...,
    tries: int = ...,
    popularity: float = ...,
    activity: float = ...,
    free_service: float = ...,
    failure_rate: float = ...,
) -> Plan | SpreadPlan: ...
def check(
    environment: Environment | Ranges,
    supply: float,
    threshold: int | None,
    *,
    spread: float = 0.0,
    tries: int = 1,
    popularity: float = 0.0,
    activity: float = 0.0,
    free_service: float = 0.0,
    failure_rate: float = 0.0,
) -> Plan | SpreadPlan:
    """Judge a protocol: is it an equilibrium, over which ratios and betas, and how efficient?

    With a `spread` or any of the four keywords after `tries`, the result is a SpreadPlan. Peers
    keep their own best thresholds, so `threshold` may be None, and does not change the outcome.
    """
    conditions = Conditions(spread, tries, popularity, activity, free_service, failure_rate)
    if conditions.departures:
        return spread_check(environment, supply, threshold, conditions)
    if threshold is None:
        raise BadInput("give a threshold to check, or a spread for peers to pick their own")
    return continuum.check(environment, supply, threshold, tries)


def spread_check(
    community: Environment | Ranges, supply: float, threshold: int | None, conditions: Conditions
) -> SpreadPlan:
    if threshold is not None:
        require_protocol(supply, threshold)
    plan = judge(community, supply, conditions)
    return plan if threshold is None else replace(plan, threshold=int(threshold))


def cliffs(plan: Plan | SpreadPlan) -> dict[str, float | None]:
    """The popularity, activity, free service and failure rate above which all paid trade stops.

    Each is found with the others as they are in the plan, at the low end of any ranges, and with
    peers keeping their own best thresholds. It is 0 if there is no trade even without that one, and
    None if trade survives the most that may be given. This takes longer than a design.
    """
    lowest = plan.ranges.low if plan.ranges else plan.environment
    return cliffs_of(lowest, plan.supply, conditions_of(plan))
