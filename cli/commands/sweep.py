"""`scripnet sweep` and `scripnet figures`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options, terminal
from scripnet.cli.terminal import Json, count, emit, interruptible, note, progress, say, table
from scripnet.lab.option_table import NUMBER, OPTIONS, WHOLE, Option, Scope, taken_by
from scripnet.protocol.errors import BadInput, ScripnetError

if TYPE_CHECKING:
    from scripnet.lab import SweepResult


class Formats(StrEnum):
    png = "png"
    svg = "svg"
    pdf = "pdf"


Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
Dask = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the runs through this Dask scheduler.")
]

# A sweep takes no range for a fixed option, and runs nothing unless it is told to.
_RATIO = replace(
    OPTIONS["ratio"], kind=NUMBER, help="A service's benefit divided by its cost: above 1."
)
_REWORDED = (
    _RATIO,
    replace(OPTIONS["beta"], kind=NUMBER, help="Patience, between 0 and 1."),
    replace(OPTIONS["rho"], default=None, help=f"{OPTIONS['rho'].help} By default 0.5."),
    replace(OPTIONS["peers"], help="Predict for this many peers, and run so many."),
    replace(OPTIONS["rounds"], default=None, help="Play this many rounds at each value."),
)
# This is a row so that `sweep` can tell whether it was typed.
_STEPS = Option("steps", WHOLE, Scope.RUN, "How many values a range gives.", default=21)


@options.takes(taken_by("sweep"), _REWORDED, [_STEPS])
def sweep(
    parameter: Annotated[
        str,
        typer.Argument(
            metavar="PARAMETER",
            help="What to vary: an option that has a value, such as beta, supply or latency, "
            "a strategy of the mix, such as free-rider, a setting of the app, or GROUP.KEY.",
        ),
    ],
    values: Annotated[
        str,
        typer.Argument(
            metavar="VALUES",
            help="A range, as in 2..10 or 20ms..200ms, or a list, as in 2,5,10 or 0%,10%,30%.",
        ),
    ],
    more: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="MORE",
            help="More parameters, each with its values, as in: tries 1,3. "
            "Every combination is run.",
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        typer.Option(
            "--seeds",
            metavar="SEEDS",
            help="A row for each seed, and their mean: how many from --seed on, a list as in "
            "1,4,9, or a range as in 1..10.",
        ),
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Run a lab of real nodes at each value.")
    ] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the table here.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw it here: a .png, .svg or .pdf.")
    ] = None,
    show: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The column to draw and give intervals for, such as trades."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Save each run here as it ends, then rows.csv and means.csv. "
            "Runs that are there already are not made again.",
        ),
    ] = None,
    dask: Dask = None,
    force: Force = False,
    json: Json = False,
    **given: Any,
) -> None:
    """Vary one option or several, and tabulate or plot efficiency.

    As in: scripnet sweep beta 0.8..0.99 -r 5 --csv beta.csv --plot beta.png

    With no supply, each value gets its own design. With a supply and no threshold, peers pick the
    highest threshold that is an equilibrium. With --rounds, --trace or --app, each row is the run
    that `simulate` makes, or with --live the one that `lab` makes.
    """
    from scripnet.lab import sweep

    axes = _axes([parameter, values, *(more or ())])
    # A sweep takes at least as long as one of its runs.
    expected = terminal.simulating(given.get("peers", 0), given.get("rounds", 0))
    given |= {"seeds": seeds, "live": live, "csv": csv, "plot": plot, "force": force}
    with options.warnings_shown(), interruptible():
        try:
            with running(dask, expected) as how:
                result = sweep(axes, out=out, show=show, **how, **given)
        except (KeyboardInterrupt, ScripnetError, OSError) as error:
            if finished := getattr(error, "result", None):
                _show(finished, json)
            raise
    _show(result, json)
    for path in filter(None, (out, csv, plot)):
        note(f"Wrote {path}")
    if failed := sum(bool(row.get("failed")) for row in result.rows):
        raise ScripnetError(f"{count(failed, 'lab')} failed: see above")


def _axes(words: Sequence[str]) -> dict[str, str]:
    names = words[::2]
    if len(words) % 2:
        shown = "" if "@" in words[-1] else f" {words[-1][:40]!r}"
        raise BadInput(
            f"unexpected argument{shown}. Each parameter is followed by its values, with commas "
            "and no spaces, as in: supply 1..4 tries 1,3"
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise BadInput(f"{twice[0][:40]} is swept twice. Give all its values in one list")
    return dict(zip(names, words[1::2], strict=True))


@contextmanager
def running(dask: str | None, expected: int = 0) -> Iterator[dict[str, Any]]:
    """The keywords that say where a job's many runs are made, and who hears of them."""
    with ExitStack() as stack:
        how: dict[str, Any] = {"tell": note}
        if dask is not None:
            from scripnet.lab.runners.cluster import dask_executor

            how["executor"] = stack.enter_context(dask_executor(dask))
        yield how | {"progress": stack.enter_context(_bar(expected))}


