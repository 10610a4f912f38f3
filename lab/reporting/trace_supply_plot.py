"""Plots what each supply serves in a trace, with obedient and with self-interested peers."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from scripnet.lab.reporting import matplotlib_setup
from scripnet.lab.traces.design_result import TracePlan

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_curves(plan: TracePlan, half_life: str) -> Figure:
    """`half_life` is as the user wrote it."""
    # Matplotlib reads text between dollar signs as a formula.
    file = Path(plan.trace["file"]).name.replace("$", r"\$")
    setting = f"{file}, ratio {plan.ratio:g}, half-life {half_life}"
    figure, axes = matplotlib_setup.canvas(
        "Requests served at each supply", setting, "tokens a peer", "requests served"
    )
    supplies = [point["supply"] for point in plan.curve]
    for key, style, colour, label in (
        ("obedient", "s--", matplotlib_setup.BLUE, "obedient peers, threshold twice the supply"),
        ("self_interested", "o-", matplotlib_setup.RED, "self-interested peers"),
    ):
        axes.plot(
            supplies, [point[key] for point in plan.curve], style, c=colour, ms=4, label=label
        )
    axes.axvline(
        plan.supply, c=matplotlib_setup.GREEN, label=f"the design: {plan.supply:g}", zorder=1
    )
    if plan.cliff:
        axes.axvline(
            plan.cliff, c=matplotlib_setup.GREY, ls=":", label=f"the cliff: {plan.cliff:g}"
        )
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=-0.01)
    matplotlib_setup.percent_axis(axes)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure
