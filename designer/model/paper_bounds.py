"""The bounds of the paper's Theorems 8 and 10. In both, the paper's K is our ceiling."""

import math
from dataclasses import dataclass

from scripnet.designer.model.community_parameters import Environment, require_protocol


@dataclass(frozen=True)
class Bounds:
    supply_cap: float
    """No threshold is more efficient with this supply: Theorem 8 (i)."""
    ceiling_cap: float
    """No supply is more efficient with this threshold: Theorem 8 (ii) and (iii)."""
    balanced_ceilings: tuple[float, float]
    """Every balanced equilibrium has its ceiling between these: Theorem 10 (i)."""
    optimal_floor: float
    """The best robust equilibrium is at least this efficient: Theorem 10 (ii)."""


def bounds(environment: Environment, supply: float, threshold: int) -> Bounds:
    """What Theorem 8 says of the protocol, and Theorem 10 of the environment."""
    require_protocol(supply, threshold)
    # The bases of the paper's two logarithms are 1/(2(1 + δ)) and 1/(1 + δ), for impatience δ.
    log_base = math.log1p(environment.impatience)
    low = max(math.log1p(environment.ratio) / (math.log(2) + log_base) - 1, 0.0)
    high = (math.log(2) + math.log(environment.ratio)) / log_base
    return Bounds(
        supply_cap=1 - 1 / (2 * math.ceil(supply) + 1),
        ceiling_cap=((threshold + 1) / (threshold + 2)) ** 2,
        balanced_ceilings=(low, high),
        optimal_floor=(low / (low + 1)) ** 2,
    )
