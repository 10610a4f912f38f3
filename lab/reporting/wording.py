"""What a measurement means, in the words that the terminal and the report share."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from scripnet.lab.measuring.measure import Measurement, Outcome
from scripnet.lab.measuring.payoffs import Estimate
from scripnet.lab.scenario.matching import Scenario
from scripnet.lab.scenario.strategies import NEVER
from scripnet.lab.traces import wording as replays
from scripnet.lab.traces.result import Replayed

_MOST_BANDS = 16
_MOST_CHOICES = 5
ENDINGS = (
    "traded",
    "the client had no token",
    "the server refused",
    "technical failure",
    "the client was hoarding",
)


def percent(share: float, interval: tuple[float, float]) -> str:
    """With enough digits to tell the interval's ends apart."""
    width = max(interval[1] - interval[0], 1e-9)
    return f"{share:.{max(1, math.ceil(-math.log10(width)) - 1)}%}"


def span(interval: tuple[float, float]) -> str:
    return " to ".join(percent(end, interval) for end in interval)


def estimate(value: Estimate, digits: int = 2) -> str:
    ends = value.interval and " to ".join(f"{end:z,.{digits}f}" for end in value.interval)
    return f"{value.mean:z,.{digits}f}" + (f" ({ends})" if ends else "")


def departures(scenario: Scenario) -> list[str]:
    """The options in which the peers are not the paper's."""
    spread, tries = scenario.spread, scenario.tries
    return (
        [f"spread {spread:g}"] * bool(spread)
        + [f"tries {tries:,}"] * (tries > 1)
        + [f"witnesses {scenario.witnesses}"] * bool(scenario.witnesses)
        + [f"uptime {scenario.uptime:g}"] * (scenario.uptime < 1)
    )


def verdict(run: Measurement) -> str:
    """One sentence."""
    if isinstance(run, Replayed):
        return replays.verdict(run)
    scenario, settled = run.scenario, run.settled
    seen, due = (percent(share, run.interval) for share in (run.efficiency, run.predicted))
    if run.absences:
        return (
            f"With peers online {100 * scenario.uptime:g}% of the time, {seen} of matches ended in "
            f"trade; the predicted {due} assumes that everyone is online."
        )
    if run.unlike:
        return (
            f"{seen} of the app's requests ended in trade. The run was unlike the model, so the "
            f"predicted {due} does not apply."
        )
    if scenario.deviants:
        return (
            f"With {scenario.deviants:,} of {scenario.peers:,} peers on other strategies, {seen} "
            f"of matches ended in trade; the {due} predicted for compliant peers does not apply."
        )
    if _flooded(run):
        return (
            "The tokens fill every peer to the ceiling that suits its ratio, so trade stops: "
            f"{seen} of matches ended in trade."
        )
    if settled:
        comparison = _compare(run, settled.efficiency, settled.interval, settled.too_short)
        return (
            f"From the {scenario.start} start, holdings reached the steady state in round "
            f"{settled.round:,}; after that, {comparison}."
        )
    if not run.prediction_applies:
        return (
            f"From the {scenario.start} start, the run ended before holdings had settled, so it is "
            f"too short to judge: {seen} of matches ended in trade, and the predicted {due} "
            "does not apply yet."
        )
    return f"{_compare(run, run.efficiency, run.interval, run.too_short)}."


def _flooded(run: Measurement) -> bool:
    return bool(run.scenario.population and run.scenario.population.flooded)


def _compare(run: Measurement, share: float, interval: tuple[float, float], short: bool) -> str:
    seen, due = percent(share, interval), percent(run.predicted, interval)
    if short:
        relation = "but the run is too short to judge"
    elif interval[0] <= run.predicted <= interval[1]:
        relation = "in line with"
    else:
        relation = "which is above" if share > run.predicted else "which is below"
    return f"{seen} of matches ended in trade, {relation} the predicted {due}"


def efficiency_note(run: Measurement) -> str:
    """How far the interval and the prediction can be trusted."""
    if run.unlike is not None:
        return _app_note(run)
    if run.absences:
        asked, failed = run.absences.between_online, run.absences.failed_between_online
        return (
            f"Of {asked:,} requests between online peers, {failed:,} failed for a technical reason "
            f"({failed / max(asked, 1):.1%}). The prediction assumes that everyone is online, and "
            "the interval does not allow for spells, so it is only a rough guide."
        )
    if run.scenario.deviants:
        return (
            "The prediction and the steady state assume that every peer complies. A mix may drift "
            "for the whole run, so its interval is only a rough guide."
        )
    if _flooded(run):
        return "More rounds would change nothing. These peers need a lower supply."
    if not run.prediction_applies:
        note = "The prediction does not apply to the whole run, which began off the steady state."
        if run.settled:
            later = f"After round {run.settled.round:,} the 95% interval is"
            note += f" {later} {span(run.settled.interval)}."
        return note + " Use more --rounds." * (not run.settled or run.settled.too_short)
    if run.too_short:
        return (
            "This run is too short to judge, so the interval is only a cautious bound. "
            f"Use --rounds {run.rounds_needed} or more."
        )
    if run.interval[0] <= run.predicted <= run.interval[1]:
        return "The prediction is inside the interval."
    if run.totals.failed:
        return "The prediction is outside the interval. It does not allow for technical failures."
    return "The prediction is outside the interval. Chance does that to about one run in 20."


