"""Finds the supply that serves a trace best when each peer looks after itself."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import dropwhile, takewhile
from typing import Any

from scripnet.designer import NoEquilibrium, checking_protocol_keywords
from scripnet.designer.choosing.best_protocol import require_margin, whole_tokens
from scripnet.designer.model.community_parameters import MAX_THRESHOLD, Environment
from scripnet.lab.scenario.holdings_and_matching import Scenario
from scripnet.lab.scenario.parsing_ratio_and_half_life import Stakes
from scripnet.lab.traces import request_rate_and_presence
from scripnet.lab.traces.reading import Trace
from scripnet.lab.traces.replay import play, self_interested
from scripnet.node.best_response_strategy import BestResponse
from scripnet.protocol.errors import BadInput

MARGIN = 0.2

_SMALL_SUPPLIES = (0.25, 0.5, 0.75, 1, 1.5)
_MOST_SUPPLY = 10_000
_PAST_THE_PEAK = 0.8  # a search ends at a supply that serves only this part of the best share
_NOT_FOR_A_LOG = {
    "beta": "--half-life says how patient peers are",
    "rho": "the log says how often peers ask",
    "method": "it tries each supply in turn",
    "spread": "its peers differ by their own histories",
    "fallback": "it takes no ranges",
}


def read_margin(given: Mapping[str, Any]) -> float:
    """Read the margin, and refuse the options that apply only to a design for random matching."""
    for name, why in _NOT_FOR_A_LOG.items():
        if given.get(name) is not None:
            raise BadInput(f"a design from a trace has no use for --{name}: {why}. Leave it out")
    margin = (
        MARGIN
        if given.get("margin") is None
        else checking_protocol_keywords.number("margin", given["margin"])
    )
    require_margin(margin)
    return margin


def usual_threshold(supply: float) -> int:
    """For obedient peers where no threshold is given: twice the supply."""
    return min(math.ceil(2 * supply), MAX_THRESHOLD)


def supplies() -> Iterator[float]:
    """The supplies to try: a few fractions, whole numbers to 14, then steps of about a seventh."""
    yield from _SMALL_SUPPLIES
    supply = 2
    while supply <= _MOST_SUPPLY:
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
        shares, most = {}, 0.0
        for supply in dropwhile(lambda supply: supply < 1, supplies()):
            shares[supply] = self.served(supply, at_margin=True)
            most = max(most, shares[supply])
            if shares[supply] <= _PAST_THE_PEAK * most:
                break
        if shares[1] == most:  # the peak may lie under one token a peer
            for supply in takewhile(lambda supply: supply < 1, supplies()):
                shares[supply] = self.served(supply, at_margin=True)
        chosen = max(sorted(shares), key=shares.__getitem__)
        return chosen if shares[chosen] else None

    def protocol(self) -> tuple[float, int]:
        """The best supply, and the threshold that the median peer has come to by its last request.

        The threshold is raised if need be, so that a peer which holds the supply still serves.
        """
        trace, stakes = self._trace, self._stakes
        if (supply := self.best()) is None:
            raise NoEquilibrium(
                f"in {trace.file} no supply makes serving pay at a ratio of {self._lowered:g}, "
                "which is -r less the margin: a token waits too long to be spent. "
                "It takes a higher ratio, a longer half-life or a smaller --margin",
                Environment(stakes.ratio, 0.5).least_beta,
            )
        scenario = self_interested(self._scenario(supply, usual_threshold(supply), stakes.ratio))
        counts = play(scenario, trace).counts
        strategy = BestResponse(
            stakes.ratio, stakes.half_life, request_rate_and_presence.rate(trace)
        )
        first, last = request_rate_and_presence.spans(trace)

        histories = [(age, *counts.of(peer)) for peer, age in enumerate((last - first).tolist())]

        def most_refuse(holding: int) -> bool:
            return 2 * sum(strategy.serves(holding, *each) for each in histories) <= len(histories)

        threshold = int(supply)
        while threshold < MAX_THRESHOLD and not most_refuse(2 * threshold + 1):
            threshold = min(2 * threshold + 1, MAX_THRESHOLD)
        higher = range(threshold + 1, min(2 * threshold + 1, MAX_THRESHOLD + 1))
        return supply, threshold + bisect_left(higher, True, key=most_refuse)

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
