"""Turns rows, an array or a DataFrame into the cells of text that a trace's file would have."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set, Sized
from datetime import timedelta
from itertools import chain, islice
from numbers import Number
from typing import Any

import numpy as np

from scripnet.designer.tables import Row
from scripnet.lab.traces.columns import ColumnLayout, layout_of_rows
from scripnet.protocol.errors import BadInput

_MISSING = ("NoneType", "NAType", "NaTType")  # by name, so that pandas need not be imported


def label(source: object) -> str:
    """The word to show for a trace in memory, where a file's name would be shown."""
    if isinstance(source, np.ndarray):
        return "array"
    return "DataFrame" if hasattr(source, "itertuples") else "rows"


def read_rows(
    source: Any, columns: str | Sequence[str] | None
) -> tuple[Iterator[Row], ColumnLayout]:
    """The rows as text, numbered from 1, and the layout of their columns."""
    headings, rows = _table(source)
    if (first := next(rows, None)) is None:
        raise BadInput("it has no requests")
    layout = layout_of_rows(headings, [_text(cell) for cell in first[1]], columns)
    return _cells(rows if layout.skip else chain([first], rows), layout), layout


def _table(source: Any) -> tuple[list[str] | None, Iterator[tuple[int, Sequence[Any]]]]:
    """The headings, if the columns have any, and the numbered rows."""
    headings: Iterable[Any] = ()
    if hasattr(source, "itertuples"):
        headings, source = source.columns, source.itertuples(index=False, name=None)
    elif isinstance(source, np.ndarray):
        headings, source = source.dtype.names or (), _rows_of_array(source)
    # Another library's table may give its columns when it is iterated, which would pass for rows.
    not_rows = isinstance(source, Mapping | Set) or hasattr(source, "columns")
    if not_rows or isinstance(source, bytes) or not isinstance(source, Iterable):
        raise BadInput(
            "a trace is a file's name, a pandas DataFrame, or rows in order, as in "
            f"[('ada', 'bob'), ('bob', None)], not {source!r:.40}"
        )
    rows = iter(source)
    head = list(islice(rows, 1))
    rows = chain(head, rows)
    if head and isinstance(head[0], Mapping):
        dicts = [_of_kind(row, Mapping, "a dict", n) for n, row in enumerate(rows, 1)]
        headings = dict.fromkeys(chain.from_iterable(dicts))  # any row may lack a key
        rows = ([row.get(key) for key in headings] for row in dicts)
    elif head and hasattr(head[0], "_fields"):
        headings = head[0]._fields
    named = [*map(str, headings)] if any(isinstance(h, str) for h in headings) else None
    return named, (
        (n, _of_kind(row, tuple | list | np.ndarray, "(client, server, time)", n))
        for n, row in enumerate(rows, 1)
    )


def _rows_of_array(array: Any) -> Any:
    """`tolist` would turn some dates and durations into bare numbers, without their unit."""
    if array.ndim != 1 or not array.dtype.names:
        return array.tolist()
    columns = (array[name] for name in array.dtype.names)
    return zip(*(c if c.dtype.kind in "mM" else c.tolist() for c in columns), strict=True)


def _of_kind(row: object, kind: Any, wanted: str, number: int) -> Any:
    if not isinstance(row, kind) or getattr(row, "ndim", 1) != 1:
        raise BadInput(f"row {number}: {wanted} is expected, not {row!r:.40}")
    return row


def _cells(rows: Iterable[tuple[int, Sequence[Any]]], layout: ColumnLayout) -> Iterator[Row]:
    peers = [place for place, role in enumerate(layout.roles) if role in ("client", "server")]
    for number, row in rows:
        for place in peers:
            if place < len(row) and type(row[place]) not in (str, int):
                _require_name(row[place], number)
        yield number, [cell if type(cell) is str else _text(cell) for cell in row]


def _require_name(cell: Any, number: int) -> None:
    if isinstance(cell, float | np.floating):
        # So large a float may stand for several ids.
        if np.isinf(cell) or np.spacing(np.abs(cell)) > 1:
            raise BadInput(
                f"row {number}: the peer {cell} is a float too large to be exact. "
                "Keep its column as text or as whole numbers, such as pandas' Int64"
            )
    elif not (isinstance(cell, str | bytes | Number) or type(cell).__name__ in _MISSING):
        has_text = any("__str__" in vars(kind) for kind in type(cell).__mro__[:-1])
        if not has_text or isinstance(cell, Sized):
            raise BadInput(f"row {number}: a peer is text or a number, not {cell!r:.40}")


def _text(cell: Any) -> str:
    """A cell as a file would have it, where a missing value is empty.

    One missing value makes pandas store a whole column as floats, so 2.0 is written as 2.
    """
    if type(cell) is int:
        return str(cell)
    if isinstance(cell, np.datetime64):
        return _date(cell)
    if isinstance(cell, np.timedelta64) and np.datetime_data(cell.dtype)[0] in ("Y", "M"):
        cell = cell.astype("m8[s]")
    if isinstance(cell, timedelta | np.timedelta64):
        cell = cell / (
            timedelta(seconds=1) if isinstance(cell, timedelta) else np.timedelta64(1, "s")
        )
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() else str(cell)
    if type(cell).__name__ in _MISSING:
        return ""
    return cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell)


def _date(cell: np.datetime64) -> str:
    if np.datetime_data(cell.dtype)[0] in ("Y", "M", "h"):
        cell = cell.astype("M8[m]")
    text = str(cell)
    # An ISO date is read only to the microsecond, and one with slashes to its last digit.
    finer = text.partition(".")[2][6:].strip("0")
    return "" if text == "NaT" else text.replace("-", "/") if finer else text
