"""Reads who asked whom. A file is streamed, and a request is kept as a few numbers."""

import csv
import gzip
import io
import os
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import roster_reading
from scripnet.designer.checking_protocol_keywords import warn
from scripnet.lab.traces.column_detection import (
    COMMENTS,
    IN_MEMORY,
    SPACES,
    ColumnLayout,
    find_layout,
)
from scripnet.lab.traces.numbering_peers import ANYONE, Names, Peers
from scripnet.lab.traces.rows_and_dataframes import label, read_rows
from scripnet.lab.traces.time_parsing import Times
from scripnet.protocol.errors import BadInput

GivenTrace = str | os.PathLike[str] | Iterable[Any]
"""A file, or rows: tuples, dicts, an array or a DataFrame."""

_HEAD = 200  # lines in which the header is looked for
_TOTALS = ("total", "totals", "grand total", "sum")
_BLOCK = 128  # rows
_GZIP = b"\x1f\x8b"


@dataclass(frozen=True, eq=False)
class Trace:
    """Requests in order of time. Peers are numbered as the file first names them."""

    file: str
    """Its path, or for a trace `in_memory` a word such as "rows"."""
    names: tuple[str, ...]
    clients: Peers
    servers: Peers
    """ANYONE where the file names none."""
    skipped: int
    """Rows whose client is their server."""
    in_memory: bool = False
    times: NDArray[np.float64] | None = None
    """None if they are not known, and `untimed` then says why."""
    untimed: str | None = "it has no column of times"
    dated: bool = False
    """Its times were dates or times of day, and so are in seconds."""

    def __len__(self) -> int:
        return len(self.clients)


