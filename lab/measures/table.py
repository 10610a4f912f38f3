"""The table of measures, which a run's JSON, its CSV files, its report and a sweep all read.

Nothing is published unless a row here names it. The order of the rows is that of keys and columns.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from enum import Flag, auto
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from scripnet.lab.measures import baseline
from scripnet.lab.measures.counts import Round
from scripnet.lab.scenario.lines import QUANTITIES
from scripnet.lab.scenario.strategies import APP, COMPLIANT
from scripnet.protocol.limits import BYTES_PER_TOKEN

if TYPE_CHECKING:
    from scripnet.lab.measures.run import Run


class Shown(Flag):
    JSON = auto()  # a key of `result.json`, and an attribute of a `Result`
    REPORT = auto()  # a line in the terminal and on the page
    SWEEP = auto()  # a column of a sweep's rows
    MEANS = auto()  # a column of a sweep that is also averaged over its seeds
    ROUNDS = auto()  # a column of `rounds.csv`, so it reads a value for each round
    PEERS = auto()  # a column of `peers.csv`, so it reads a value for each peer


JSON, REPORT, SWEEP, MEANS, ROUNDS, PEERS = Shown
TIMING, OTHER = "Lines and timing", "Other measures"
_RECORDED = re.compile(r".+_(median|p95)(_.+)?")


@dataclass(frozen=True)
class Measure:
    name: str
    read: Callable[[Run], Any]
    shown: Shown = JSON
    when: Callable[[Run], object] = lambda run: True
    """Whether a run has this measure. If it has not, the key or the column is left out."""
    spell: Callable[[Any], str] | None = None
    """Words a value for the report, and for a sweep's printed table, which else leaves it out."""
    label: str = ""
    """What the report and a sweep's printed table call it, if not its name."""
    section: str = OTHER


def measures(shown: Shown, run: Run | None = None) -> list[Measure]:
    """The rows that are shown in that place: all of them, or those that `run` has."""
    return [row for row in MEASURES if shown in row.shown and (run is None or row.when(run))]


def values(shown: Shown, run: Run) -> dict[str, Any]:
    found = {row.name: plain(row.read(run)) for row in measures(shown, run)}
    return found | recorded_columns(run) if shown & (SWEEP | MEANS) else found


def recorded_columns(run: Run) -> dict[str, float]:
    """`NAME_median` and `NAME_p95` for each of an app's own measures.

    With several groups each also has `_GROUP` after that, and a baseline's have `baseline_` before.
    """
    found = {}
    for prefix, side in (("", run), ("baseline_", run.sound_baseline)):
        for name, recorded in side.recorded.items() if side else ():
            spreads = {"": recorded.overall}
            if len(run.scenario.groups) > 1:
                spreads |= {f"_{group}": spread for group, spread in recorded.groups.items()}
            for suffix, spread in spreads.items():
                found[f"{prefix}{name}_median{suffix}"] = spread.median
                found[f"{prefix}{name}_p95{suffix}"] = spread.p95
    return found


def is_recorded(column: str) -> bool:
    """Whether a sweep's column is one of the `recorded_columns`, which are averaged over seeds."""
    return bool(_RECORDED.fullmatch(column)) and all(column != row.name for row in MEASURES)


def plain(value: Any) -> Any:
    """The value in the types that JSON has."""
    if hasattr(value, "to_json"):
        value = value.to_json()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    return list(map(plain, value)) if isinstance(value, list | tuple) else value


def _fields(part: str, names: str, shown: Shown = JSON, **rest: Any) -> list[Measure]:
    """A row for each of the named attributes of a part of the run. A run may lack that part."""
    rest = {"when": attrgetter(part)} | rest
    return [Measure(name, attrgetter(f"{part}.{name}"), shown, **rest) for name in names.split()]


def _percentile(kind: str, which: str, **rest: Any) -> Measure:
    def read(run: Run) -> float | None:
        return getattr(getattr(run.timing, kind), which, None)

    return Measure(f"{kind}_{which}", read, SWEEP, _of_nodes, **rest)


def _ending(name: str) -> Measure:
    return Measure(name, lambda run: map(attrgetter(name), run.measurement.by_round), ROUNDS)


def _per_peer(name: str, path: str, kind: type = int, **rest: Any) -> Measure:
    """A column that is read only as far as it is used, since a report shows few of the peers."""
    return Measure(name, lambda run: map(kind, attrgetter(path)(run)), PEERS, **rest)


