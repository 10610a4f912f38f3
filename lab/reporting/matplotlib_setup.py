"""Sets up figures with matplotlib, which is optional, and checks the paths to write them to."""

from __future__ import annotations

import os
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"


def require_matplotlib() -> None:
    try:
        import_module("matplotlib.figure")
    except ImportError:
        raise ScripnetError(
            "drawing needs matplotlib, which comes with the `plot` extra. "
            "In scripnet's folder, run: pip install '.[plot]'"
        ) from None


def require_free(paths: Iterable[Path], force: bool) -> None:
    """Check that the paths can be written.

    Call it first, so that a long run cannot end in a refusal.
    """
    for path in paths:
        if path.is_dir():
            raise BadInput(f"{path} is a folder. Name a file")
        if path.exists() and not force:
            raise BadInput(f"{path} exists. Name another place, or give --force to replace it")
        for parent in path.parents:
            if parent.exists() and not parent.is_dir():
                raise BadInput(f"{parent} is a file, so nothing can be written inside it")


def picture_path(plot: object, force: bool) -> Path:
    """The file that `--plot` names, once it is sure that a picture can be drawn there."""
    if not isinstance(plot, str | os.PathLike):
        raise BadInput(f"--plot names a file, not {plot!r:.40}")
    require_free([picture := Path(plot)], force)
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
