"""Works out from a trace's first lines how its cells are separated, and which column is which."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scripnet.designer import roster_reading
from scripnet.designer.checking_protocol_keywords import warn
from scripnet.protocol.errors import BadInput

SPACES = " "
IN_MEMORY = ""  # in place of a separator, for rows that came already split
COMMENTS = ("#", "%")
# The separators to try. An earlier one wins a tie, so the comma comes late: it is the likeliest to
# be inside a cell.
_SEPARATORS = (";", "\t", "|", ",", SPACES)
_ID = "(node|peer|user|member)?(id|name)?"
_HEADINGS = {
    "client": "(clients?|asker|askedby|requester|requestor|requestedby|buyer|consumer|customer"
    f"|sender|source|src|from){_ID}",
    "server": "(servers?|provider|answerer|answeredby|servedby|seller|helper|responder|receiver"
    f"|recipient|target|destination|dst|to){_ID}",
    "time": "(unix|request|date)?(time|timestamp|ts|when|epoch|seconds|created(at)?)(utc|ms|s)?|t",
    "date": "(request)?(date|day)",
}
_SKIPPED = ("", "-", "_", "skip")
_USUAL = ("client", "server", "time")

Roles = list[str | None]


class ColumnLayout(NamedTuple):
    separator: str
    roles: Roles
    """One for each column, and None for one that is not used."""
    skip: int
    """The lines before the first request."""
    header: list[str] | None

    @property
    def unit(self) -> str:
        """The word with which errors give a position: "row" or "line"."""
        return "row" if self.separator == IN_MEMORY else "line"


def find_layout(lines: Sequence[str], columns: str | Sequence[str] | None) -> ColumnLayout:
    order, headings = _columns(columns)
    tables = {separator: _table(lines, separator) for separator in _SEPARATORS}
    return _by_header(tables, order, headings) or _bare(tables, order)


def layout_of_rows(
    header: list[str] | None, first: list[str], columns: str | Sequence[str] | None
) -> ColumnLayout:
    """Where the columns have no `header` of their own, the `first` row may be one."""
    order, headings = _columns(columns)
    top = (0, header) if header else (1, first or [""])
    if headed := _by_header({IN_MEMORY: [top]}, order, headings):
        return headed
    if order is None:
        partly_known = any(len(cell) > 2 and _role(cell, {}) for cell in header or ())
        if partly_known or len(first) > len(_USUAL):
            raise BadInput(_cannot_tell(header or first))
        order = [*_USUAL[: max(2, len(first))]]
        if header:
            warn(_assumed("no headings that are known", len(order)))
    return ColumnLayout(IN_MEMORY, _padded(order, len(first)), 0, None)


def _by_header(
    tables: Mapping[str, list[roster_reading.Row]], order: Roles | None, headings: Mapping[str, str]
) -> ColumnLayout | None:
    if headed := _headed(tables, headings):
        if order is None:
            return headed
        if any(a and b and a != b for a, b in zip(order, headed.roles, strict=False)):
            warn("the trace's header names its columns otherwise. --columns is followed.")
        return headed._replace(roles=_padded(order, len(headed.roles)))
    if headings:
        raise BadInput(f"it has no header with {', '.join(map(repr, headings))} in its first lines")
    return None


def _columns(columns: str | Sequence[str] | None) -> tuple[Roles | None, dict[str, str]]:
    """Read --columns, and return either each column's role in order or the roles by heading.

    A role is what a column holds: the client, the server, the time or the date.
    """
    if columns is None:
        return None, {}
    listed = columns if isinstance(columns, list | tuple) else str(columns).split(",")
    words = [str(word).strip() for word in listed]
    pairs = [word.partition("=") for word in words]
    roles = [_role(word, {}) for word, _, _ in pairs]
    named = [role for role in roles if role]
    if len(set(named)) == len(named):
        if words and all(role and pair[2] for role, pair in zip(roles, pairs, strict=True)):
            return None, {_letters(p[2]): role for role, p in zip(named, pairs, strict=True)}
        known = len(named) + sum(word in _SKIPPED for word in words) == len(words)
        if known and "client" in named and not any(pair[1] for pair in pairs):
            return roles, {}
    raise BadInput(
        "--columns lists the columns in order, as in server,client,time, with - for one to skip, "
        f"or names their headings, as in client=Pupil,server=Tutor; not {','.join(words)[:80]!r}"
    )


def _table(lines: Sequence[str], separator: str) -> list[roster_reading.Row]:
    if separator == SPACES:
        return [(n, line.split()) for n, line in enumerate(lines, 1) if line.strip()]
    return list(roster_reading.rows("".join(lines), separator, strict=False))


def _headed(
    tables: Mapping[str, list[roster_reading.Row]], headings: Mapping[str, str]
) -> ColumnLayout | None:
    found = []
    for separator, rows in tables.items():
        for place, (line, cells) in enumerate(rows):
            comment = separator != IN_MEMORY and cells[0].startswith(COMMENTS)
            if separator == SPACES and cells[0] in COMMENTS:
                cells = cells[1:]
            roles = [_role(cell, headings) for cell in cells]
            if not {"client", "server", *headings.values()} <= set(roles):
                continue
            # A sentence in a title or a comment may well hold "from" and "to".
            widths = {len(row) for _, row in rows[place + 1 :] if not row[0].startswith(COMMENTS)}
            if (separator == SPACES or comment) and widths and len(cells) not in widths:
                continue
            if comment and roles.count(None) > 1:
                continue
            found.append(ColumnLayout(separator, roles, line, cells))
    if not found:
        return None
    best = max(found, key=lambda layout: len(set(layout.roles) - {None}))
    for role in _HEADINGS:
        if best.roles.count(role) > 1 and best.header:
            rivals = [cell for cell, r in zip(best.header, best.roles, strict=True) if r == role]
            where = f"{best.unit} {best.skip}: " if best.skip else ""
            raise BadInput(
                f"{where}{' and '.join(map(repr, rivals))} could each be the {role}. "
                f"Rename one, or choose as in --columns {role}={rivals[0]}"
            )
    return best


def _bare(tables: Mapping[str, list[roster_reading.Row]], order: Roles | None) -> ColumnLayout:
    """With no header that is known, the separator is the one that splits the most rows."""
    bodies = {
        separator: [row for row in rows if not row[1][0].startswith(COMMENTS)]
        for separator, rows in tables.items()
    }
    least = len(order) if order else 2
    separator = max(bodies, key=lambda s: sum(len(cells) >= least for _, cells in bodies[s]))
    if not bodies[separator]:
        raise BadInput("it has no requests")
    line, cells = bodies[separator][0]
    headed = any(len(cell) > 2 and _role(cell, {}) for cell in cells)
    if order is None:
        if headed or len(cells) > len(_USUAL):
            raise BadInput(f"line {line}: {_cannot_tell(cells)}")
        order = [*_USUAL[: max(2, len(cells))]]
        warn(_assumed("no header", len(order)))
    elif "time" in order[: len(cells)]:
        headed = cells[order.index("time")].replace(" ", "").isalpha()
    roles = _padded(order, len(cells))
    return ColumnLayout(separator, roles, line - 1 + headed, cells if headed else None)


def _cannot_tell(cells: list[str]) -> str:
    return (
        f"cannot tell the client and the server among {', '.join(map(repr, cells))[:200]}. "
        "Head them client and server, or give their order, as in --columns server,client,-,time"
    )


def _assumed(lack: str, width: int) -> str:
    return (
        f"the trace has {lack}, so its columns are read as {','.join(_USUAL[:width])}. "
        "If that is wrong, give --columns."
    )


def _padded(order: Roles, width: int) -> Roles:
    return order + [None] * (width - len(order))


def _role(heading: str, named: Mapping[str, str]) -> str | None:
    if _letters(heading) in named:
        return named[_letters(heading)]
    letters = _letters(re.sub(r"\(.*\)", "", heading))  # as in "Time (UTC)"
    usual = (role for role in _HEADINGS if role not in named.values())
    return next((role for role in usual if re.fullmatch(_HEADINGS[role], letters)), None)


def _letters(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())