def _line(name: str) -> Measure:
    def read(run: Run) -> Iterator[float | None]:
        return (line.get(name) for line in run.scenario.drawn_lines())

    return Measure(name, read, PEERS, lambda run: name in run.scenario.shaped)


def _learned(run: Run) -> list[dict[str, int]] | None:
    learned = run.measurement.learned
    return [{"threshold": k, "peers": n} for k, n in learned.items()] if learned else None


def _of_baseline(read: Callable[..., Any]) -> Callable[[Run], Any]:
    return lambda run: read(run.measurement, run.baseline)


def _round_efficiencies(run: Run) -> Iterator[float | None]:
    return (each.trades / sum(each) if any(each) else None for each in run.measurement.by_round)


def _slice_ends(run: Run) -> Iterator[float]:
    seconds, slices = run.measurement.seconds, run.measurement.rounds
    return (round(seconds * number / slices, 6) for number in range(1, slices + 1))


def _strategies(run: Run) -> Iterator[str]:
    return (APP if run.app and each == COMPLIANT else each for each in run.scenario.strategies)


def _groups(run: Run) -> Iterator[str]:
    return (group.name for group in run.measurement.groups for _ in range(group.peers))


def _present(name: str, field: str) -> Measure:
    present = attrgetter("measurement.present")
    return Measure(name, lambda run: map(attrgetter(field), present(run)), ROUNDS, present)


def _payoffs(run: Run) -> Iterator[float | None]:
    payoff = run.measurement.accounts.payoff
    return (None if payoff is None else float(payoff[peer]) for peer in range(run.scenario.peers))


def _peer_shares(run: Run) -> Iterator[float | None]:
    pairs = zip(run.measurement.accounts.bought, run.measurement.accounts.asked, strict=True)
    return (int(bought) / int(asked) if asked else None for bought, asked in pairs)


def _is_sample(run: Run) -> bool:
    """A trace is no random sample, so nothing is said of its chance."""
    return run.measurement.workload != "trace"


def _is_app(run: Run) -> bool:
    return run.measurement.workload == "app"


def _beyond_spread(run: Run) -> bool:
    return bool(run.scenario.conditions.departures.keys() - {"spread"})


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.0f}ms"


_of_nodes, _has_baseline = attrgetter("timing"), attrgetter("baseline")
_own_thresholds = attrgetter("scenario.own_thresholds")
_draws_demand = attrgetter("scenario.draws_demand")
_percent, _whole = "{:.1%}".format, "{:,.0f}".format

