"""A measurement in words and tables, for `simulate` and `lab` alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from scripnet.cli.telling.output import count, say, table

if TYPE_CHECKING:
    from scripnet.lab.measuring.measure import Measurement
    from scripnet.lab.measuring.result import Run

_BAR = 30


def show(run: Run) -> None:
    """Print a finished run of any workload, with its audit."""
    from scripnet.cli import traces
    from scripnet.lab.traces.result import Replayed

    if isinstance(run.measurement, Replayed):
        traces.show(run.measurement)
    else:
        _rounds(run.measurement)
    if run.audit:
        counts = (f"{n:,} {name}" for name, n in run.audit.to_json().items() if isinstance(n, int))
        say(f"\nAudit: {', '.join(counts)}.")


def _rounds(measurement: Measurement) -> None:
    from scripnet.lab.reporting import wording

    scenario = measurement.scenario
    terms = ", ".join([f"threshold {scenario.threshold}", *wording.departures(scenario)])
    say(
        f"{count(scenario.peers, 'peer')}, {count(scenario.tokens, 'token')}, "
        f"{terms}; {count(measurement.rounds, 'round')}, "
        f"seed {scenario.seed}."
    )
    say(wording.verdict(measurement))
    say()
    _efficiency(measurement)
    say()
    say(f"How {count(measurement.matches, 'match', 'es')} ended")
    show_endings(wording.endings(measurement))
    say()
    _holdings(wording.holding_bands(measurement))
    if scenario.mix:
        say()
        _groups(measurement)


def show_endings(endings: Sequence[tuple[str, int]]) -> None:
    numbers = [number for _, number in endings]
    width, total = len(f"{max(numbers):,}"), sum(numbers)
    table((name, f"{number:>{width},}", f"{number / total:6.1%}") for name, number in endings)


def _efficiency(measurement: Measurement) -> None:
    from scripnet.lab.reporting import wording

    say("Efficiency: the share of matches that ended in trade")
    exact, limit = "exact, for a network of this size", "the paper's limit for very many peers"
    if measurement.scenario.spread:
        exact, limit = "exact, for the peers drawn", "the design's promise, for very many peers"
    elif measurement.scenario.tries > 1:
        limit = "the limit for very many peers"
    exact += " if all complied" * bool(measurement.scenario.deviants)
    table(
        (name, wording.percent(value, measurement.interval), remark)
        for name, value, remark in (
            (
                "measured",
                measurement.efficiency,
                f"95% interval {wording.span(measurement.interval)}",
            ),
            ("predicted", measurement.predicted, exact),
            ("continuum", measurement.continuum, limit),
        )
    )
    say(wording.efficiency_note(measurement))


def _holdings(bands: list[tuple[str, float, float]]) -> None:
    say("Holdings: the share of peers, averaged over the run")
    most = max(seen for _, seen, _ in bands)
    rows = [
        (label, f"{seen:8.1%}", f"{due:12.1%}", "#" * round(_BAR * seen / most))
        for label, seen, due in bands
    ]
    table([("tokens", "measured", "steady state", ""), *rows])


def _groups(measurement: Measurement) -> None:
    from scripnet.lab.reporting import wording

    say("By strategy: the mean for a peer, with its 95% interval")
    rows = [
        (
            group.strategy,
            f"{group.peers:,}",
            wording.estimate(group.bought, 1),
            wording.estimate(group.served, 1),
            wording.estimate(group.payoff) if group.payoff else "-",
            "-" if group.computed is None else f"{group.computed:z,.2f}",
        )
        for group in measurement.groups
    ]
    table([("strategy", "peers", "bought", "served", "discounted payoff", "computed"), *rows])
    for remark in wording.payoff_notes(measurement):
        say(remark)
