"""Why a trace departs from the model, whose peers all ask and are asked equally often."""

from dataclasses import dataclass

import numpy as np

from scripnet.lab.scenario.holdings_and_matching import Ints
from scripnet.lab.traces.numbering_peers import ANYONE, Peers
from scripnet.lab.traces.reading import Trace

_NAMED = 10
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Inequality:
    gini: float
    top_tenth: float
    """The share of the requests that falls to the busiest tenth of the peers."""
    never: int
    """Peers with none."""


@dataclass(frozen=True)
class Bottleneck:
    """A peer at which requests ended without a trade: `lost` of them."""

    name: str
    lost: int
    asked: int
    was_asked: int


@dataclass(frozen=True)
class Departure:
    file: str
    skipped: int
    any_provider: int
    asking: Inequality
    serving: Inequality
    bound: float
    """No threshold or conduct serves a larger share, with these starting tokens."""
    bound_earned: float
    """The same bound if peers start with no tokens, and so can spend only what they earn."""
    dry_peers: int
    full_peers: int
    ran_dry: list[Bottleneck]
    sat_full: list[Bottleneck]


def count(peers: Peers, size: int) -> Ints:
    """How often each peer occurs.

    It works in blocks, since `bincount` copies its input to 64 bits.
    """
    total = np.zeros(size + 1, np.int64)
    for first in range(0, len(peers), _BLOCK):
        total += np.bincount(peers[first : first + _BLOCK] - ANYONE, minlength=size + 1)
    return total[1:]


def departure(trace: Trace, start: Ints, dry: Ints, full: Ints) -> Departure:
    """Work out how the trace departs from the model.

    For each peer, `start` is its first holding, `dry` counts the requests that it could not pay
    for, and `full` counts those that it refused.
    """
    asked, was_asked = count(trace.clients, len(start)), count(trace.servers, len(start))
    anyone = len(trace) - int(was_asked.sum())

    def bound(tokens: Ints | int) -> float:
        # A peer buys no more than it starts with and earns. A request that names no server could
        # pay any peer, so each of those may allow one more purchase.
        return min(1.0, (int(np.minimum(asked, was_asked + tokens).sum()) + anyone) / len(trace))

    def worst(lost: Ints) -> list[Bottleneck]:
        peers = sorted(np.flatnonzero(lost).tolist(), key=lambda p: (-lost[p], trace.names[p]))
        return [
            Bottleneck(trace.names[p], int(lost[p]), int(asked[p]), int(was_asked[p]))
            for p in peers[:_NAMED]
        ]

    return Departure(
        trace.file,
        trace.skipped,
        anyone,
        inequality(asked),
        inequality(was_asked),
        bound(start),
        bound(0),
        int(np.count_nonzero(dry)),
        int(np.count_nonzero(full)),
        worst(dry),
        worst(full),
    )


def inequality(counts: Ints) -> Inequality:
    rising, size, total = np.sort(counts), len(counts), max(1, int(counts.sum()))
    gini = float(np.arange(1.0 - size, size, 2) @ rising) / (size * total)
    top = int(rising[-max(1, round(size / 10)) :].sum())
    return Inequality(gini, top / total, size - int(np.count_nonzero(counts)))
