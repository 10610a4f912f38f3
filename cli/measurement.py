"""A measurement in words and tables, for `simulate` and `lab` alike."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from scripnet.cli.output import say, table

if TYPE_CHECKING:
    from scripnet.lab.measure import Measurement

_MOST_ROWS = 16
_BAR = 30


def count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{plural * (number != 1)}"


def show(measurement: Measurement) -> None:
    scenario, totals = measurement.scenario, measurement.totals
    say(
        f"{count(scenario.peers, 'peer')}, {count(scenario.tokens, 'token')}, "
        f"threshold {scenario.threshold}; {count(measurement.rounds, 'round')}, "
        f"seed {scenario.seed}."
    )
    say()
    _efficiency(measurement)
    say()
    say(f"How {count(measurement.matches, 'match', 'es')} ended")
    endings = ("traded", "the client had no token", "the server refused", "technical failure")
    width = len(f"{max(totals):,}")
    table(
        (ending, f"{number:>{width},}", f"{number / measurement.matches:6.1%}")
        for ending, number in zip(endings, totals, strict=True)
    )
    say()
    _holdings(measurement)


def _efficiency(measurement: Measurement) -> None:
    low, high = measurement.interval
    # Enough digits to tell the interval's ends apart.
    style = f".{max(1, math.ceil(-math.log10(max(high - low, 1e-9))) - 1)}%"
    say("Efficiency: the share of matches that ended in trade")
    measured = f"95% interval {low:{style}} to {high:{style}}"
    table(
        (name, f"{value:{style}}", remark)
        for name, value, remark in (
            ("measured", measurement.efficiency, measured),
            ("predicted", measurement.predicted, "exact, for a network of this size"),
            ("continuum", measurement.continuum, "the paper's limit for very many peers"),
        )
    )
    if measurement.too_short:
        say(
            "This run is too short to judge, so the interval is only a cautious bound. "
            f"Use --rounds {measurement.rounds_needed} or more."
        )
    elif low <= measurement.predicted <= high:
        say("The prediction is inside the interval.")
    elif measurement.totals.failed:
        say("The prediction is outside the interval. It does not allow for technical failures.")
    else:
        say("The prediction is outside the interval. Chance does that to about one run in 20.")


def _holdings(measurement: Measurement) -> None:
    levels = len(measurement.distribution)
    step = math.ceil(levels / _MOST_ROWS)
    bands = [(first, min(first + step, levels)) for first in range(0, levels, step)]
    seen = [sum(measurement.distribution[first:end]) for first, end in bands]
    say("Holdings: the share of peers, averaged over the run")
    rows = [
        (
            f"{first}" if end == first + 1 else f"{first}-{end - 1}",
            f"{share:8.1%}",
            f"{sum(measurement.steady_state[first:end]):12.1%}",
            "#" * round(_BAR * share / max(seen)),
        )
        for (first, end), share in zip(bands, seen, strict=True)
    ]
    table([("tokens", "measured", "steady state", ""), *rows])
