"""Finds the supply that serves a trace best when each peer looks after itself."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from scripnet.designer.search.optimal import whole_tokens
from scripnet.lab.measures.payoffs import count
from scripnet.lab.scenario.population import Stakes
from scripnet.lab.scenario.scenario import Ints, Scenario
from scripnet.lab.supplies import (
    MOST_SUPPLY,
    SMALL_SUPPLIES,
    best_of,
    climb,
    median_threshold,
    no_supply,
    up_to_cliff,
    usual_threshold,
)
from scripnet.lab.traces import replay
from scripnet.lab.traces.outcomes import inequality
from scripnet.lab.traces.reader import Trace
from scripnet.lab.traces.replay import play, self_interested
from scripnet.node.strategy import BestResponse

ROUNDS = {86400: "a day", 3600: "an hour", 60: "a minute", 1: "a second"}


def supplies() -> Iterator[float]:
    """The supplies to try: a few fractions, whole numbers to 14, then steps of about a seventh."""
    yield from SMALL_SUPPLIES
    supply = 2
    while supply <= MOST_SUPPLY:
        yield supply
        supply += max(1, supply // 7)


class SupplySearch:
    """Replays one trace at many supplies. `replayed` is called after each replay."""

    def __init__(
        self,
        trace: Trace,
        stakes: Stakes,
        margin: float,
        tries: int,
        replayed: Callable[[], None] = lambda: None,
    ) -> None:
        self._trace, self._stakes, self._tries, self._replayed = trace, stakes, tries, replayed
        self._lowered = stakes.ratio * (1 - margin)
        self._shares: dict[tuple[float, float], float] = {}

    def tokens(self, supply: float) -> int:
        return whole_tokens(len(self._trace.names), supply, usual_threshold(supply))

    def served(self, supply: float, at_margin: bool = False) -> float:
        """The share of requests that self-interested peers serve."""
        ratio = self._lowered if at_margin else self._stakes.ratio
        if (supply, ratio) not in self._shares:
            scenario = self_interested(self._scenario(supply, usual_threshold(supply), ratio))
            self._shares[supply, ratio] = self._share(scenario)
        return self._shares[supply, ratio]

    def obeyed(self, supply: float, threshold: int) -> float:
        """The share that is served if every peer keeps to the threshold."""
        return self._share(self._scenario(supply, threshold, self._stakes.ratio))

    def best(self) -> float | None:
        """The least supply that serves most at the margin, or None if none serves any."""
        shares = climb(supplies(), lambda supply: self.served(supply, at_margin=True))
        return chosen if shares[chosen := best_of(shares)] else None

    def protocol(self) -> tuple[float, int]:
        """The best supply, and the threshold of the median peer at its last request."""
        trace, stakes = self._trace, self._stakes
        if (supply := self.best()) is None:
            raise no_supply(
                f"in {trace.file} no supply makes serving pay at a ratio of {self._lowered:g}, "
                "which is -r less the margin: a token waits too long to be spent",
                stakes.ratio,
            )
        scenario = self_interested(self._scenario(supply, usual_threshold(supply), stakes.ratio))
        counts = play(scenario, trace).counts
        strategy = BestResponse(stakes.ratio, stakes.half_life, replay.rate(trace))
        first, last = replay.spans(trace)
        histories = [(age, *counts.of(peer)) for peer, age in enumerate((last - first).tolist())]
        return supply, median_threshold(supply, strategy, histories)

    def _scenario(self, supply: float, threshold: int, ratio: float) -> Scenario:
        return Scenario(
            len(self._trace.names),
            self.tokens(supply),
            threshold,
            start="even",
            tries=self._tries,
            stakes=replace(self._stakes, ratio=ratio),
        )

    def _share(self, scenario: Scenario) -> float:
        share = play(scenario, self._trace).share
        self._replayed()
        return share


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
    `in_seconds` says whether the unit of time is known to be the second. `popularity` and
    `activity` are the `log_spread` of how often peers are asked, and of how often they ask."""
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
    (passed, cliff), curve = up_to_cliff(supplies(), supply, search.served), []
    for tried in passed:
        share, usual = search.served(tried), usual_threshold(tried)
        obedient = search.obeyed(tried, usual)
        curve.append(
            {"supply": tried, "self_interested": share, "threshold": usual, "obedient": obedient}
        )
    asked, was_asked = count(trace.clients, peers), count(trace.servers, peers)
    return TracePlan(
        supply=supply,
        threshold=threshold,
        efficiency=search.served(supply),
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
        implied=_implied(replay.rate(trace), stakes.half_life, in_seconds)
        | {"popularity": log_spread(was_asked), "activity": log_spread(asked)},
        trace={
            "file": trace.file,
            "matches": len(trace),
            "skipped": trace.skipped,
            "bad_rows": trace.bad_rows,
            "span": trace.span and asdict(trace.span),
            "asking": asdict(inequality(asked)),
            "serving": asdict(inequality(was_asked)),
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
    if not all(map(replay.rate, parts)):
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


def log_spread(counts: Ints) -> float | None:
    """The standard deviation of the log of the rates behind the counts, or None if all are 0.

    A count may be 0, and even equal rates give unequal counts. So this is the log-normal that has
    the counts' variance beyond Poisson's, which is mean² · (exp(sigma²) - 1).
    """
    if not (mean := float(counts.mean())):
        return None
    return math.sqrt(math.log1p(max(0.0, float(counts.var(ddof=1)) - mean) / mean**2))
