"""Why a trace departs from the model, whose peers all ask and are asked equally often."""

from dataclasses import dataclass

import numpy as np

from scripnet.lab.measuring.diagnosis import Diagnosis, diagnose
from scripnet.lab.scenario.holdings_and_matching import Ints
from scripnet.lab.traces.numbering_peers import ANYONE, Peers
from scripnet.lab.traces.reading import Span, Trace

_BLOCK = 1 << 20


@dataclass(frozen=True)
class Inequality:
    gini: float
    top_tenth: float
    """The share of the requests that falls to the busiest tenth of the peers."""
    never: int
    """Peers with none."""


@dataclass(frozen=True)
class Departure(Diagnosis):
    file: str
    skipped: int
    bad_rows: int
    span: Span | None
    any_provider: int
    asking: Inequality
    serving: Inequality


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
    return Departure(
        **vars(diagnose(trace.names, asked, was_asked, dry, full, start, anyone)),
        file=trace.file,
        skipped=trace.skipped,
        bad_rows=trace.bad_rows,
        span=trace.span,
        any_provider=anyone,
        asking=inequality(asked),
        serving=inequality(was_asked),
    )


def inequality(counts: Ints) -> Inequality:
    rising, size, total = np.sort(counts), len(counts), max(1, int(counts.sum()))
    gini = float(np.arange(1.0 - size, size, 2) @ rising) / (size * total)
    top = int(rising[-max(1, round(size / 10)) :].sum())
    return Inequality(gini, top / total, size - int(np.count_nonzero(counts)))
