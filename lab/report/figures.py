"""Pictures drawn with matplotlib, which is optional: the paper's figures and a design's supplies.

The paper gives no ratio or rho, so each of our figures states the values that it uses.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scripnet.designer import Environment, NoEquilibrium, check, design, equilibria
from scripnet.designer.model.formulas import Floats
from scripnet.designer.outputs import output_path, require_room
from scripnet.lab.supplies import plotted
from scripnet.lab.traces.design import TracePlan
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"

NAMES = ("1-pure-and-mixed", "2-equilibrium-regions", "3-balanced-and-optimal", "4-fixed-ceiling")
_SUPPLY = 0.25
_THRESHOLDS = range(6)
_BETA = "β, patience"


def require_matplotlib() -> None:
    try:
        import_module("matplotlib.figure")
    except ImportError:
        raise ScripnetError(
            "drawing needs matplotlib, which comes with the `plot` extra. "
            "In scripnet's folder, run: pip install '.[plot]'"
        ) from None


def picture_path(plot: object, force: bool) -> Path:
    """The file that `--plot` names, once it is sure that a picture can be drawn there."""
    require_room([picture := output_path("plot", plot)], force)
    if picture.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise BadInput(f"the plot's name must end in .png, .svg or .pdf, unlike {picture}")
    require_matplotlib()
    return picture


def canvas(title: str, setting: str, across: str, up: str) -> tuple[Figure, Axes]:
    """A figure that needs no display and leaves pyplot's global state alone."""
    require_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.2, 4.5), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    axes = figure.add_subplot(xlabel=across, ylabel=up)
    axes.set_title(setting, fontsize="medium", color="#444444")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return figure, axes


