"""`scripnet sweep` and `scripnet figures`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import experiment, options, rosters, traces
from scripnet.cli.telling import pace
from scripnet.cli.telling.output import Json, emit, note, progress, say, table

if TYPE_CHECKING:
    from scripnet.lab import SweepResult


class Parameters(StrEnum):
    ratio = "ratio"
    beta = "beta"
    rho = "rho"
    margin = "margin"
    supply = "supply"
    threshold = "threshold"
    peers = "peers"
    spread = "spread"
    tries = "tries"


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


@options.takes(options.protocol_options)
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
    peers: Annotated[
        int | None, typer.Option(metavar="N", help="Predict for this many peers, in whole tokens.")
    ] = None,
    rounds: Annotated[
        int | None, typer.Option(metavar="N", help="Simulate this many rounds at each value.")
    ] = None,
    seed: options.Seed = 1,
    seeds: Annotated[
        str | None,
        typer.Option(
            "--seeds",
            metavar="SEEDS",
            help="A row for each seed: how many from --seed on, a list as in 1,4,9, or a range "
            "as in 1..10.",
        ),
    ] = None,
    mix: experiment.Mix = None,
    trace: traces.Trace = None,
    columns: traces.Columns = None,
    encoding: rosters.Encoding = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table here.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it here: a .png, .svg or .pdf.")
    ] = None,
    force: Force = False,
    json: Json = False,
    **protocol: Any,
) -> None:
    """Vary one parameter, and tabulate or plot efficiency.

    As in: scripnet sweep beta 0.8..0.99 -r 5 --csv beta.csv --plot beta.png

    With no supply, each value gets its own design. With a supply and no threshold, peers pick the
    highest threshold that is an equilibrium.
    """
    from scripnet.lab import sweep
    from scripnet.lab.simulation.sweep import points
    from scripnet.lab.sweeps import read_seeds

    name = parameter.value
    chosen = points(name, values, steps)
    sizes = [size for size in chosen if 0 < size < 1e18] if name == "peers" else None
    simulated = int(sum(sizes)) if sizes else (peers or 0) * len(chosen)
    expected = pace.simulating(simulated * (len(read_seeds(seeds, seed)) or 1), rounds or 0)
    with (
        experiment.shown_if_unsaved(_show, json),
        options.warnings_shown(),
        experiment.progress_once_begun("Values", expected) as advance,
    ):
        result = sweep(
            name, chosen, ratio=ratio, beta=beta, rho=rho, peers=peers, rounds=rounds, seed=seed,
            seeds=seeds, mix=",".join(mix) if mix else None, csv=csv, plot=plot, force=force,
            trace=trace, columns=columns, encoding=encoding, progress=advance, **protocol,
        )  # fmt: skip
    _show(result, json)
    for path in filter(None, (csv, plot)):
        note(f"Wrote {path}")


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


def _show(result: SweepResult, json: bool) -> None:
    from scripnet.lab.reporting.wording import sweep_table

    if json:
        emit(result.to_json())
    else:
        headings, lines = sweep_table(result.parameter, result.rows)
        table([headings, *lines], indent="")
        if result.trace:
            traces.show_best(result.trace)