def read_trace(
    source: GivenTrace | Trace,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> Trace:
    """A trace that has been read is given back as it is."""
    if isinstance(source, Trace):
        return source
    if isinstance(source, str | os.PathLike):
        return _read_file(source, columns, encoding)
    if encoding is not None:
        raise BadInput("--encoding describes a file, and this trace is in memory: leave it out")
    try:
        return _requests(label(source), *read_rows(source, columns))
    except (BadInput, UnicodeError) as error:
        raise BadInput(f"cannot use the trace: {error}") from None


def _read_file(
    path: str | os.PathLike[str], columns: str | Sequence[str] | None, encoding: str | None
) -> Trace:
    try:
        with ExitStack() as stack:
            text = _open(stack, Path(path), encoding)
            head = [line.replace("\ufeff", "") for line in islice(text, _HEAD)]
            layout = find_layout(head, columns)
            rows = _split(chain(head[layout.skip :], text), layout)
            return _requests(os.fspath(path), rows, layout)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise BadInput(f"cannot read {path}: its gzip data is damaged or cut short") from None
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    except (BadInput, UnicodeError) as error:
        raise BadInput(f"cannot use {path}: {error}") from None


def _open(stack: ExitStack, path: Path, encoding: str | None) -> io.TextIOWrapper:
    """Open a trace as text, unzipping it if need be. It never seeks, so a pipe works too."""
    file: io.BufferedReader | gzip.GzipFile = stack.enter_context(path.open("rb"))
    if file.peek(2).startswith(_GZIP):
        file = stack.enter_context(gzip.GzipFile(fileobj=file))
    encoding = roster_reading.marked_encoding(file.peek(64), encoding)
    # Bytes that cannot be decoded are let through here. They matter only in a name, and `Names.add`
    # deals with them there, where an error can give the line.
    try:
        errors = "replace" if encoding else "surrogateescape"
        return stack.enter_context(io.TextIOWrapper(file, encoding or "utf-8", errors))
    except LookupError:
        raise BadInput(f"{encoding!r} is not an encoding; one is named as in cp1250") from None


def _requests(file: str, rows: Iterator[roster_reading.Row], layout: ColumnLayout) -> Trace:
    at = {role: place for place, role in enumerate(layout.roles) if role}
    of_client, of_server = at["client"], at.get("server")
    of_time = at.get("time", at.get("date"))
    of_date = at.get("date") if "time" in at else None
    unit = layout.unit
    names, times, clients, servers = Names(layout), Times(unit), array("i"), array("i")
    known, server = names.numbers.get, ANYONE

    def unusual() -> Iterator[roster_reading.Row]:
        """Yield only the rows that need a closer look.

        Blocks of rows with known names and plain times are stored here directly, which is faster.
        """
        while block := list(islice(rows, _BLOCK)):
            with suppress(KeyError, ValueError):  # a new name, or rows of unequal length
                columns = list(zip(*(cells for _, cells in block), strict=True))
                if len(columns) == len(layout.roles) and of_date is None and of_server is not None:
                    number = names.numbers.__getitem__
                    asking, asked = (list(map(number, columns[c])) for c in (of_client, of_server))
                    if ANYONE not in asking and (
                        of_time is None or times.add_plain(columns[of_time])
                    ):
                        clients.fromlist(asking)
                        servers.fromlist(asked)
                        continue
            yield from block

    for line, cells in _whole(unusual(), layout, max(at.values()) + 1):
        number = known(cells[of_client], ANYONE)
        if number == ANYONE:  # a new name, or a row that is no request
            if _is_filler(cells, layout):
                continue
            unnamed = of_server is None or not cells[of_server].strip()
            if unnamed and cells[of_client].casefold().strip(": ") in _TOTALS:
                warn(f"{unit} {line} of the trace looks like a row of totals, and is left out.")
                continue
            if (number := names.add(cells[of_client], line)) == ANYONE:
                raise BadInput(f"{unit} {line}: the client is empty. Only a server may be")
        if of_server is not None:
            found = known(cells[of_server])
            server = names.add(cells[of_server], line) if found is None else found
        clients.append(number)
        servers.append(server)
        if of_time is not None:
            time = cells[of_time]
            times.add(time if of_date is None else f"{cells[of_date]} {time}", line)
    asking, asked = np.frombuffer(clients, np.intc), np.frombuffer(servers, np.intc)
    peers = names.settle(asking, asked)
    if not (real := int(np.count_nonzero(asking != asked))) or len(peers) < 2:
        raise BadInput("it has no request from one peer to another")
    if of_time is not None:
        order = times.order()
        asking[:] = asking[order]
        asked[:] = asked[order]
        del order
    kept = asking != asked
    skipped, in_memory = len(asking) - real, layout.separator == IN_MEMORY
    trace = Trace(file, peers, asking[kept], asked[kept], skipped, in_memory)
    if of_time is None:
        return trace
    moments = None if times.doubt else times.rising()[kept]
    return replace(trace, times=moments, untimed=times.doubt, dated=times.dated)


def _whole(
    rows: Iterable[roster_reading.Row], layout: ColumnLayout, least: int
) -> Iterator[roster_reading.Row]:
    """The rows that have at least `least` cells, and nothing beyond the last column."""
    width = len(layout.roles)
    for row in rows:
        line, cells = row
        if len(cells) == width or (least <= len(cells) and not "".join(cells[width:]).strip()):
            yield row
        elif _is_filler(cells, layout):
            continue
        elif layout.separator == IN_MEMORY:
            raise BadInput(
                f"row {line}: {width} columns are expected, but it has {len(cells)}: "
                f"{cells!r:.80}. For any provider, give None as the server"
            )
        elif not cells[0].startswith(COMMENTS):
            hint = "In columns separated by spaces, write - for any provider"
            if layout.separator != SPACES:
                hint = f"Put a name with {layout.separator!r} in quotes"
            raise BadInput(
                f"line {line}: {width} columns are expected, but it has {len(cells)}: "
                f"{layout.separator.join(cells)[:80]!r}. {hint}"
            )


def _split(lines: Iterable[str], layout: ColumnLayout) -> Iterator[roster_reading.Row]:
    first = line = layout.skip + 1
    if layout.separator == SPACES:
        for line, cells in enumerate(map(str.split, lines), first):
            if cells and cells[0][0] not in COMMENTS:
                yield line, cells
        return

    def ended() -> Iterator[str]:
        if first + reader.line_num > line:  # the csv module would take the rest as one cell
            raise csv.Error("the row never ends")
        yield from ()

    reader = csv.reader(chain(lines, ended()), delimiter=layout.separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise BadInput(f"line {line}: {error}; look for a quote left open") from None


def _is_filler(cells: list[str], layout: ColumnLayout) -> bool:
    """A blank row, or the header again where files were joined."""
    tidy = [roster_reading.tidy(cell.strip("\ufeff\x1a")) for cell in cells]
    return not any(tidy) or tidy == layout.header or tidy[0].startswith("```")
