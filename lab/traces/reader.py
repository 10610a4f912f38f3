"""Reads who asked whom. A file is streamed, and a request is kept as a few numbers."""

import gzip
import os
import zlib
from array import array
from bisect import bisect_right, insort
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import tables
from scripnet.designer.options import warn
from scripnet.designer.tables import SPACES, Row
from scripnet.lab.traces import columns, histories
from scripnet.lab.traces.columns import (
    COMMENTS,
    IN_MEMORY,
    ColumnLayout,
    find_layout,
    layout_of_rows,
)
from scripnet.lab.traces.names import ANYONE, Names, Peers
from scripnet.lab.traces.rows import label, read_rows
from scripnet.lab.traces.times import Times, find_outliers, moment, span_in_words
from scripnet.node.storage.history import COLUMNS
from scripnet.protocol.errors import BadInput
from scripnet.protocol.names import first_few

SKIP = "--skip-bad-rows"
SHOWN = 5
_ENOUGH = 100_000

GivenTrace = str | os.PathLike[str] | Iterable[Any]
"""A file, a folder of members' histories, or rows: tuples, dicts, an array or a DataFrame."""

_HEAD = 200  # lines in which the header is looked for
_LONGEST_HEADER = 4096  # characters, of a history
_TOTALS = ("total", "totals", "grand total", "sum")
_NO_TIME = "is no number or date"
_BLOCK = 128  # rows


class BadRows:
    """Counts them, and keeps the first few with what is wrong."""

    def __init__(self, unit: str, refused: bool = False) -> None:
        self._refused = refused
        self._unit = unit  # "line" or "row"
        self._first: list[tuple[int, str]] = []
        self.count = 0

    def add(self, line: int, why: str) -> None:
        insort(self._first, (line, why))
        del self._first[SHOWN:]
        self.count += 1

    @property
    def enough(self) -> bool:
        """Whether there are so many that reading on would only delay the refusal."""
        return self._refused and self.count >= _ENOUGH

    def __str__(self) -> str:
        named = "; ".join(f"{self._unit} {line}: {why}" for line, why in self._first)
        more = self.count - len(self._first)
        least = "at least " if self.enough else ""
        return f"{named}; and {least}{more:,} more" if more else named


class Lines:
    """The line of each request. Only the places where the numbering jumps are stored."""

    def __init__(self) -> None:
        self._places, self._lines = array("I"), array("I")
        self._count, self._next = 0, -1

    def add(self, line: int, count: int = 1) -> None:
        if line != self._next:
            self._places.append(self._count)
            self._lines.append(line)
        self._count += count
        self._next = line + count

    def extend(self, rows: Sequence[Row]) -> None:
        if rows[-1][0] - rows[0][0] == len(rows) - 1:
            self.add(rows[0][0], len(rows))
        else:
            for line, _ in rows:
                self.add(line)

    def of(self, place: int) -> int:
        jump = bisect_right(self._places, place) - 1
        return self._lines[jump] + place - self._places[jump]


@dataclass(frozen=True)
class Span:
    """The first and the last time of a trace. A date is in seconds since 1970."""

    first: float
    last: float
    text: str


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
    span: Span | None = None
    bad_rows: int = 0
    """Rows that could not be used, and were skipped at the user's wish."""
    without_servers: str = ""
    """The --columns that reads each of its requests as one to any provider."""

    def __len__(self) -> int:
        return len(self.clients)


_Reader = Callable[[str, Iterator[Row], ColumnLayout], Trace]


def read_trace(
    source: GivenTrace | Trace,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool | None = False,
    weighs_times: bool = False,
) -> Trace:
    """A trace that has been read is given back as it is.

    Times that cannot be right are refused if the caller `weighs_times`. Otherwise they can only
    misplace their own rows, so they get a warning and leave the trace `untimed`.
    """
    if isinstance(source, Trace):
        return source
    if not isinstance(skip_bad_rows, bool | np.bool_ | None):
        raise BadInput(f"skip_bad_rows is True or False, not {skip_bad_rows!r:.40}")
    reader = partial(_trace, skip=bool(skip_bad_rows), weighs_times=weighs_times)
    if isinstance(source, str | os.PathLike):
        read = _read_folder if _is_folder(source) else _read_file
        return read(source, columns, encoding, reader, bool(skip_bad_rows))
    if encoding is not None:
        raise BadInput("--encoding describes a file, and this trace is in memory: leave it out")
    try:
        return reader(label(source), *read_rows(source, columns))
    except (BadInput, UnicodeError) as error:
        raise BadInput(f"cannot use the trace: {error}") from None


def _is_folder(path: str | os.PathLike[str]) -> bool:
    with _naming(path):
        return bool(os.fspath(path)) and Path(path).is_dir()


def _read_file(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None,
    encoding: str | None,
    reader: _Reader,
    skip: bool,
) -> Trace:
    with _naming(path), tables.stream(Path(path), encoding) as text:
        head = [line.replace("\ufeff", "") for line in islice(text, _HEAD)]
        if of_history := histories.layout_of(head):
            joined = histories.Histories()
            joined.add(Path(path).name, chain(head, text), of_history)
            return _read_histories(path, joined, columns, reader, skip)
        layout = find_layout(head, columns)
        return reader(os.fspath(path), _split(chain(head[layout.skip :], text), layout), layout)


def _read_folder(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None,
    encoding: str | None,
    reader: _Reader,
    skip: bool,
) -> Trace:
    joined, others = histories.Histories(), []
    with _naming(path):
        files = sorted(it for it in Path(path).iterdir() if not it.name.startswith("."))
    for file in files:
        with _naming(file):
            if not _add_history(joined, file, encoding):
                others.append(file.name)
    with _naming(path):
        if len(others) == len(files):
            raise BadInput(
                "it holds no member's history. Write each there with "
                "`scripnet history HOME --csv FILE`, or name one file as the trace"
            )
        if others:
            warn(f"in {path}, what is no member's history is left out: {first_few(others)}.")
        return _read_histories(path, joined, columns, reader, skip)


def _add_history(joined: histories.Histories, file: Path, encoding: str | None) -> bool:
    if not file.is_file():
        return False
    with ExitStack() as stack:
        try:
            text = stack.enter_context(tables.stream(file, encoding))
            head = [text.readline(_LONGEST_HEADER).replace("\ufeff", "")]
        except (BadInput, UnicodeError):  # a workbook, or no text
            return False
        if layout := histories.layout_of(head):
            joined.add(file.name, chain(head, text), layout)
        return layout is not None


def _read_histories(
    path: str | os.PathLike[str],
    joined: histories.Histories,
    columns: str | Sequence[str] | None,
    reader: _Reader,
    skip: bool,
) -> Trace:
    if bad := joined.bad:
        listed = first_few(bad, SHOWN, "; ")
        if not skip:
            raise BadInput(f"{listed}. Correct such rows, or leave them out with {SKIP}")
        warn(f"skipped {len(bad):,} bad row{'' if len(bad) == 1 else 's'} of the trace: {listed}.")
    trace = reader(os.fspath(path), joined.rows(), layout_of_rows([*COLUMNS], [], columns))
    return replace(trace, in_memory=False, bad_rows=trace.bad_rows + len(bad))


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Have any error in reading say which file it is about."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise BadInput(f"cannot read {path}: its gzip data is damaged or cut short") from None
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    except (BadInput, UnicodeError) as error:
        raise BadInput(f"cannot use {path}: {error}") from None


def _trace(
    file: str,
    rows: Iterator[Row],
    layout: ColumnLayout,
    skip: bool,
    weighs_times: bool,
) -> Trace:
    names, times, lines = Names(layout), Times(layout.unit), Lines()
    bad = BadRows(layout.unit, refused=not skip)
    asking, asked = _requests(rows, layout, names, times, lines, bad)
    timed = bool({"time", "date"} & {*layout.roles})
    usable = np.ones(len(asking), np.bool_)
    for start, end, kind in times.drop_other_kinds():
        place, usual = times.usual
        why = f"the time is {kind}, but {layout.unit} {lines.of(place)} has {usual}"
        usable[start:end] = False
        for row in range(start, end):
            bad.add(lines.of(row), why)
    if bad.count and not (skip and usable.any()):
        raise BadInput(f"{bad}. {_remedy(layout, bool((usable & (asking != asked)).any()), bad)}")
    untimed = None
    if timed:
        order, moments = times.order(), times.rising()
        odd, certain = bad if skip else BadRows(layout.unit), False
        dates = times.on_calendar
        for places, why, sure in find_outliers(moments[: usable.sum()], dates):
            at = np.arange(places.start, places.stop)
            at = at[asking[order[at]] != asked[order[at]]]  # the others are left out anyway
            for place in at[order[at].argsort()[:SHOWN]]:
                time = moment(moments[place], dates)
                odd.add(lines.of(int(order[place])), f"the time {time} {why}")
            odd.count += max(0, len(at) - SHOWN)
            certain |= sure and len(at) > 0
            usable[order[at]] = not skip
        if odd.count and not skip:
            fault = f"{odd}. Correct such rows, or leave them out with {SKIP}"
            if certain and weighs_times:
                raise BadInput(fault)
            untimed = fault if certain else None
            warn(f"the trace is read as it stands, but see {fault}.")
    if not usable.all():
        kept = usable[order]
        order, moments = (usable.cumsum() - 1)[order[kept]], moments[kept]
        asking, asked = asking[usable], asked[usable]
        names.renumber(asking, asked)
    if bad.count:
        warn(f"skipped {bad.count:,} bad row{'' if bad.count == 1 else 's'} of the trace: {bad}.")
    peers = names.settle(asking, asked)
    if not (real := int(np.count_nonzero(asking != asked))) or len(peers) < 2:
        raise BadInput("it has no request from one peer to another")
    if timed:
        asking[:] = asking[order]
        asked[:] = asked[order]
        del order, usable
    kept = asking != asked
    skipped, in_memory = len(asking) - real, layout.separator == IN_MEMORY
    trace = Trace(file, peers, asking[kept], asked[kept], skipped, in_memory)
    trace = replace(trace, bad_rows=bad.count, without_servers=layout.option("server"))
    if not timed:
        return trace
    moments, untimed, span = moments[kept], times.doubt or untimed, None
    if not times.doubt:
        first, last = float(moments[0]), float(moments[-1])
        span = Span(first, last, span_in_words(first, last, times.on_calendar))
    return replace(
        trace, times=None if untimed else moments, untimed=untimed, dated=times.dated, span=span
    )


def _remedy(layout: ColumnLayout, some_are_good: bool, bad: BadRows) -> str:
    said = "Correct such rows"
    if _NO_TIME in str(bad):
        said = "Write times as in 1700000000 or 2024-01-31 14:05"
        if not some_are_good:
            return f"{said}, or take the rows in their order with {layout.option('time', 'date')}"
    return f"{said}, or leave them out with {SKIP}" if some_are_good else said


