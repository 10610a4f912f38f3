"""What `lab` and `simulate` share: their options, and the output after a run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scripnet.cli import options, rosters, traces
from scripnet.cli.telling.measurement import show
from scripnet.cli.telling.output import emit, note, progress
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.lab import Result


class Starts(StrEnum):
    steady = "steady"
    even = "even"
    lopsided = "lopsided"


Roster = Annotated[
    Path | None,
    typer.Option("--roster", metavar="FILE", help="A CSV whose name column labels the peers."),
]
Mix = Annotated[
    list[str] | None,
    typer.Option(
        "--mix",
        metavar="STRATEGY=N,...",
        help="Peers that do not comply, as in free-rider=2,altruist=10%. Also hoarder, "
        "threshold-K and, in the simulator, best-response.",
    ),
]
Start = Annotated[
    Starts,
    typer.Option(
        "--start",
        metavar="START",
        help="How tokens begin: steady (the steady state), even, or lopsided (held by as few "
        "peers as the ceiling allows).",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Write JSON, CSV and an HTML report to this folder."),
]
Force = Annotated[bool, typer.Option("--force", help="Replace an earlier report in --out.")]
Requests = Annotated[
    bool, typer.Option("--requests", help="Also write requests.csv, a row a request, in --out.")
]


def run_options(
    peers: rosters.Peers = None,
    rounds: options.Rounds = 200,
    seed: options.Seed = 1,
    mix: Mix = None,
    start: Start = Starts.steady,
    roster: Roster = None,
    encoding: rosters.Encoding = None,
    out: Out = None,
    force: Force = False,
    requests: Requests = False,
) -> None:
    """For `options.takes`. Each is handed on as the keyword of that name in `planning.Options`."""


def keywords(given: dict[str, Any]) -> dict[str, Any]:
    """A command's options as its function takes them."""
    if given.get("requests") and given["out"] is None:
        raise BadInput("--requests adds a file to a report: give --out too")
    return traces.keywords(given) | {"mix": ",".join(given["mix"]) if given["mix"] else None}


@contextmanager
def progress_once_begun(label: str, expected: int) -> Iterator[Callable[[int, int], None]]:
    """A job that is refused for its options should not first be announced as a long one."""
    with ExitStack() as stack:
        bars: list[Callable[[int, int], None]] = []

        def advance(done: int, total: int) -> None:
            if not bars:
                bars.append(stack.enter_context(progress(label, expected=expected)))
            bars[0](done, total)

        yield advance


@contextmanager
def shown_if_unsaved(show: Callable[[Any, bool], None], json: bool) -> Iterator[None]:
    from scripnet.lab.results import Unsaved

    try:
        yield
    except Unsaved as error:
        show(error.result, json)
        raise


def conclude(result: Result, json: bool) -> None:
    if json:
        emit(result.to_json())
    else:
        show(result._run)
    if result.report:
        note(f"The report is in {result.report}")
