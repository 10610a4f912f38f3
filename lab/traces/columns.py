"""Works out from a trace's first lines what kind of log it is, and which column is which."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from scripnet.designer.names import means_no_value
from scripnet.designer.options import warn
from scripnet.designer.tables import NO_LETTER, SPACES, Row, letters, readings
from scripnet.lab.traces.times import looks_like_time
from scripnet.protocol.errors import BadInput

WHO = 3
"""A line's first cells say who asked: the host, the ident and the user. The time follows them."""

# Nothing is read past the quote that opens the request, so what a client sent cannot mislead.
# Apache may put the virtual host first, and a proxy may add a port or the hosts that it passed.
_LINE = re.compile(
    r"\s*(?:[\w.-]+:\d+ (?!- ))?(?:(\d+\.\d+\.\d+\.\d+):\d+|([^\s,\"]+))(?:, ?[^\s,]+)*"
    r' +(?:- +([^\[]+?)|(\S+) +(\S+)) +\[([^\]]*)\] +"'
)
_TIME = re.compile(r"(\d\d)/(\w{3})/(\d{4})[: ](\S+) ?(\S*)")
_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
_MONTHS = {name: f"{number:02}" for number, name in enumerate(_NAMES.split(), 1)}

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
_COUNT = re.compile(r"\d+( \d+| [^\W\d]+)?")  # as in "600", "12 600" or "600 rows"
_USUAL = ("client", "server", "time")

Roles = list[str | None]


def is_access_log(lines: Sequence[str]) -> bool:
    """Whether at least half of these lines, blank ones and comments aside, are an access log's."""
    found = [bool(_LINE.match(line)) for line in lines if line.strip() and line[0] != "#"]
    return any(found) and 2 * sum(found) >= len(found)


def rows(lines: Iterable[str], first: int) -> Iterator[Row]:
    """The host, ident, user and time of each line. Any other line is given whole, as one cell."""
    for number, line in enumerate(lines, first):
        if found := _LINE.match(line):
            address, host, name, ident, user, time = found.groups()
            yield number, [address or host, ident or "-", user or name, _iso(time)]
        elif not line.strip().isdecimal() or number > 1:
            yield number, [line.strip()]


def _iso(time: str) -> str:
    if (found := _TIME.fullmatch(time)) and found[2] in _MONTHS:
        day, month, year, clock, zone = found.groups()
        return f"{year}-{_MONTHS[month]}-{day}T{clock}{zone}"
    return time


class ColumnLayout(NamedTuple):
    separator: str
    roles: Roles
    """One for each column, and None for one that is not used."""
    skip: int
    """The lines before the first request."""
    header: list[str] | None
    named: bool = False
    """Whether --columns named the headings."""
    access_log: bool = False

    @property
    def unit(self) -> str:
        """The word with which errors give a position: "row" or "line"."""
        return "row" if self.separator == IN_MEMORY else "line"

    def option(self, *ignored: str) -> str:
        """The --columns that reads the trace in this way, but without the `ignored` roles."""
        roles = [None if role in ignored else role for role in self.roles]
        if not (self.named and self.header):
            return _option([role or "-" for role in roles])
        pairs = zip(roles, self.header, strict=False)
        # Headings match without their punctuation, so the advice needs no quotes.
        words = [f"{role}={NO_LETTER.sub('', cell)}" for role, cell in pairs if role]
        unused = {*ignored, "server"} - {*roles}
        return _option(words + [f"{role}=-" for role in _HEADINGS if role in unused])


def _option(words: Sequence[str]) -> str:
    return f"--columns {','.join(words)}"


def find_layout(lines: Sequence[str], columns: str | Sequence[str] | None) -> ColumnLayout:
    order, headings = _columns(columns)
    if not headings and is_access_log(lines) and (log := _access_log(order)):
        return log
    tables = readings("".join(lines), _SEPARATORS)
    return _by_header(tables, order, headings) or _bare(tables, order)


