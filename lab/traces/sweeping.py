"""A trace replayed under each of several protocols."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from scripnet.lab.scenario.matching import Scenario
from scripnet.lab.simulation.sweep import Row, Setting, sweep
from scripnet.lab.traces.keywords import require_no_learners
from scripnet.lab.traces.reading import Trace
from scripnet.lab.traces.replay import replay
from scripnet.protocol.errors import BadInput

_TENTHS = range(1, 10)


def sweep_trace(
    trace: Trace,
    base: Setting,
    parameter: str,
    values: Sequence[float],
    progress: Callable[[int, int], None] | None,
) -> list[Row]:
    """The model's rows for a network of the trace's size, with the replay as `simulated`."""
    if parameter not in ("supply", "threshold"):
        raise BadInput(f"a sweep on a trace varies the supply or the threshold, not {parameter}")
    base = replace(base, peers=len(trace.names))
    require_no_learners(dict(base.groups))
    model = replace(base, mix=None, seeds=())
    choices = [_choices(model, parameter, value) for value in values]  # faults come before work
    rows: list[Row] = []
    for done, candidates in enumerate(choices):
        if progress:
            progress(done, len(choices))
        for seed in base.seeds or [base.seed]:
            rows.append(max((_replayed(trace, base, row, seed) for row in candidates), key=_served))
    if progress:
        progress(len(choices), len(choices))
    return rows


def summary(trace: Trace, rows: Sequence[Row]) -> dict[str, Any]:
    """The protocol that served most, on average over its seeds."""
    shares: dict[tuple[float | None, int | None], list[float]] = {}
    for row in rows:
        if row.simulated is not None:
            shares.setdefault((row.supply, row.threshold), []).append(row.simulated)
    protocols = [
        {"supply": supply, "threshold": threshold, "efficiency": sum(each) / len(each)}
        for (supply, threshold), each in shares.items()
    ]
    best = max(protocols, key=lambda protocol: protocol["efficiency"] or 0, default=None)
    return {"file": trace.file, "matches": len(trace), "best": best, "assumes_compliance": True}


def _choices(model: Setting, parameter: str, value: float) -> list[Row]:
    """With nothing else to settle a threshold's supply, each tenth of its ceiling is tried."""
    settings = [model]
    if parameter == "threshold" and model.supply is model.ratio is model.beta is None:
        settings = [replace(model, supply=max(1, value + 1) * tenth / 10) for tenth in _TENTHS]
    return [row for setting in settings for row in sweep(setting, parameter, [value])]


def _replayed(trace: Trace, base: Setting, row: Row, seed: int) -> Row:
    if row.tokens is None or row.threshold is None:
        return row
    scenario = Scenario(
        len(trace.names), row.tokens, row.threshold, 1, seed, base.rho, base.environment,
        base.groups, "even", base.functions, trace.names, base.spread or 0.0, base.asks,
    )  # fmt: skip
    return replace(row, simulated=replay(scenario, trace).efficiency, seed=seed)


def _served(row: Row) -> float:
    return row.simulated or 0.0
