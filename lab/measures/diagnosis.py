"""Why requests go unserved, in a trace, an app or a live network, and whether trade has stalled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from scripnet.lab.scenario.scenario import Ints

_NAMED = 10
# A lull is a stall once it is this many times the mean gap between trades, and the longest gap.
_MEAN_GAPS, _LONGEST_GAPS = 12, 1.5
SHORTEST_STALL = 5.0  # seconds; a fetch takes two to ask a provider that declined again


@dataclass(frozen=True)
class Bottleneck:
    """A peer at which requests ended without a trade: `lost` of them."""

    name: str
    lost: int
    asked: int
    was_asked: int


@dataclass(frozen=True)
class Diagnosis:
    bound: float
    """No threshold or conduct serves a larger share, with these starting tokens."""
    bound_earned: float
    """The same if peers can spend only what they earn, as at any supply in the long run."""
    dry_peers: int
    full_peers: int
    ran_dry: list[Bottleneck]
    sat_full: list[Bottleneck]


@dataclass(frozen=True)
class Inequality:
    gini: float
    top_tenth: float
    """The share of the requests that falls to the busiest tenth of the peers."""
    never: int
    """Peers with none."""


class Span(Protocol):
    @property
    def text(self) -> str: ...


@dataclass(frozen=True)
class Departure:
    """What a trace held, and how it departs from the model's equal peers."""

    file: str
    skipped: int
    bad_rows: int
    span: Span | None
    any_provider: int
    asking: Inequality
    serving: Inequality


def diagnose(
    names: Sequence[str],
    asked: Ints,
    was_asked: Ints,
    dry: Ints,
    full: Ints,
    start: Ints | int = 0,
    to_anyone: int = 0,
) -> Diagnosis:
    """Diagnose a demand of at least one request.

    For each peer, `dry` counts the requests that it could not pay for, `full` those that it
    refused, and `start` is its first holding. `to_anyone` requests would take any server. Other
    requests that reached no server are taken to be meant for the same ones as those that did.
    """
    requests, reached = int(asked.sum()), int(was_asked.sum())
    to_anyone = to_anyone if reached else requests
    wanted = was_asked * ((requests - to_anyone) / max(reached, 1))

    def bound(tokens: Ints | int) -> float:
        # A peer buys no more than it starts with and earns. A request that names no server could
        # pay any peer, so each of those may allow one more purchase.
        return min(1.0, (float(np.minimum(asked, wanted + tokens).sum()) + to_anyone) / requests)

    def worst(lost: Ints) -> list[Bottleneck]:
        peers = sorted(np.flatnonzero(lost).tolist(), key=lambda p: (-lost[p], names[p]))
        return [
            Bottleneck(names[p], int(lost[p]), int(asked[p]), int(was_asked[p]))
            for p in peers[:_NAMED]
        ]

    peers = int(np.count_nonzero(dry)), int(np.count_nonzero(full))
    return Diagnosis(bound(start), bound(0), *peers, worst(dry), worst(full))


def is_stall(
    unserved: float,
    seconds: float,
    mean_gap: float,
    longest_gap: float = 0.0,
    shortest: float = SHORTEST_STALL,
) -> bool:
    """Whether trade has ended, if requests have gone `unserved` for so long since the last one.

    That must be far longer than the earlier gaps between trades, or half of all the `seconds`.
    """
    unusual = max(shortest, _MEAN_GAPS * mean_gap, _LONGEST_GAPS * longest_gap)
    return unserved > 0 and unserved >= min(unusual, seconds / 2)
