"""`scripnet history`: a member's requests and sales, as a table, as JSON or as a trace."""

from __future__ import annotations

import csv
import io
import sys
from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scripnet.cli.options import Home
from scripnet.cli.terminal import Json, count, emit, note, plain, say, table, warn
from scripnet.protocol.errors import BadInput

if TYPE_CHECKING:
    from scripnet.node.storage.history import Entry

_LATEST = 40  # lines of the table
_ENDINGS = {
    ("buyer", "served"): "bought",
    ("seller", "served"): "sold",
    ("buyer", "refused"): "was refused",
    ("seller", "refused"): "declined",
    ("seller", "failed"): "failed to serve",
    ("buyer", "no_token"): "had no token",
}


def history(
    home: Home,
    csv_file: Annotated[
        Path | None,
        typer.Option(
            "--csv",
            metavar="FILE",
            help="Write it all here, or with - to stdout. --trace takes a folder of such files.",
        ),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help=f"List it all, not just the latest {_LATEST} lines.")
    ] = False,
    clear: Annotated[
        bool, typer.Option("--clear", help="Delete it, after writing any --csv.")
    ] = False,
    off: Annotated[bool, typer.Option("--off", help="Add nothing to it from now on.")] = False,
    on: Annotated[bool, typer.Option("--on", help="Undo --off.")] = False,
    json: Json = False,
) -> None:
    """List a member's requests and sales: when, with whom, what, and how each ended.

    It needs no broker, and works whether or not the member's node is running.
    """
    from scripnet.node.storage import home as homes
    from scripnet.node.storage.history import HistoryFiles

    if on and off:
        raise BadInput("give --on or --off, not both")
    if json and csv_file == Path("-"):
        raise BadInput("--json and --csv - would both print: give --csv a file's name")
    name, files = homes.Home(home).card.name, HistoryFiles(home)
    files.settle()
    lists = not (csv_file or clear or on or off)
    entries, damaged = files.read() if lists or csv_file or json else ([], 0)
    if damaged:
        warn(f"the history has {count(damaged, 'damaged line')}, left out here.")
    if csv_file:
        _write_csv(csv_file, (row for entry in entries for row in entry.rows(name)))
        if csv_file != Path("-"):
            note(f"Wrote {count(sum(entry.count for entry in entries), 'request')} to {csv_file}.")
    if on or off:
        files.switch(on)
    if clear:
        files.clear()
    if json:
        rows = [row for entry in entries for row in entry.rows(name)]
        emit({"name": name, "on": files.is_on, "damaged": damaged, "requests": rows})
        return
    tell = note if csv_file else say
    if lists:
        _show(name, entries, everything)
    if clear:
        tell("The history is cleared.")
    if on:
        tell("The history is on.")
    elif not files.is_on:
        tell("The history is off: nothing is added until --on. --clear deletes what it holds.")


def _show(name: str, entries: list[Entry], everything: bool) -> None:
    if not entries:
        say(f"{name} has no requests or sales on record.")
        return
    lines: dict[object, tuple[str, str, str, str]] = {}
    requests, totals = Counter[object](), Counter[str]()
    for place, entry in enumerate(entries):
        when = f"{datetime.fromtimestamp(entry.time):%Y-%m-%d %H:%M:%S}"
        ending = _ENDINGS.get((entry.side, entry.outcome), entry.outcome.replace("_", " "))
        line = when, ending, entry.peer or "-", entry.file or entry.service or "-"
        # The pieces of a file share a line, if they began in the same minute and ended alike.
        key = place if entry.piece is None else (when[:-3], ending, entry.peer, entry.want)
        lines.setdefault(key, line)
        requests[key] += entry.count
        totals[ending] += entry.count
    shown = list(lines) if everything else list(lines)[-_LATEST:]
    rows = [(*lines[key][:3], f"{requests[key]:,}", lines[key][3]) for key in shown]
    table([("when", "outcome", "with", "requests", "what"), *rows], indent="")
    if earlier := len(lines) - len(shown):
        say(f"--all lists {count(earlier, 'earlier line')} too.")
    sums = ", ".join(f"{ending} {number:,}" for ending, number in totals.most_common())
    say(f"Since {next(iter(lines.values()))[0][:10]}: {sums}. Each trade is one token.")


def _write_csv(path: Path, rows: Iterable[dict[str, object]]) -> None:
    from scripnet.lab.report.output import as_text
    from scripnet.node.storage.history import COLUMNS

    def cell(value: object) -> object:
        return as_text(plain(value).replace("\n", "\\n")) if isinstance(value, str) else value

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(COLUMNS)
    header = text.getvalue().strip().encode()
    writer.writerows(map(cell, row.values()) for row in rows)
    if path == Path("-"):
        sys.stdout.buffer.write(text.getvalue().encode())
        sys.stdout.buffer.flush()
        return
    if path.is_file():
        with path.open("rb") as file:
            if not header.startswith(file.read(len(header))):
                raise BadInput(f"{path} exists and is no history: give --csv another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.getvalue().encode())
