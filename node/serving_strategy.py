"""Whether to serve: the one decision that the model leaves to each peer."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral

from scripnet.protocol.errors import BadInput


@dataclass(frozen=True, slots=True)
class History:
    """What a `Node` has seen before the request at hand. It is kept in memory, not in the home."""

    age: float = 0.0  # seconds since the first request that it made or was asked to serve
    was_asked: int = 0  # requests that it served or declined, a repeated one once
    asked: int = 0  # its own requests that have ended
    could_pay: int = 0  # those of them for which it had a token
    bought: int = 0  # those of them that were served


@dataclass(frozen=True)
class Demand:
    """A request from a member that shows a token, as a strategy sees it."""

    peer: str  # the id of the member that asks
    peer_name: str
    service: str
    holding: int  # the tokens that this node holds
    open_offers: int  # work begun or offered that is likely to be paid for, and all of this peer's
    threshold: int  # this node's own, which by default is the charter's
    history: History = field(default=History(), compare=False)  # this node's own
    repeat: bool = field(default=False, compare=False)  # a fetch asks again for a declined piece


Strategy = Callable[[Demand], bool]


def agrees(strategy: Strategy, demand: Demand) -> bool:
    answer: object = strategy(demand)
    if inspect.isawaitable(answer):  # an awaitable is always true, whatever it would return
        if inspect.iscoroutine(answer):
            answer.close()
        raise TypeError("a strategy must return a bool, not an awaitable")
    return bool(answer)


def require_threshold(threshold: object) -> None:
    if isinstance(threshold, bool) or not isinstance(threshold, Integral) or int(threshold) < -1:
        raise BadInput(
            "a threshold is a whole number of 0 or more, or -1 never to serve, "
            f"not {threshold!r:.40}"
        )


def threshold_strategy(demand: Demand) -> bool:
    """Serve up to the threshold, as in equation (1). Open offers count: each may earn a token."""
    return demand.holding + demand.open_offers <= demand.threshold
