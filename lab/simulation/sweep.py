"""Vary one parameter, and tabulate what is designed, predicted and simulated at each value."""

import csv
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from scripnet import designer
from scripnet.designer import Environment, NoEquilibrium
from scripnet.designer.choosing.search import Method, require_margin, whole_tokens
from scripnet.designer.choosing.unequal import cliff, judge
from scripnet.designer.model import environment as limits
from scripnet.designer.model.equilibrium import efficiency
from scripnet.designer.model.finite import finite_efficiency
from scripnet.designer.options import number, span
from scripnet.lab.scenario.matching import Scenario, require_mix
from scripnet.lab.scenario.mix import Mix, parse_mix
from scripnet.lab.simulation.engine import simulate
from scripnet.protocol.errors import BadInput

MAX_STEPS = 10_000
PARAMETERS = ("ratio", "beta", "rho", "margin", "supply", "threshold", "peers", "spread", "tries")
WHOLE = ("threshold", "peers", "tries")


@dataclass(frozen=True)
class Setting:
    """One point of a sweep. What is left out of the protocol is worked out."""

    ratio: float | None = None
    beta: float | None = None
    rho: float = 0.5
    margin: float | None = None
    supply: float | None = None
    threshold: int | None = None
    peers: int | None = None
    method: Method | None = None
    rounds: int | None = None
    seed: int = 1
    seeds: tuple[int, ...] = ()  # in place of `seed`
    mix: str | None = None  # as text, since a share is of each point's own number of peers
    functions: Mapping[str, bytes] = field(default_factory=dict)
    spread: float | None = None
    tries: int | None = None

    @property
    def asks(self) -> int:
        return 1 if self.tries is None else self.tries

    @property
    def groups(self) -> Mix:
        if self.mix is None or self.peers is None:
            return ()
        return parse_mix(self.mix, self.peers, self.functions)

    @property
    def environment(self) -> Environment | None:
        if self.ratio is None or self.beta is None:
            return None
        return Environment(self.ratio, self.beta, self.rho)


@dataclass(frozen=True)
class Row:
    """A line of the CSV. None is an empty cell."""

    ratio: float | None
    beta: float | None
    rho: float
    margin: float | None
    supply: float | None
    threshold: int | None
    peers: int | None
    tokens: int | None = None
    efficiency: float = 0.0
    equilibrium: bool | None = None
    margin_kept: float | None = None
    collapse_ratio: float | None = None
    predicted: float | None = None
    simulated: float | None = None
    simulated_low: float | None = None
    simulated_high: float | None = None
    note: str = ""
    seed: int | None = None
    spread: float | None = None
    tries: int | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def points(parameter: str, values: str | Iterable[float], steps: int) -> list[float]:
    """From numbers, or from text that is a range or a list."""
    if parameter not in PARAMETERS:
        raise BadInput(f"a sweep varies one of {', '.join(PARAMETERS)}, not {parameter!r}")
    if isinstance(values, str) and ".." in values:
        return spaced(parameter, *span(parameter, values), steps)
    listed = values.split(",") if isinstance(values, str) else values
    if not isinstance(listed, Iterable) or not (found := [number(parameter, v) for v in listed]):
        raise BadInput("a sweep needs values: a list, as in [2, 5, 10], or a range, as in '2..10'")
    return found


def spaced(parameter: str, low: float, high: float, steps: int) -> list[float]:
    """Evenly spaced values, ends included. For a whole parameter, rounded and without repeats."""
    limits.require_whole("the number of steps", steps, 2, MAX_STEPS)
    if not -math.inf < low < high < math.inf:
        raise BadInput(f"a range goes from a low to a higher finite number, not {low:g}..{high:g}")
    inner = np.linspace(low, high, steps)[1:-1]
    tidy = (round(v) if parameter in WHOLE else float(f"{v:.14g}") for v in inner)
    return list(dict.fromkeys([low, *tidy, high]))


def sweep(
    base: Setting,
    parameter: str,
    values: Sequence[float],
    progress: Callable[[int, int], None] | None = None,
) -> list[Row]:
    """A row for each value and seed. With no trade, efficiency is 0 and the note says why."""
    settings = []
    for value in values:
        whole = parameter in WHOLE and float(value).is_integer()
        change: dict[str, Any] = {parameter: int(value) if whole else value}
        settings.append(replace(base, **change))
        _require_sense(settings[-1])
    rows: list[Row] = []
    for done, setting in enumerate(settings):
        if progress:
            progress(done, len(settings))
        row = _row(setting)
        if setting.rounds is None or row.tokens is None:
            rows.append(row)
        else:
            rows += (_simulated(row, setting, seed) for seed in setting.seeds or [setting.seed])
    if progress:
        progress(len(settings), len(settings))
    return rows


