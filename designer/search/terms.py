"""The whole tokens and the threshold that a network of a given size starts with."""

from typing import NamedTuple

from scripnet.designer.model.continuum import check
from scripnet.designer.model.environment import Conditions, Environment, Ranges, as_ranges
from scripnet.designer.model.population import outcome
from scripnet.designer.search.advice import choose, hedged, warning_for_spread
from scripnet.designer.search.hedge import beats, hedge
from scripnet.designer.search.optimal import Method, whole_tokens
from scripnet.designer.search.plans import spread_design
from scripnet.protocol.documents import Design


class Terms(NamedTuple):
    """The tokens and threshold to issue a network with, and what to tell the designer of them."""

    tokens: int
    threshold: int
    """Where peers differ this is only what the charter names: each may do better with its own."""
    environment: Environment | None
    """The middle of the ranges, if ranges were given. It is never None where peers differ."""
    warnings: list[str]
    conditions: Conditions
    remark: str | None = None
    """A line to show the designer that is not serious enough for a warning."""
    design: Design | None = None
    """The numbers behind these terms, for the designer's folder to keep."""


def designed_terms(
    peers: int,
    community: Environment | Ranges,
    method: Method,
    margin: float | None,
    conditions: Conditions,
    take_fallback: bool = False,
) -> Terms:
    if conditions.departures:
        found = spread_design(community, method, margin, peers, conditions)
        assert found.tokens is not None
        return Terms(found.tokens, found.threshold, found.environment, [], conditions)
    tries = conditions.tries
    plan, fallback = (
        hedged(as_ranges(community), margin, peers, tries)
        if take_fallback
        else choose(community, method, margin, peers, tries)
    )
    warnings = []
    if fallback and not take_fallback:
        warnings.append(
            "no protocol is an equilibrium throughout these ranges. Using the supply "
            f"with the best worst case, and threshold {plan.threshold}, the highest that is an "
            "equilibrium in their middle. `scripnet design` says more."
        )
    elif not fallback and isinstance(community, Ranges):
        other = hedge(community, margin or 0, peers, tries=tries)
        if beats(other, plan.efficiency):
            warnings.append(
                f"the one threshold that holds throughout these ranges serves "
                f"{plan.efficiency:.1%}. If peers may pick their own, --fallback takes a supply "
                f"that serves {other.worst_efficiency:.1%} or more."
            )
    text, much_less = warning_for_spread(plan, fallback.worst_efficiency if fallback else None)
    if much_less:
        warnings.append(text)
    assert plan.tokens is not None
    remark = None if much_less else text
    return Terms(plan.tokens, plan.threshold, plan.environment, warnings, conditions, remark)


def given_terms(
    peers: int,
    supply: float,
    threshold: int,
    community: Environment | Ranges | None,
    conditions: Conditions,
) -> Terms:
    """Take a protocol as it is named. With a community, warn if peers would not follow it."""
    unequal, tries = bool(conditions.departures), conditions.tries
    tokens = whole_tokens(peers, supply, threshold, None if unequal else community, tries)
    warnings = []
    if abs(tokens - supply * peers) > 1e-6:
        warnings.append(
            f"tokens are whole, so {peers:,} peers get {tokens:,}, "
            f"which is {tokens / peers:.6g} a peer and not {supply:g}."
        )
    where = "in part or all of these ranges" if isinstance(community, Ranges) else "here"
    if community and unequal:
        if not outcome(as_ranges(community).low, tokens / peers, conditions).willing:
            warnings.append(
                f"with this supply and {conditions.words}, all trade stops {where}. "
                "`scripnet check` says more."
            )
    elif community and not check(community, tokens / peers, threshold, tries).equilibrium:
        warnings.append(f"this protocol is no equilibrium {where}. `scripnet check` says why.")
    middle = as_ranges(community).middle if community else None
    return Terms(tokens, threshold, middle, warnings, conditions)
