"""The whole tokens and the threshold that a network of a given size starts with."""

from typing import NamedTuple

from scripnet.designer.advice import choose
from scripnet.designer.environment import Environment, Ranges, as_ranges
from scripnet.designer.equilibrium import check
from scripnet.designer.search import Method, whole_tokens


class Terms(NamedTuple):
    tokens: int
    threshold: int
    environment: Environment | None
    """Given ranges, their middle."""
    warnings: list[str]


def designed_terms(
    peers: int, community: Environment | Ranges, method: Method, margin: float | None
) -> Terms:
    plan, fallback = choose(community, method, margin, peers)
    warnings = []
    if fallback:
        warnings.append(
            "no protocol is an equilibrium throughout these ranges. Using the supply "
            f"with the best worst case, and threshold {plan.threshold}, the highest that is an "
            "equilibrium in their middle. `scripnet design` says more."
        )
    assert plan.tokens is not None
    return Terms(plan.tokens, plan.threshold, plan.environment, warnings)


def given_terms(
    peers: int, supply: float, threshold: int, community: Environment | Ranges | None
) -> Terms:
    """Take a protocol as it is named. With a community, warn if peers would not follow it."""
    tokens, warnings = whole_tokens(peers, supply, threshold, community), []
    if abs(tokens - supply * peers) > 1e-6:
        warnings.append(
            f"tokens are whole, so {peers:,} peers get {tokens:,}, "
            f"which is {tokens / peers:.6g} a peer and not {supply:g}."
        )
    if community and not check(community, tokens / peers, threshold).equilibrium:
        where = "in part or all of these ranges" if isinstance(community, Ranges) else "here"
        warnings.append(f"this protocol is no equilibrium {where}. `scripnet check` says why.")
    return Terms(tokens, threshold, as_ranges(community).middle if community else None, warnings)