def percent_axis(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(lambda share, _: f"{share * 100:.4g}%")


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def draw_figures(
    folder: Path,
    ratio: float = 2.0,
    rho: float = 0.5,
    suffix: str = "png",
    force: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> list[Path]:
    least_beta = Environment(ratio, 0.5, rho).least_beta
    if not (1.01 <= ratio <= 100 and rho >= 0.01):
        raise BadInput(
            "the figures are drawn for ratios from 1.01 to 100 and rho from 0.01 to 0.5, "
            f"not {ratio:g} and {rho:g}"
        )
    paths = [folder / f"{name}.{suffix}" for name in NAMES]
    require_room(paths, force)
    require_matplotlib()
    # The curves change fastest near beta = 1, so the points are densest there.
    betas = 1 - (1 - least_beta) * np.linspace(1, 0.06, 150) ** 2
    optimal = _efficiencies(ratio, betas, rho, progress=progress)
    figures = (
        pure_and_mixed(ratio, rho),
        regions(ratio, rho),
        balanced_and_optimal(ratio, betas, rho, optimal),
        fixed_ceiling(ratio, betas, rho, optimal),
    )
    for figure, path in zip(figures, paths, strict=True):
        save(figure, path)
    return paths


def pure_and_mixed(ratio: float, rho: float) -> Figure:
    figure, axes = canvas(
        "Pure and mixed equilibria", f"α = 1/4, {_setting(ratio, rho)}", _BETA, "mean threshold"
    )
    previous = 1.0
    for threshold in _THRESHOLDS:
        least, most = check(Environment(ratio, 0.5, rho), _SUPPLY, threshold).beta_interval
        # Equilibria that mix this threshold with the one below lie between two betas: the highest
        # at which the lower threshold is an equilibrium, and the lowest at which this one is.
        betas = least + (previous - least) * np.linspace(0.02, 0.98, 4 if threshold else 24)
        mixes = [
            (beta, each.threshold + each.share_above)
            for beta in betas
            for each in equilibria(Environment(ratio, beta, rho), _SUPPLY)
            if each.share_above and each.threshold == threshold - 1
        ]
        first = threshold == 0
        axes.plot(
            [least, most],
            [threshold] * 2,
            c=BLUE,
            lw=4,
            solid_capstyle="butt",
            label="pure" if first else None,
        )
        points = [(least, threshold), *mixes, *([] if first else [(previous, threshold - 1)])]
        axes.plot(*zip(*points, strict=True), c=RED, lw=1.2, label="mixed" if first else None)
        previous = most
    axes.set_yticks([-1, *_THRESHOLDS], ["never serve", *map(str, _THRESHOLDS)])
    axes.legend(loc="upper left", title=f"thresholds up to {_THRESHOLDS[-1]}")
    return figure


def regions(ratio: float, rho: float) -> Figure:
    figure, axes = canvas(
        "Where each threshold is an equilibrium",
        f"α = 1/4, ρ = {rho:g}. Neighbouring regions overlap",
        _BETA,
        "r, benefit over cost",
    )
    top = 1 + 4 * (ratio - 1)
    least_beta = Environment(top, 0.5, rho).least_beta
    betas = 1 - (1 - least_beta) * np.linspace(1, 0.02, 50) ** 2
    for threshold in _THRESHOLDS:
        plans = [check(Environment(ratio, beta, rho), _SUPPLY, threshold) for beta in betas]
        least, most = np.minimum([plan.ratio_interval for plan in plans], 2 * top).T
        axes.fill_between(betas, least, most, alpha=0.5, lw=0, label=f"K = {threshold}")
    axes.axhline(ratio, c=GREY, ls=":", label=f"r = {ratio:g}, the other figures")
    axes.set(xlim=(least_beta, 1), ylim=(1, top))
    figure.legend(
        loc="outside lower center",
        ncols=7,
        frameon=False,
        fontsize="small",
        columnspacing=1,
        handlelength=1.4,
    )
    return figure


def balanced_and_optimal(ratio: float, betas: Floats, rho: float, optimal: Floats) -> Figure:
    figure, axes = canvas(
        "Balanced against optimal protocols",
        f"{_setting(ratio, rho)}, no margin",
        _BETA,
        "efficiency",
    )
    environment = Environment(ratio, betas[-1], rho)
    for threshold in range(design(environment, "balanced", 0).threshold + 1):
        plan = check(environment, (threshold + 1) / 2, threshold)
        axes.plot(
            np.minimum(plan.beta_interval, betas[-1]),
            [plan.efficiency] * 2,
            c=RED,
            lw=3,
            solid_capstyle="butt",
            label=None if threshold else "balanced, where each is an equilibrium",
        )
    axes.plot(betas, optimal, c=BLUE, lw=1.3, label="optimal")
    axes.set_ylim(0, 1)
    percent_axis(axes)
    axes.legend(loc="upper left")
    return figure


def fixed_ceiling(ratio: float, betas: Floats, rho: float, optimal: Floats) -> Figure:
    figure, axes = canvas(
        "The loss from a fixed ceiling of 3",
        f"{_setting(ratio, rho)}, no margin",
        _BETA,
        "efficiency",
    )
    fixed = _efficiencies(ratio, betas, rho, threshold=2)
    balanced = check(Environment(ratio, 0.5, rho), 1.5, 2)
    axes.plot(betas, optimal, c=BLUE, lw=1.3, label="optimal")
    axes.plot(
        balanced.beta_interval,
        [balanced.efficiency] * 2,
        c=RED,
        lw=4,
        solid_capstyle="butt",
        label="ceiling 3, supply 1.5, where it is an equilibrium",
    )
    axes.plot(betas, fixed, c=RED, lw=1.3, ls="--", label="ceiling 3, the best supply for each β")
    axes.fill_between(betas, fixed, optimal, color=GREY, alpha=0.15, lw=0, label="the loss")
    axes.set_ylim(0, 1)
    percent_axis(axes)
    axes.legend(loc="upper left")
    return figure


def _efficiencies(
    ratio: float,
    betas: Floats,
    rho: float,
    threshold: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Floats:
    found = np.zeros(len(betas))
    for i, beta in enumerate(betas):
        with suppress(NoEquilibrium):
            found[i] = design(
                Environment(ratio, beta, rho), margin=0, threshold=threshold
            ).efficiency
        if progress:
            progress(i + 1, len(betas))
    return found


def _setting(ratio: float, rho: float) -> str:
    return f"r = {ratio:g}, ρ = {rho:g}"


def draw_curves(plan: TracePlan, half_life: str) -> Figure:
    """`half_life` is as the user wrote it."""
    setting = f"{Path(plan.trace['file']).name}, ratio {plan.ratio:g}, half-life {half_life}"
    return draw_supplies(plan.curve, plan.supply, plan.cliff, setting)


def draw_supplies(
    curve: Sequence[Mapping[str, Any]],
    design: float,
    cliff: float | None,
    setting: str,
    by_trades: bool = False,
) -> Figure:
    up = "trades" if by_trades else "requests served"
    # Matplotlib reads text between dollar signs as a formula.
    setting = setting.replace("$", r"\$")
    figure, axes = canvas(f"{up.capitalize()} at each supply", setting, "tokens a peer", up)
    supplies, (selfish, obedient) = [point["supply"] for point in curve], plotted(by_trades)
    for key, style, colour, label in (
        (obedient, "s--", BLUE, "obedient peers, threshold twice the supply"),
        (selfish, "o-", RED, "self-interested peers"),
    ):
        axes.plot(supplies, [point[key] for point in curve], style, c=colour, ms=4, label=label)
    axes.axvline(design, c=GREEN, label=f"the design: {design:g}", zorder=1)
    if cliff:
        axes.axvline(cliff, c=GREY, ls=":", label=f"the cliff: {cliff:g}")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=-0.01)
    if not by_trades:
        percent_axis(axes)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure
