"""`scripnet sweep` and `scripnet figures`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options, pace
from scripnet.cli.output import Json, emit, note, progress, say, table
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.lab.simulation.sweep import Row


class Parameters(StrEnum):
    ratio = "ratio"
    beta = "beta"
    rho = "rho"
    margin = "margin"
    supply = "supply"
    threshold = "threshold"
    peers = "peers"


class Formats(StrEnum):
    png = "png"
    svg = "svg"
    pdf = "pdf"


def _number(name: str, *flags: str, help: str) -> Any:
    return typer.Option(
        f"--{name}", *flags, parser=options.parser(name), metavar="NUMBER", help=help
    )


Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
_RATIO = _number("ratio", "-r", help="A service's benefit divided by its cost: above 1.")


def sweep(
    parameter: Annotated[
        Parameters,
        typer.Argument(metavar="PARAMETER", help=f"What to vary: {', '.join(Parameters)}."),
    ],
    values: Annotated[
        str, typer.Argument(metavar="VALUES", help="A range, as in 2..10, or a list, as in 2,5,10.")
    ],
    steps: Annotated[int, typer.Option(metavar="N", help="How many values a range gives.")] = 21,
    ratio: Annotated[float | None, _RATIO] = None,
    beta: Annotated[float | None, _number("beta", help="Patience, between 0 and 1.")] = None,
    rho: Annotated[
        float | None, _number("rho", help="The share of peers that ask each round. By default 0.5.")
    ] = None,
    method: options.Method = None,
    margin: options.Margin = None,
    supply: options.Supply = None,
    threshold: options.Threshold = None,
    peers: Annotated[
        int | None, typer.Option(metavar="N", help="Predict for this many peers, in whole tokens.")
    ] = None,
    rounds: Annotated[
        int | None, typer.Option(metavar="N", help="Simulate this many rounds at each value.")
    ] = None,
    seed: options.Seed = 1,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table here.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it here: a .png, .svg or .pdf.")
    ] = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Vary one parameter, and tabulate or plot efficiency.

    As in: scripnet sweep beta 0.8..0.99 -r 5 --csv beta.csv --plot beta.png

    With no supply, each value gets its own design. With a supply and no threshold, peers pick the
    highest threshold that is an equilibrium.
    """
    from scripnet.lab.reporting import drawing, sweep_plot
    from scripnet.lab.simulation import sweep as sweeping

    name = parameter.value
    fixed: dict[str, Any] = {
        "ratio": ratio, "beta": beta, "rho": rho, "margin": margin, "supply": supply,
        "threshold": threshold, "peers": peers, "rounds": rounds, "method": method and method.value,
    }  # fmt: skip
    if fixed[name] is not None:
        raise BadInput(f"{name} is swept, so it cannot be fixed too. Leave out --{name}")
    base = sweeping.Setting(seed=seed, **{k: v for k, v in fixed.items() if v is not None})
    if ".." in values:
        points = sweeping.spaced(name, *options.span(name, values), steps)
    else:
        points = [options.number(name, value) for value in values.split(",")]
    drawing.require_free(filter(None, (csv, plot)), force)
    if plot:
        if plot.suffix[1:].lower() not in tuple(Formats):
            raise BadInput(f"the plot's name must end in .png, .svg or .pdf, unlike {plot}")
        if csv and csv.resolve() == plot.resolve():
            raise BadInput("--csv and --plot name the same file. Give each its own")
        drawing.require_matplotlib()
    sizes = [size for size in points if 0 < size < 1e18] if name == "peers" else None
    simulated = int(sum(sizes)) if sizes else (peers or 0) * len(points)
    with progress("Values", expected=pace.simulating(simulated, rounds or 0)) as advance:
        rows = sweeping.sweep(base, name, points, advance)
    if json:
        emit({"parameter": name, "rows": [row.to_json() for row in rows]})
    else:
        _show(name, rows)
    if csv:
        sweeping.write_csv(rows, csv)
        note(f"Wrote {csv}")
    if plot:
        drawing.save(sweep_plot.plot(base, name, rows), plot)
        note(f"Wrote {plot}")


def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to draw in.")] = Path(
        "figures"
    ),
    ratio: Annotated[float, _RATIO] = 2.0,
    rho: options.Rho = 0.5,
    format: Annotated[
        Formats, typer.Option("--format", metavar="FORMAT", help="png, svg or pdf.")
    ] = Formats.png,
    force: Force = False,
    json: Json = False,
) -> None:
    """Draw our versions of the paper's four figures."""
    from scripnet.lab.reporting.figures import draw_figures

    with progress("Designs") as advance:
        paths = draw_figures(out, ratio, rho, format.value, force, advance)
    if json:
        emit({"ratio": ratio, "rho": rho, "files": list(map(str, paths))})
        return
    say(f"Drawn for ratio {ratio:g} and rho {rho:g}:")
    table([path] for path in paths)


def _show(parameter: str, rows: Sequence[Row]) -> None:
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
        "simulated": share,
        "simulated_low": share,
        "simulated_high": share,
        "note": lambda words: words.partition(":")[0],
    }
    cells = [row.to_json() for row in rows]
    used = [name for name in columns if any(row[name] not in (None, "") for row in cells)]
    heads = [name.removeprefix("simulated_").replace("collapse_ratio", "cliff") for name in used]
    lines = [["" if row[n] is None else columns[n](row[n]) for n in used] for row in cells]
    table([heads, *lines], indent="")