def _access_log(order: Roles | None) -> ColumnLayout | None:
    """The host asks any provider. None if --columns wants a peer from later in the line."""
    order = order or ["client"]
    if {"client", "server"} & {*order[WHO:]}:
        return None
    timed = len(order) == 1 or "time" in order or "date" in order
    who = [role if role in ("client", "server") else None for role in order[:WHO]]
    roles = [*_padded(who, WHO), "time" if timed else None]
    return ColumnLayout(SPACES, roles, 0, None, access_log=True)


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
            partly_known |= any(len(cell) > 2 and _role(cell, {}) for cell in first if not header)
            raise BadInput(_cannot_tell(header or first, bool(header or partly_known), first))
        order = [*_USUAL[: max(2, len(first))]]
        if header:
            warn(_assumed("no headings that are known", len(order)))
    return ColumnLayout(IN_MEMORY, _padded(order, len(first)), 0, None)


def _by_header(
    tables: Mapping[str, list[Row]], order: Roles | None, headings: Mapping[str, str]
) -> ColumnLayout | None:
    if headed := _headed(tables, headings):
        if order is None:
            return _without_rivals(headed._replace(named=bool(headings)))
        if any(a and b and a != b for a, b in zip(order, headed.roles, strict=False)):
            warn("the trace's header names its columns otherwise. --columns is followed.")
        return headed._replace(roles=_padded(order, len(headed.roles)))
    if headings:
        wanted = [repr(heading) for heading in headings if not heading.startswith("-")]
        raise BadInput(
            f"it has no header with {', '.join(wanted) or 'a client'} in its first lines"
        )
    return None


