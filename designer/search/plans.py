"""The public `design` and `check`, for identical peers and for peers whose ratios differ."""

from contextlib import suppress
from dataclasses import replace
from typing import overload

from scripnet.designer.model import continuum
from scripnet.designer.model.continuum import Plan
from scripnet.designer.model.environment import (
    Environment,
    Ranges,
    as_ranges,
    require_peers,
    require_protocol,
    require_spread,
    require_tries,
)
from scripnet.designer.search import optimal
from scripnet.designer.search.optimal import Method
from scripnet.designer.search.spread import SpreadPlan, best_supply, judge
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
    spread: float,
    tries: int = ...,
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
) -> Plan | SpreadPlan:
    """The most efficient protocol that is an equilibrium for every ratio in r·(1 ± margin).

    "balanced" looks only at the paper's protocols, whose supply is half the ceiling. With `peers`,
    only whole numbers of tokens count, and with `threshold`, only that one. With no margin, 0.02
    is halved until a protocol keeps it; ranges, which must be met throughout, get none.
    A refused client asks other servers, up to `tries` in all.

    With a `spread`, peers keep their own best thresholds, and the result is a SpreadPlan: the
    supply that serves most when all ratios are lowered by the margin, at the low end of any ranges.
    The margin is then 0.02 unless given, or 0.05 where the threshold would be 0.
    Raises NoEquilibrium where there is none.
    """
    require_spread(spread)
    if not spread:
        return optimal.design(environment, method, margin, peers, threshold=threshold, tries=tries)
    if threshold is not None:
        raise BadInput("with a spread each peer keeps its own threshold, so a design takes none")
    return spread_design(environment, method, margin, peers, spread, tries)


def spread_design(
    community: Environment | Ranges,
    method: Method,
    margin: float | None,
    peers: int | None,
    spread: float,
    tries: int,
) -> SpreadPlan:
    require_spread(spread)
    require_tries(tries)
    if method != "optimal":
        raise BadInput(
            f"with a spread the method must be optimal, not {method}: "
            "peers keep their own ceilings, so no one supply is half of them"
        )
    if peers is not None:
        require_peers(peers)

    def best(margin: float) -> SpreadPlan:
        optimal.require_margin(margin)
        supply = best_supply(as_ranges(community), spread, tries, margin, peers)
        return judge(community, supply, spread, tries, margin, peers)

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
    spread: float,
    tries: int = ...,
) -> Plan | SpreadPlan: ...
def check(
    environment: Environment | Ranges,
    supply: float,
    threshold: int | None,
    *,
    spread: float = 0.0,
    tries: int = 1,
) -> Plan | SpreadPlan:
    """Judge a protocol: is it an equilibrium, over which ratios and betas, and how efficient?

    With a `spread`, the result is a SpreadPlan. Peers then keep their own best thresholds, so
    `threshold` may be None, and does not change the outcome.
    """
    require_spread(spread)
    if spread:
        return spread_check(environment, supply, threshold, spread, tries)
    if threshold is None:
        raise BadInput("give a threshold to check, or a spread for peers to pick their own")
    return continuum.check(environment, supply, threshold, tries)


def spread_check(
    community: Environment | Ranges, supply: float, threshold: int | None, spread: float, tries: int
) -> SpreadPlan:
    if threshold is not None:
        require_protocol(supply, threshold)
    plan = judge(community, supply, spread, tries)
    return plan if threshold is None else replace(plan, threshold=int(threshold))