def _app_note(run: Measurement) -> str:
    note = f"Every {run.scenario.pairs:,} of the app's requests count as a round. "
    if run.unlike:
        return note + (
            f"Unlike in the model, {'; '.join(run.unlike)}. Such a run may drift, so its interval "
            "is only a rough guide."
        )
    if run.too_short or not run.prediction_applies:
        return note + "This run is too short to judge. Use more --seconds."
    return note + (
        "The prediction is for peers that ask at random, token or no token, and never wait."
    )


def payoff_notes(run: Measurement) -> list[str]:
    environment, notes = run.scenario.environment, []
    if environment is None:
        notes.append("Payoffs need a benefit and a discount: give -r and --beta.")
    elif (left := environment.beta**run.rounds) > 0.01:
        notes.append(
            f"Rounds after the last would carry {left:.0%} of the weight. Tokens left over count "
            "for nothing, which flatters peers that do not serve."
        )
    if any(group.computed is not None for group in run.groups):
        notes.append(
            "Computed is what the Bellman equations give one such peer among very many compliant "
            "ones. A small network, or one where many deviate, departs from it."
        )
    if run.learned:
        common = sorted(run.learned.items(), key=lambda choice: -choice[1])[:_MOST_CHOICES]
        total = sum(run.learned.values())
        choices = ", ".join(
            f"{'never serve' if threshold == NEVER else threshold} ({peers / total:.1%})"
            for threshold, peers in common
        )
        notes.append(f"The best-responding peers' commonest final thresholds: {choices}.")
    return notes


def endings(run: Measurement) -> list[tuple[str, int]]:
    """How many matches ended each way. Hoarding is listed only where it happened."""
    rows = list(zip(ENDINGS, run.totals, strict=True))
    if away := run.absences:
        rows[Outcome.FAILED : Outcome.HOARDED] = [
            ("the server was away", away.no_server),
            ("too many witnesses were away", away.no_witnesses),
            ("other technical failure", run.totals.failed - away.no_server - away.no_witnesses),
        ]
    return rows if run.totals.hoarded else rows[:-1]


def holding_bands(run: Measurement) -> list[tuple[str, float, float]]:
    """A few ranges of holdings, each with its measured and its steady share of the peers."""
    levels = run.scenario.ceiling + 1
    if run.scenario.spread:  # up to the highest of the peers' own ceilings
        levels = max(held for held, share in enumerate(run.steady_state) if share) + 1
    step = math.ceil(levels / _MOST_BANDS)
    ranges = [(first, min(first + step, levels)) for first in range(0, levels, step)]
    bands = [
        (
            f"{first}" if end == first + 1 else f"{first}-{end - 1}",
            sum(run.distribution[first:end]),
            sum(run.steady_state[first:end]),
        )
        for first, end in ranges
    ]
    if len(run.distribution) > levels:
        bands.append((f"{levels}+", sum(run.distribution[levels:]), 0.0))
    return bands


def sweep_table(
    parameter: str, rows: Sequence[Mapping[str, Any]]
) -> tuple[list[str], list[list[str]]]:
    """The headings and cells of those columns that say something."""
    share = "{:.1%}".format
    columns: dict[str, Callable[[Any], str]] = {
        parameter: "{:.10g}".format,
        "supply": "{:.6g}".format,
        "threshold": str,
        "tokens": str,
        "efficiency": share,
        "equilibrium": lambda holds: "yes" if holds else "no",
        "collapse_ratio": "{:.4g}".format,
        "predicted": share,
        "seed": str,
        "simulated": share,
        "simulated_low": share,
        "simulated_high": share,
        "note": lambda words: words.partition(":")[0],
    }
    if len({row["seed"] for row in rows} - {None}) < 2:
        del columns["seed"]
    used = [name for name in columns if any(row[name] not in (None, "") for row in rows)]
    heads = [name.removeprefix("simulated_").replace("collapse_ratio", "cliff") for name in used]
    return heads, [["" if row[n] is None else columns[n](row[n]) for n in used] for row in rows]
