"""What a design from a trace and one for an app share: both try supplies, and find a cliff."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from scripnet.designer import NoEquilibrium, options
from scripnet.designer.model.environment import MAX_THRESHOLD, Environment
from scripnet.designer.search.optimal import require_margin
from scripnet.node.strategy import BestResponse
from scripnet.protocol.errors import BadInput

SMALL_SUPPLIES = (0.25, 0.5, 0.75, 1, 1.5)
MOST_SUPPLY = 10_000
COLLAPSED = 0.1  # trade has all but stopped when only this part of the design's is left
_PAST_THE_PEAK = 0.8  # a search ends at a supply that serves only this part of the best

# The options of the model of random matching, and why a design that tries supplies refuses each.
_OF_THE_MODEL = {
    "beta": "--half-life says how patient peers are",
    "rho": "the {source} says how often peers ask",
    "method": "it tries each supply in turn",
    "spread": "its peers differ by their own histories",
    "fallback": "it takes no ranges",
    "popularity": "the {source} says how often each peer is asked",
    "activity": "the {source} says how often each peer asks",
    "free_service": "it counts only the {source}'s requests, and each of those takes a token",
    "failure_rate": "a request fails only if it does so in the {source}",
}


class Source(NamedTuple):
    """Where a design's demand comes from, in the words of its messages."""

    design: str
    noun: str
    length: str
    margin: float  # if none is given

    @property
    def caveat(self) -> str:
        return (
            "The place of the cliff depends on how peers learn, and it comes nearer in a longer "
            f"{self.length}. Keep well short of it."
        )


LOG = Source("a design from a trace", "log", "log", 0.2)
# A log is one draw of its demand, while an app's is tried on several seeds.
APP = Source("a design for an app", "app", "run", 0.1)


def read_margin(given: Mapping[str, Any], source: Source = LOG) -> float:
    """Read the margin, and refuse the options that apply only to a design for random matching."""
    for name, why in _OF_THE_MODEL.items():
        if given.get(name) is not None:
            raise BadInput(
                f"{source.design} has no use for --{name.replace('_', '-')}: "
                f"{why.format(source=source.noun)}. Leave it out"
            )
    typed = given.get("margin")
    margin = source.margin if typed is None else options.number("margin", typed)
    require_margin(margin)
    return margin


def require_open(given: Mapping[str, Any], source: Source) -> None:
    """Require that the protocol is left to the design, and that a half-life is given."""
    for name in ("supply", "threshold"):
        if given.get(name) is not None:
            raise BadInput(f"{source.design} chooses the {name}: leave out --{name}")
    if given.get("half_life") is None:
        raise BadInput(
            f"{source.design} needs the delay that halves a gain, in place of --beta. "
            f"Give it as in: -r 5 --half-life {'90d' if source is LOG else '2m'}"
        )


def usual_threshold(supply: float) -> int:
    """For obedient peers where no threshold is given: twice the supply."""
    return min(math.ceil(2 * supply), MAX_THRESHOLD)


def climb(
    ladder: Iterable[float],
    served: Callable[[float], float],
    is_last: Callable[[float], bool] = lambda supply: False,
) -> dict[float, float]:
    """What each supply serves, from one token a peer up the rising `ladder` until past the peak."""
    under, tried = [], dict[float, float]()
    for supply in ladder:
        if supply < 1:
            under.append(supply)
            continue
        tried[supply] = served(supply)
        if tried[supply] <= _PAST_THE_PEAK * max(tried.values()) or is_last(supply):
            break
    if best_of(tried) == min(tried):  # the peak may lie under one token a peer
        tried |= {supply: served(supply) for supply in under}
    return tried


def best_of(tried: Mapping[float, float]) -> float:
    """The least supply that serves most."""
    return max(sorted(tried), key=tried.__getitem__)


def up_to_cliff(
    ladder: Iterable[float],
    design: float,
    served: Callable[[float], float],
    is_last: Callable[[float], bool] = lambda supply: False,
) -> tuple[list[float], float | None]:
    """The supplies of a design's curve, and the cliff with which they end if there is one."""
    passed = []
    for supply in ladder:
        passed.append(supply)
        if supply > design and served(supply) <= COLLAPSED * served(design):
            return passed, supply
        if supply > design and is_last(supply):
            break
    return passed, None


def median_threshold(
    supply: float, strategy: BestResponse, histories: Sequence[Sequence[Any]]
) -> int:
    """The threshold that the median peer has come to, each with the fields of its `History`.

    It is raised if need be, so that a peer which holds the supply still serves.
    """

    def most_refuse(holding: int) -> bool:
        return 2 * sum(strategy.serves(holding, *each) for each in histories) <= len(histories)

    threshold = int(supply)
    while threshold < MAX_THRESHOLD and not most_refuse(2 * threshold + 1):
        threshold = min(2 * threshold + 1, MAX_THRESHOLD)
    higher = range(threshold + 1, min(2 * threshold + 1, MAX_THRESHOLD + 1))
    return threshold + bisect_left(higher, True, key=most_refuse)


def no_supply(finding: str, ratio: float, remark: str = "") -> NoEquilibrium:
    return NoEquilibrium(
        f"{finding}. It takes a higher ratio, a longer half-life or a smaller --margin{remark}",
        Environment(ratio, 0.5).least_beta,
    )


def plotted(by_trades: bool) -> tuple[str, str]:
    """The keys of a curve's point that a chart shows: the self-interested, then the obedient."""
    return ("trades", "obedient_trades") if by_trades else ("self_interested", "obedient")