def _columns(columns: str | Sequence[str] | None) -> tuple[Roles | None, dict[str, str]]:
    """Read --columns, and return either each column's role in order or the roles by heading.

    A role is what a column holds: the client, the server, the time or the date. One that is to have
    no column, as in server=-, is listed under a heading that begins with "-", as no real one does.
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
            return None, {
                f"-{role}"
                if heading.strip() == "-" and role != "client"
                else letters(heading): role
                for role, (_, _, heading) in zip(named, pairs, strict=True)
            }
        known = len(named) + sum(word in _SKIPPED for word in words) == len(words)
        if known and "client" in named and not any(pair[1] for pair in pairs):
            return roles, {}
    raise BadInput(
        "--columns lists the columns in order, as in server,client,time, with - for one to skip, "
        f"or names their headings, as in client=Pupil,server=Tutor; not {','.join(words)[:80]!r}"
    )


def _headed(tables: Mapping[str, list[Row]], headings: Mapping[str, str]) -> ColumnLayout | None:
    found = []
    unused = {role for heading, role in headings.items() if heading.startswith("-")}
    needed = {"client", "server", *headings.values()} - unused
    for separator, rows in tables.items():
        for place, (line, cells) in enumerate(rows):
            comment = separator != IN_MEMORY and cells[0].startswith(COMMENTS)
            if separator == SPACES and cells[0] in COMMENTS:
                cells = cells[1:]
            roles = [_role(cell, headings) for cell in cells]
            if not needed <= set(roles):
                continue
            # A sentence in a title or a comment may well hold "from" and "to".
            widths = {len(row) for _, row in rows[place + 1 :] if not row[0].startswith(COMMENTS)}
            if (separator == SPACES or comment) and widths and len(cells) not in widths:
                continue
            if comment and roles.count(None) > 1:
                continue
            found.append(ColumnLayout(separator, roles, line, cells))
    return max(found, key=lambda layout: len(set(layout.roles) - {None}), default=None)


def _without_rivals(layout: ColumnLayout) -> ColumnLayout:
    """Refuse a header that has two columns for one role."""
    roles, header = layout.roles, layout.header or []
    for role in _HEADINGS:
        if roles.count(role) > 1:
            rivals = [cell for cell, r in zip(header, roles, strict=True) if r == role]
            firsts = [r if r not in roles[:place] else None for place, r in enumerate(roles)]
            distinct = len({letters(c) for c, r in zip(header, roles, strict=True) if r})
            named = distinct == len(roles) - roles.count(None)
            where = f"{layout.unit} {layout.skip}: " if layout.skip else ""
            raise BadInput(
                f"{where}{' and '.join(map(repr, rivals))} could each be the {role}. "
                f"Rename one, or choose as in {layout._replace(roles=firsts, named=named).option()}"
            )
    return layout


def _bare(tables: Mapping[str, list[Row]], order: Roles | None) -> ColumnLayout:
    """With no header that is known, the separator is the one that splits the most rows."""
    bodies = {
        separator: [row for row in rows if not row[1][0].startswith(COMMENTS)]
        for separator, rows in tables.items()
    }
    least = len(order) if order else 2
    separator = max(bodies, key=lambda s: sum(len(cells) >= least for _, cells in bodies[s]))
    if not (body := bodies[separator]):
        raise BadInput("it has no requests")
    if len(body) > 1 and _is_count(body[0][1], body[1][1], order):
        if any(body[0][1][1:]):
            warn(f"line {body[0][0]} of the trace looks like a count, and is left out.")
        body = body[1:]
    line, cells = body[0]
    headed = any(len(cell) > 2 and _role(cell, {}) for cell in cells)
    if order is None:
        if headed or len(cells) > len(_USUAL):
            raise BadInput(f"line {line}: {_cannot_tell(cells, headed, body[-1][1])}")
        order = [*_USUAL[: max(2, len(cells))]]
        warn(_assumed("no header", len(order)))
    elif "time" in order[: len(cells)]:
        time = cells[order.index("time")]
        headed = letters(time).isalpha() and (time.isalpha() or not means_no_value(time))
        if headed and means_no_value(time):
            warn(f"line {line} of the trace has {time!r} for a time, and is left out as a header.")
    elif least == len(cells) == 1 and _have_columns(bodies):
        warn(
            f"each whole line of the trace is read as a name, such as {cells[0][:80]!r}. "
            "If only its first column is the client, give --columns client,-"
        )
    roles = _padded(order, len(cells))
    return ColumnLayout(separator, roles, line - 1 + headed, cells if headed else None)


def _is_count(first: list[str], second: list[str], order: Roles | None) -> bool:
    """Whether the first row counts the rows or the peers, and so is no request."""
    if not _COUNT.fullmatch(" ".join(first).strip()):
        return False
    roles = _padded(order or [*_USUAL[: max(2, len(first))]], len(first))
    lacking = any(role for role in roles[len(first) :])
    untimed = any(role == "time" and not cell for role, cell in zip(roles, first, strict=False))
    return lacking or untimed or any(second[len(roles) :])


def _have_columns(bodies: Mapping[str, list[Row]]) -> bool:
    """Whether some separator splits every line, into more parts than a name usually has."""
    return any(
        rows and all(len(cells) > (2 if separator == SPACES else 1) for _, cells in rows)
        for separator, rows in bodies.items()
    )


def _cannot_tell(cells: list[str], headed: bool, sample: list[str]) -> str:
    """The example suits the file: `sample` is one of its rows, and shows where the times are."""
    known = [_role(cell, {}) if headed else None for cell in cells]
    roles = [role if role not in known[:place] else None for place, role in enumerate(known)]
    free = [
        place
        for place, role in enumerate(roles)
        if not role and (letters(cells[place]) or not headed)
    ]
    timely = [place for place in free if place < len(sample) and looks_like_time(sample[place])]
    if timely and len(free) > 2 and not {"time", "date"} & {*roles}:
        clock = ":" in sample[timely[-1]][:3]  # a time of day, whose date has a column of its own
        apart = clock and len(free) > 3
        for role, place in zip(
            ("time", "date") if apart else ("time",), timely[::-1], strict=False
        ):
            roles[place] = role
            free.remove(place)
    for role, place in zip([r for r in _USUAL[:2] if r not in roles], free, strict=False):
        roles[place] = role
    said = f"cannot tell the client and the server among {', '.join(map(repr, cells))[:200]}. "
    if "client" not in roles:
        return f"{said}It needs a column headed client"
    example = ColumnLayout("", roles, 0, cells, named=headed).option()
    return f"{said}Head them client and server, or say which is which, as in {example}"


def _assumed(lack: str, width: int) -> str:
    return (
        f"the trace has {lack}, so its columns are read as {','.join(_USUAL[:width])}. "
        "If that is wrong, give --columns."
    )


def _padded(order: Roles, width: int) -> Roles:
    return order + [None] * (width - len(order))


def _role(heading: str, named: Mapping[str, str]) -> str | None:
    if letters(heading) in named:
        return named[letters(heading)]
    bare = letters(re.sub(r"\(.*\)", "", heading))  # as in "Time (UTC)"
    usual = (role for role in _HEADINGS if role not in named.values())
    return next((role for role in usual if re.fullmatch(_HEADINGS[role], bare)), None)
