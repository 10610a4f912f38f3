"""`--trace`: its options."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

Trace = Annotated[
    Path | None,
    typer.Option(
        "--trace", metavar="FILE", help="Replay who asked whom from this file: CSV, text or gzip."
    ),
]
Columns = Annotated[
    str | None,
    typer.Option(
        "--columns",
        metavar="NAMES",
        help="The trace's columns in order, as in server,client,time, with - for one to skip. "
        "Or their headings, as in client=Pupil,server=Tutor.",
    ),
]


def trace_options(context: typer.Context, trace: Trace = None, columns: Columns = None) -> None:
    """For `options.takes`. What arrives goes through `keywords`."""


def keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Random matching's defaults are not a trace's, so with one only what was typed counts."""
    context = given["context"]
    unused = ("rounds", "start") if given["trace"] else ()
    untyped = [name for name in unused if context.get_parameter_source(name).name == "DEFAULT"]
    return {name: value for name, value in given.items() if name not in ("context", *untyped)}