# fmt: off
MEASURES = [
    # The setting.
    *_fields("scenario", "peers tokens threshold"),
    *_fields("measurement", "rounds"),
    *_fields("scenario", "seed rho environment"),
    Measure("mix", lambda run: run.scenario.strategy_sizes),
    *_fields("scenario", "start"),
    *_fields("scenario", "spread tries",
             when=lambda run: run.scenario.conditions.departures or run.scenario.tries > 1),
    *_fields("scenario", "popularity activity free_service failure_rate not_acted_out",
             when=_beyond_spread),
    *_fields("scenario", "witnesses", when=lambda run: run.scenario.witnesses),
    *_fields("scenario.lines", "uptime", when=lambda run: run.scenario.lines.uptime < 1),
    *_fields("scenario.stakes", "ratio half_life"),
    *_fields("scenario", "supply ceiling"),

    # What happened, and what the model predicts.
    *_fields("measurement", "matches"),
    *_fields("measurement.totals", "trades no_token refused failed hoarded"),
    *_fields("measurement", "absences", when=lambda run: run.measurement.absences),
    *_fields("measurement", "efficiency"),
    *_fields("measurement", "interval too_short rounds_needed", when=_is_sample),
    *_fields("measurement", "predicted continuum prediction_applies groups settled"),
    *_fields("measurement", "predicted_exact", when=_beyond_spread),
    Measure("learned", _learned),
    *_fields("measurement", "distribution steady_state holdings"),
    Measure("requests", lambda run: run.measurement.matches, SWEEP, spell=_whole),
    Measure("simulated", lambda run: run.measurement.efficiency, SWEEP, spell=_percent),
    Measure("simulated_low", lambda run: run.measurement.interval[0], SWEEP, _is_sample,
            _percent, "low"),
    Measure("simulated_high", lambda run: run.measurement.interval[1], SWEEP, _is_sample,
            _percent, "high"),
    *_fields("measurement", "predicted", SWEEP, when=lambda run: not _is_app(run), spell=_percent),
    Measure("self_interested", lambda run: run.measurement.self_interested, JSON | SWEEP,
            lambda run: run.measurement.self_interested is not None, _percent, "self-interested"),
    Measure("trace", lambda run: plain(run.measurement.diagnosis) | plain(run.measurement.trace),
            when=lambda run: run.measurement.trace),
    Measure("names", lambda run: run.names, when=lambda run: run.names),

    # Real nodes.
    Measure("audit", lambda run: run.audit, when=lambda run: run.audit),
    Measure("place", lambda run: run.place, when=_of_nodes),
    *_fields("scenario", "lines", when=_of_nodes),
    *_fields("timing", "duration trade_duration token_wait"),
    _percentile("duration", "median", spell=_milliseconds, label="median"),
    _percentile("duration", "p95", spell=_milliseconds, label="p95"),
    _percentile("token_wait", "median"),
    _percentile("token_wait", "p95"),
    *_fields("timing", "waiting", REPORT, when=lambda run: run.timing and run.app, spell=_percent,
             label="Share of the peers' online time spent waiting", section=TIMING),
    *_fields("timing", "bytes", REPORT, spell="{:,}".format, label="Bytes moved", section=TIMING),
    *_fields("timing", "bytes", JSON | SWEEP),
    *_fields("measurement", "trades", SWEEP | MEANS, when=_of_nodes, spell=_whole),
    *_fields("timing", "cut_short", JSON | SWEEP),
    *_fields("timing", "cut_short_age"),
    *_fields("timing", "waiting", JSON | SWEEP | MEANS, spell=_percent),
    *_fields("timing", "stalled", JSON | SWEEP),
    Measure("pace", lambda run: run.pace, when=_of_nodes),
    *_fields("scenario.lines", "direct", when=lambda run: run.scenario.lines.direct),
    Measure("app", lambda run: plain(run.app) | {"unlike": run.measurement.unlike},
            when=lambda run: run.app),
    *_fields("measurement", "diagnosis", when=_is_app),

    # The baseline.
    Measure("baseline", attrgetter("baseline.efficiency"), SWEEP, _has_baseline, _percent),
    Measure("of_baseline", _of_baseline(baseline.of_baseline), JSON | SWEEP, _has_baseline,
            _percent),
    Measure("baseline", _of_baseline(baseline.to_json), when=_has_baseline),

    # What an app has recorded. A sweep's columns for these are in `recorded_columns`.
    Measure("recorded", lambda run: run.recorded, when=_is_app),
    Measure("baseline_recorded", lambda run: run.sound_baseline and run.sound_baseline.recorded,
            when=lambda run: run.baseline and _is_app(run)),

    # Each round, part of a trace, or slice of an app's time.
    Measure("round", lambda run: range(1, run.measurement.rounds + 1), ROUNDS),
    Measure("matches", lambda run: map(sum, run.measurement.by_round), ROUNDS),
    *map(_ending, Round._fields),
    Measure("efficiency", _round_efficiencies, ROUNDS),
    Measure("distance", lambda run: (round(far, 6) for far in run.measurement.distances), ROUNDS),
    Measure("seconds", _slice_ends, ROUNDS, _is_app),
    _present("online", "peers"),
    _present("online_supply", "supply"),

    # Each peer. Its threshold is the one that suits its ratio and its rates.
    Measure("name", lambda run: run.labels(), PEERS),
    Measure("strategy", _strategies, PEERS),
    _per_peer("bought", "measurement.accounts.bought"),
    _per_peer("served", "measurement.accounts.served"),
    _per_peer("holding", "measurement.holdings"),
    Measure("payoff", _payoffs, PEERS),
    _per_peer("ratio", "scenario.population.ratios", float, when=_own_thresholds),
    _per_peer("threshold", "scenario.population.thresholds", when=_own_thresholds),
    _per_peer("asked", "measurement.accounts.asked"),
    Measure("share", _peer_shares, PEERS),
    *map(_line, QUANTITIES),
    Measure("group", _groups, PEERS, lambda run: run.scenario.traits),
    _per_peer("asking_rate", "scenario.population.rates.asking", float, when=_draws_demand),
    _per_peer("asked_rate", "scenario.population.rates.asked", float, when=_draws_demand),

    # The app's settings, and the price of its files.
    Measure("settings", lambda run: dict(run.scenario.settings),
            when=lambda run: run.scenario.settings),
    *_fields("scenario", "bytes_per_token",
             when=lambda run: run.scenario.bytes_per_token != BYTES_PER_TOKEN),
]
# fmt: on