def write_csv(rows: Sequence[Row], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(column.name for column in fields(Row))
        writer.writerows(astuple(row) for row in rows)


def _require_sense(setting: Setting) -> None:
    limits.require_rho(setting.rho)
    named = setting.supply is not None and setting.threshold is not None
    if setting.environment is None and not (named and setting.ratio is setting.beta is None):
        raise BadInput(
            f"{'-r' if setting.ratio is None else '--beta'} is missing. Give -r and --beta, or "
            "--supply and --threshold, apart from the one that is swept"
        )
    limits.require_tries(setting.asks)
    limits.require_spread(setting.spread or 0)
    if setting.spread and setting.environment is None:
        raise BadInput("a spread is of the peers' ratios: give -r and --beta too")
    if setting.supply is not None:
        limits.require_supply(setting.supply)
        if setting.margin is not None or setting.method is not None:
            raise BadInput("a method or margin steers a design, but a supply leaves none to make")
    if setting.margin is not None:
        require_margin(setting.margin)
    if setting.threshold is not None:
        limits.require_threshold(setting.threshold)
    if setting.peers is not None:
        limits.require_peers(setting.peers)
    if setting.rounds is not None:
        limits.require_whole("the number of rounds", setting.rounds, 1)
        limits.require_whole("the seed", setting.seed, 0)
        if setting.peers is None:
            raise BadInput("simulated rounds need a network: add its size, as in --peers 100")
        require_mix(setting.groups, setting.peers, setting.environment, setting.functions)
    elif setting.mix is not None or setting.seeds:
        raise BadInput("a mix and seeds are for a simulation: add --peers and --rounds")


def _row(setting: Setting) -> Row:
    environment, peers, tries = setting.environment, setting.peers, setting.asks
    row = Row(
        setting.ratio, setting.beta, setting.rho, setting.margin, setting.supply,
        setting.threshold, peers, spread=setting.spread, tries=setting.tries,
    )  # fmt: skip
    try:
        if setting.spread:
            return _unequal(row, setting, setting.spread)
        supply, threshold = _protocol(setting)
    except NoEquilibrium as error:
        return replace(row, equilibrium=False, note=str(error))
    row = replace(row, supply=supply, threshold=threshold)
    if environment:
        row = _with_cliff(row, designer.collapse_ratio(environment, supply, tries=tries))
    if threshold is None:
        return replace(row, equilibrium=False, note="no threshold is worth serving up to")
    if supply >= threshold + 1:
        return replace(row, equilibrium=False, note="the supply fills every peer: nobody serves")
    row = replace(row, efficiency=efficiency(supply, threshold, tries))
    if environment:
        plan = designer.check(environment, supply, threshold, tries=tries)
        row = replace(row, equilibrium=plan.equilibrium, margin_kept=plan.margin)
    if peers is None:
        return row
    tokens = round(supply * peers)
    predicted = finite_efficiency(peers, tokens, threshold, tries=tries)
    return replace(row, tokens=tokens, predicted=predicted)


def _unequal(row: Row, setting: Setting, spread: float) -> Row:
    """Peers keep their own thresholds, so a named one is only the charter's."""
    environment, peers, tries = setting.environment, setting.peers, setting.asks
    assert environment
    supply, threshold = setting.supply, setting.threshold
    if supply is None:
        supply = designer.design(
            environment, setting.method or "optimal", setting.margin, peers, threshold=threshold,
            spread=spread, tries=tries,
        ).supply  # fmt: skip
    elif peers:
        supply = max(1, round(supply * peers)) / peers
    if threshold is not None and supply >= threshold + 1:
        return replace(row, equilibrium=False, note="the supply is above the charter's ceiling")
    plan = judge(environment, supply, spread, tries, peers=peers)
    return replace(
        _with_cliff(row, cliff(environment, supply, spread, tries)),
        supply=supply,
        threshold=plan.threshold if threshold is None else threshold,
        tokens=plan.tokens,
        efficiency=plan.efficiency,
        equilibrium=plan.equilibrium,
        predicted=plan.predicted,
        note="" if plan.equilibrium else "thresholds fall until trade stops",
    )


def _with_cliff(row: Row, ratio: float) -> Row:
    return replace(row, collapse_ratio=ratio if math.isfinite(ratio) else None)


def _simulated(row: Row, setting: Setting, seed: int) -> Row:
    assert row.peers and row.tokens is not None and row.threshold is not None and setting.rounds
    scenario = Scenario(
        row.peers, row.tokens, row.threshold, setting.rounds, seed, setting.rho,
        setting.environment, setting.groups, functions=setting.functions,
        spread=setting.spread or 0.0, tries=setting.asks,
    )  # fmt: skip
    run = simulate(scenario)
    low, high = run.interval
    row, note = replace(row, predicted=run.predicted), ""  # with a spread, the seed draws the peers
    if row.note:
        note = row.note
    elif run.too_short:
        note = f"too short to judge: it takes {run.rounds_needed} rounds"
    elif scenario.deviants:
        note = "mixed: only the simulated figures allow for the mix"
    return replace(
        row, simulated=run.efficiency, simulated_low=low, simulated_high=high, note=note, seed=seed
    )


def _protocol(setting: Setting) -> tuple[float, int | None]:
    """The supply, in whole tokens if there are peers, and the threshold if there is trade."""
    environment, peers = setting.environment, setting.peers
    supply, threshold, tries = setting.supply, setting.threshold, setting.asks
    if supply is None:
        assert environment
        method = setting.method or "optimal"
        plan = designer.design(
            environment, method, setting.margin, peers, threshold=threshold, tries=tries
        )
        return plan.supply, plan.threshold
    if threshold is not None:
        if peers and supply < threshold + 1:
            supply = whole_tokens(peers, supply, threshold, environment, tries) / peers
        return supply, threshold
    assert environment
    if peers:
        supply = max(1, round(supply * peers)) / peers
    found = designer.equilibria(environment, supply, mixed=False, tries=tries)
    return supply, found[-1].threshold if found else None
