"""Whether to serve: the one decision that the model leaves to each peer."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Demand:
    """A request from a member with a valid token, as a strategy sees it."""

    peer: str  # its id
    peer_name: str
    service: str
    holding: int
    open_offers: int  # work begun or offered that is likely to be paid for, and all of this peer's
    threshold: int  # the charter's


Strategy = Callable[[Demand], bool]


def threshold_strategy(demand: Demand) -> bool:
    """The paper's σ_K, equation (1). Open offers count, as each may soon be a token."""
    return demand.holding + demand.open_offers <= demand.threshold