def _requests(
    rows: Iterator[Row],
    layout: ColumnLayout,
    names: Names,
    times: Times,
    lines: Lines,
    bad: BadRows,
) -> tuple[Peers, Peers]:
    """The clients and the servers in the file's order. The last four arguments are filled in."""
    at = {role: place for place, role in enumerate(layout.roles) if role}
    of_client, of_server = at["client"], at.get("server")
    of_time = at.get("time", at.get("date"))
    of_date = at.get("date") if "time" in at else None
    clients, servers, unit = array("i"), array("i"), layout.unit
    known, server = names.numbers.get, ANYONE

    def unusual() -> Iterator[Row]:
        """Yield only the rows that need a closer look.

        Blocks of rows with known names and plain times are stored here directly, which is faster.
        """
        while not bad.enough and (block := list(islice(rows, _BLOCK))):
            with suppress(KeyError, ValueError):  # a new name, or rows of unequal length
                columns = list(zip(*(cells for _, cells in block), strict=True))
                if len(columns) == len(layout.roles) and of_date is None:
                    number = names.numbers.__getitem__
                    asking, asked = list(map(number, columns[of_client])), [ANYONE] * len(block)
                    if of_server is not None:
                        asked = list(map(number, columns[of_server]))
                    if ANYONE not in asking and (
                        of_time is None or times.add_plain(columns[of_time])
                    ):
                        clients.fromlist(asking)
                        servers.fromlist(asked)
                        lines.extend(block)
                        continue
            yield from block

    for line, cells in _whole(unusual(), layout, max(at.values()) + 1, bad):
        number = known(cells[of_client], ANYONE)
        if number == ANYONE:  # a new name, or a row that is no request
            if _is_filler(cells, layout):
                continue
            unnamed = of_server is None or not cells[of_server].strip()
            if unnamed and cells[of_client].casefold().strip(": ") in _TOTALS:
                warn(f"{unit} {line} of the trace looks like a row of totals, and is left out.")
                continue
            if known(tables.tidy(cells[of_client])) == ANYONE:
                bad.add(line, "the client is empty, which only a server may be")
                continue
        if of_time is not None:
            time = cells[of_time] if of_date is None else f"{cells[of_date]} {cells[of_time]}"
            if not times.add(time, line):
                bad.add(line, f"the time {time.strip()[:40]!r} {_NO_TIME}")
                continue
        clients.append(names.add(cells[of_client], line) if number == ANYONE else number)
        if of_server is not None:
            found = known(cells[of_server])
            server = names.add(cells[of_server], line) if found is None else found
        servers.append(server)
        lines.add(line)
    return np.frombuffer(clients, np.intc), np.frombuffer(servers, np.intc)


def _whole(rows: Iterable[Row], layout: ColumnLayout, least: int, bad: BadRows) -> Iterator[Row]:
    """The rows that have at least `least` cells, and nothing beyond the last column."""
    width = len(layout.roles)
    least = width if layout.access_log else least
    for row in rows:
        line, cells = row
        if len(cells) == width or (least <= len(cells) and not "".join(cells[width:]).strip()):
            yield row
        elif not _is_filler(cells, layout) and (
            layout.separator == IN_MEMORY or not cells[0].startswith(COMMENTS)
        ):
            bad.add(line, _misshapen(cells, layout))


def _misshapen(cells: list[str], layout: ColumnLayout) -> str:
    if layout.access_log:
        return f"{cells[0][:80]!r} is no line of an access log"
    width, separator = len(layout.roles), layout.separator
    shown = f"{cells!r:.80}" if separator == IN_MEMORY else repr(separator.join(cells)[:80])
    said = f"{width} columns are expected, but it has {len(cells)}: {shown}"
    if len(cells) == width - 1 and "server" in layout.roles:
        blank = {IN_MEMORY: "None", SPACES: "-"}.get(separator, "an empty cell")
        return f"{said} (any provider is written as {blank})"
    if len(cells) > width and separator not in (IN_MEMORY, SPACES):
        return f"{said} (a name with {separator!r} needs quotes)"
    return said


def _split(lines: Iterable[str], layout: ColumnLayout) -> Iterator[Row]:
    if layout.access_log:
        return columns.rows(lines, layout.skip + 1)
    rows = tables.split(lines, layout.separator, layout.skip + 1)
    if layout.separator == SPACES:
        return (row for row in rows if row[1] and row[1][0][0] not in COMMENTS)
    return rows


def _is_filler(cells: list[str], layout: ColumnLayout) -> bool:
    """A blank row, or the header again where files were joined."""
    tidy = [tables.tidy(cell.strip("\ufeff\x1a")) for cell in cells]
    return not any(tidy) or tidy == layout.header or tidy[0].startswith("```")
