"""A web server's access log, in the common or the combined format."""

import re
from collections.abc import Iterable, Iterator, Sequence

from scripnet.designer.roster_reading import Row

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
