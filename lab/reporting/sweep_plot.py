"""A sweep as a picture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

import numpy as np

from scripnet.designer.model.formulas import Floats
from scripnet.lab.reporting import drawing
from scripnet.lab.simulation.sweep import WHOLE, Row, Setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(base: Setting, parameter: str, rows: Sequence[Row]) -> Figure:
    given = {
        name: f"{value:.10g}" if isinstance(value, float) else value
        for name, value in asdict(base).items()
        if value is not None and name not in (parameter, "seed", "seeds", "functions")
    }
    if base.rounds:
        given |= {"seeds": len(base.seeds)} if base.seeds else {"seed": base.seed}
    figure, axes = drawing.canvas(
        f"Efficiency against {parameter}",
        ", ".join(f"{name} {value}" for name, value in given.items()),
        parameter,
        "requests served",
    )
    rows = sorted(rows, key=lambda row: getattr(row, parameter))

    def column(name: str) -> Floats:
        return np.array([getattr(row, name) for row in rows], float)

    across, continuum, predicted = column(parameter), column("efficiency"), column("predicted")
    axes.plot(across, continuum, ".-", c=drawing.BLUE, label="very large network")
    if np.isfinite(predicted).any():
        axes.plot(across, predicted, ".--", c=drawing.GREEN, label="exact for these peers")
    if np.isfinite(simulated := column("simulated")).any():
        low, high = column("simulated_low"), column("simulated_high")
        axes.vlines(across, low, high, color=drawing.RED, lw=1.2)
        label = "simulated, 95% interval" if base.rounds else "the trace, if peers comply"
        axes.plot(across, simulated, "o", c=drawing.RED, ms=3.5, label=label)
    if (fails := column("equilibrium") == 0).any():
        axes.plot(across[fails], continuum[fails], "x", c="black", label="no equilibrium")
    if across[0] > 0 and across[-1] >= 100 * across[0] and np.median(across) < across[-1] / 4:
        axes.set_xscale("log")
    elif parameter in WHOLE:
        axes.locator_params(axis="x", integer=True)
    drawing.percent_axis(axes)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    return figure
