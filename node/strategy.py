"""Whether to serve: the threshold rule, tit-for-tat, and a selfish peer's best response."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral, Real

from scripnet.protocol.errors import BadInput

_LN_2 = math.log(2)
_FORECAST_WEIGHT = 10  # the community's rate counts as this many observations of a peer's own
_WORTHLESS = ContextVar("tokens_are_worthless", default=False)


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
    given: int = field(default=0, compare=False)  # services that this peer paid for or is offered
    got: int = field(default=0, compare=False)  # services that this node has bought from this peer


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


def tit_for_tat(demand: Demand) -> bool:
    """Serve a peer unless it has been given more than it gave back, whatever this node holds."""
    return demand.given <= demand.got


@contextmanager
def worthless_tokens() -> Iterator[None]:
    """Make every `best_response` strategy refuse to serve while the block runs.

    A baseline run needs this. The context variable reaches the strategy even if a user's function
    has wrapped it.
    """
    before = _WORTHLESS.set(True)
    try:
        yield
    finally:
        _WORTHLESS.reset(before)


@dataclass(frozen=True)
class BestResponse:
    ratio: float
    half_life: float
    rate: float

    def __call__(self, demand: Demand) -> bool:
        past, holding = demand.history, demand.holding + demand.open_offers
        return not _WORTHLESS.get() and self.serves(
            holding, past.age, past.was_asked, past.asked, past.could_pay, past.bought
        )

    def serves(
        self, holding: int, age: float, was_asked: int, asked: int, could_pay: int, bought: int
    ) -> bool:
        """Whether one more token is worth a service's cost, if the rates seen so far were to last.

        It is worth the cost if `ratio` is at least w, which is found as follows. Start from w = 1
        and D = 0, and take `holding` + 1 steps of D = (discount·w + earn·D) / buy and w = w + D.
        Here discount is ln 2 over the half-life, and earn and buy are the rates at which the peer
        can earn and spend tokens. The steps are linear, so w is a weighted sum of two powers, and a
        large holding takes no longer to judge than a small one.
        """
        weight = _FORECAST_WEIGHT
        time = age + weight / self.rate
        earn = (was_asked + weight) / time
        buy = (asked + weight) / time * (bought + weight) / (could_pay + weight)
        impatience, surplus = _LN_2 / self.half_life / buy, earn / buy
        lean, coupling = 1 + impatience - surplus, 4 * impatience * surplus
        try:
            gap = math.sqrt(lean * lean + coupling)
            larger = (1 + impatience + surplus + gap) / 2
            # The two forms are equal. Each avoids the subtraction that would lose its digits.
            share = (gap + lean if lean > 0 else coupling / (gap - lean)) / (2 * gap)
            steps = holding + 1
            least_ratio = share * larger**steps + (1 - share) * (surplus / larger) ** steps
        except OverflowError:
            return False
        return least_ratio <= self.ratio


def best_response(ratio: float, half_life: float, rate: float) -> Strategy:
    """A strategy that serves only while the node's own history says that another token pays.

    `ratio` is a service's benefit over its cost, and `half_life` the seconds of delay that halve a
    gain. `rate` is how many requests a second the average member makes. The node starts from that
    forecast, and its own counts soon outweigh it. The node's threshold plays no part.
    """
    for value, least, meaning in (
        (ratio, 1, "the ratio of benefit to cost is a finite number above 1"),
        (half_life, 0, "the half-life is a finite number of seconds above 0"),
        (rate, 0, "the rate is a finite number of requests a second above 0"),
    ):
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and least < float(value) < math.inf):
            raise BadInput(f"{meaning}, not {value!r:.40}")
    return BestResponse(float(ratio), float(half_life), float(rate))
