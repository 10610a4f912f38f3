"""A design from a trace, with all that is reported beside it."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from scripnet.lab.scenario.parsing_ratio_and_half_life import Stakes
from scripnet.lab.traces import request_rate_and_presence
from scripnet.lab.traces.best_supply import SupplySearch, supplies, usual_threshold
from scripnet.lab.traces.departure_from_model import count, inequality
from scripnet.lab.traces.reading import Trace

CAVEAT = (
    "The place of the cliff depends on how peers learn, and it comes nearer in a longer log. "
    "Keep well short of it."
)
COLLAPSED = 0.1  # trade has all but stopped when only this part of the design's share is left
ROUNDS = {86400: "a day", 3600: "an hour", 60: "a minute", 1: "a second"}


@dataclass(frozen=True)
class TracePlan:
    """A design from a community's log. Each share is of the log's requests."""

    supply: float
    threshold: int  # the one to recommend: the median self-interested peer's own
    efficiency: float  # the share served if each peer looks after itself
    worst_efficiency: float  # the same when the ratio is lowered by the margin
    obedient: float  # the share served if each peer keeps to the threshold
    cliff: float | None  # the least supply tried that leaves under a tenth of `efficiency`
    ratio: float
    half_life: float  # in seconds, or in the unit of the log's times
    margin: float
    tries: int
    peers: int
    tokens: int
    curve: list[dict[str, Any]] = field(repr=False)
    """For each `supply` tried, the `self_interested` share, and the `obedient` at `threshold`."""
    halves: dict[str, Any] | None = field(repr=False)
    """The first half's `supply`, what it serves in the `first` and the `second`, and the second's
    own `second_supply` with its share, `second_best`. None if the first half allows no design."""
    implied: dict[str, Any] = field(repr=False)
    """A peer's `rate` of requests, and the `rho` and `beta` of a `round` of that length.
    `in_seconds` says whether the unit of time is known to be the second."""
    trace: dict[str, Any] = field(repr=False)
    """Its `file`, `matches`, `skipped`, `bad_rows` and `span`, and the inequality of `asking` and
    `serving`."""

    def to_json(self) -> dict[str, Any]:
        """What `scripnet design --trace` prints with `--json`."""
        return asdict(self)


def make_plan(
    trace: Trace,
    stakes: Stakes,
    margin: float,
    tries: int,
    in_seconds: bool,
    replayed: Callable[[], None],
) -> TracePlan:
    def search_of(part: Trace) -> SupplySearch:
        return SupplySearch(part, stakes, margin, tries, replayed)

    search, peers = search_of(trace), len(trace.names)
    supply, threshold = search.protocol()
    efficiency, curve, cliff = search.served(supply), [], None
    for tried in supplies():
        share, usual = search.served(tried), usual_threshold(tried)
        obedient = search.obeyed(tried, usual)
        curve.append(
            {"supply": tried, "self_interested": share, "threshold": usual, "obedient": obedient}
        )
        if tried > supply and share <= COLLAPSED * efficiency:
            cliff = tried
            break
    return TracePlan(
        supply=supply,
        threshold=threshold,
        efficiency=efficiency,
        worst_efficiency=search.served(supply, at_margin=True),
        obedient=search.obeyed(supply, threshold),
        cliff=cliff,
        ratio=stakes.ratio,
        half_life=stakes.half_life,
        margin=margin,
        tries=tries,
        peers=peers,
        tokens=search.tokens(supply),
        curve=curve,
        halves=_halves(trace, search_of),
        implied=_implied(request_rate_and_presence.rate(trace), stakes.half_life, in_seconds),
        trace={
            "file": trace.file,
            "matches": len(trace),
            "skipped": trace.skipped,
            "bad_rows": trace.bad_rows,
            "span": trace.span and asdict(trace.span),
            "asking": asdict(inequality(count(trace.clients, peers))),
            "serving": asdict(inequality(count(trace.servers, peers))),
        },
    )


def _halves(trace: Trace, search_of: Callable[[Trace], SupplySearch]) -> dict[str, Any] | None:
    """Design on the trace's first half, and see how well that serves its second.

    Each half is replayed as a log of its own, with even tokens and no history.
    """
    assert trace.times is not None
    middle = len(trace) // 2
    parts = [
        replace(trace, clients=trace.clients[at], servers=trace.servers[at], times=trace.times[at])
        for at in (slice(middle), slice(middle, None))
    ]
    if not all(map(request_rate_and_presence.rate, parts)):
        return None
    first, second = map(search_of, parts)
    if (chosen := first.best()) is None:
        return None
    hindsight = second.best()
    return {
        "supply": chosen,
        "first": first.served(chosen),
        "second": second.served(chosen),
        "second_supply": hindsight,
        "second_best": None if hindsight is None else second.served(hindsight),
    }


def _implied(rate: float, half_life: float, in_seconds: bool) -> dict[str, Any]:
    """The rho and beta that a trace implies.

    The round is the longest usual length of time in which at most half of the peers ask.
    """
    longest = 0.5 / rate
    fitting = [length for length in ROUNDS if in_seconds and length <= longest]
    length = max(fitting, default=10.0 ** math.floor(math.log10(longest)))
    # The paper's equations are those of continuous time with a discount rate of (1 - beta) / beta.
    beta = 1 / (1 + length * math.log(2) / half_life)
    return {
        "rate": rate,
        "round": length,
        "rho": rate * length,
        "beta": beta,
        "in_seconds": in_seconds,
    }