@contextmanager
def _bar(expected: int) -> Iterator[Callable[[int, int], None]]:
    """A bar with no time left on it, since saved runs would mislead it. The sweep tells that."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True)
    columns = "Runs", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)

        def advance(done: int, total: int) -> None:
            if not done:
                terminal.LongJobNotice(note, expected)
            bar.update(task, completed=done, total=total)

        yield advance


def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to draw in.")] = Path(
        "figures"
    ),
    ratio: Annotated[float, options.flag(_RATIO)] = 2.0,
    rho: Annotated[float, options.flag(OPTIONS["rho"])] = 0.5,
    format: Annotated[
        Formats, typer.Option("--format", metavar="FORMAT", help="png, svg or pdf.")
    ] = Formats.png,
    force: Force = False,
    json: Json = False,
) -> None:
    """Draw our versions of the paper's four figures."""
    from scripnet.lab.report.figures import draw_figures

    with progress("Designs") as advance:
        paths = draw_figures(out, ratio, rho, format.value, force, advance)
    if json:
        emit({"ratio": ratio, "rho": rho, "files": list(map(str, paths))})
        return
    say(f"Drawn for ratio {ratio:g} and rho {rho:g}:")
    table([path] for path in paths)


def _show(result: SweepResult, json: bool) -> None:
    from scripnet.lab.sweeps.table import has_stalled, tables

    if json:
        emit(result.to_json())
        return
    for place, (headings, lines) in enumerate(tables(result)):
        if place:
            say("\nThe mean over seeds, and its 95% interval:")
        table([headings, *lines], indent="")
    if stalled := sum(map(has_stalled, result.rows)):
        say(
            f"\nTrade stalled in {stalled:,} of {count(len(result.rows), 'run')}. An app that "
            "waits stops asking, so do not rank those by efficiency. Run one alone to see why."
        )
    _show_baseline(result)
    if result.trace:
        _show_best(result.trace)


def _show_baseline(result: SweepResult) -> None:
    from scripnet.lab.sweeps.table import beside_baseline

    if compared := beside_baseline(result):
        (headings, lines), remarks = compared
        say("\nWith tokens, and in a baseline where they never bind:")
        table([headings, *lines], indent="")
        for remark in remarks:
            say(remark)


def _show_best(trace: dict[str, Any]) -> None:
    say("\n`efficiency` and `predicted` are the model's, for equal peers. The rest is the replay.")
    if trace["assumes_compliance"]:
        say(
            "No supply is named as best, since this assumes compliance. More tokens always look "
            "better to peers that obey, but peers that look after themselves stop serving when "
            "tokens are plentiful. Give -r and --half-life to see what they would do."
        )
    elif (best := trace["best"]) and best["efficiency"]:
        say(
            f"Of these, supply {best['supply']:.6g} serves self-interested peers best: "
            f"{best['efficiency']:.1%}. `scripnet design --trace` also leaves a margin for error."
        )
    elif best:
        say("Self-interested peers trade at none of these. Try `scripnet design --trace`.")
