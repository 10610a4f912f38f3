"""Whether to serve: the one decision that the model leaves to each peer."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Demand:
    """A request from a member with a valid token, as a strategy sees it."""

    peer: str  # the id of the member that asks
    peer_name: str
    service: str
    holding: int  # the tokens that this node holds
    open_offers: int  # work begun or offered that is likely to be paid for, and all of this peer's
    threshold: int  # the threshold in the charter


Strategy = Callable[[Demand], bool]


def agrees(strategy: Strategy, demand: Demand) -> bool:
    answer: object = strategy(demand)
    if inspect.isawaitable(answer):  # it would pass for True, whatever it came to
        if inspect.iscoroutine(answer):
            answer.close()
        raise TypeError("a strategy must return a bool, not an awaitable")
    return bool(answer)


def threshold_strategy(demand: Demand) -> bool:
    """Serve up to the threshold, as in equation (1). Open offers count: each may earn a token."""
    return demand.holding + demand.open_offers <= demand.threshold
