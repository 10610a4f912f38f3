"""Joins the files of `scripnet history --csv` into one trace, which has each request once.

A request may be in its buyer's file, and in that of each seller that it tried. Members' clocks
differ, so rows are paired by counting them, and never by their times.
"""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import NamedTuple

from scripnet.designer import tables
from scripnet.designer.options import warn
from scripnet.designer.tables import Row
from scripnet.node.storage.history import COLUMNS
from scripnet.protocol.names import first_few

_MARKED = re.compile(r"(^|;)'(?=[\s\"]*[=+\-@＝＋－＠])")  # so that a spreadsheet sees no formula
_NEEDED = ("time", "client", "server", "side", "outcome", "want", "peer_id")
_UNPAID = ("no_token", "refused")


class Sighting(NamedTuple):
    """A request as one member saw it."""

    time: datetime
    client: str
    server: str
    side: str
    outcome: str
    want: str
    peer_id: str

    @property
    def is_piece(self) -> bool:
        return "/" in self.want


class Layout(NamedTuple):
    separator: str
    header: list[str]


def layout_of(head: Sequence[str]) -> Layout | None:
    """None unless these first lines are a history's, even as a spreadsheet saved it again."""
    for separator in ",;\t":
        header = [cell.strip().strip('"') for cell in "".join(head[:1]).split(separator)]
        if set(_NEEDED) <= set(header):
            return Layout(separator, header)
    return None


class Histories:
    def __init__(self) -> None:
        self.bad: list[str] = []  # the rows that cannot be read, each with its place
        self._seen = Counter[Sighting]()
        self._members: set[str] = set()  # whose files were read

    def add(self, name: str, lines: Iterable[str], layout: Layout) -> None:
        """Take in a file. What an earlier copy of the same history held is not taken again."""
        places, seen = [layout.header.index(it) for it in _NEEDED], Counter[Sighting]()
        for line, cells in tables.split(lines, layout.separator):
            if not any(cells) or cells[places[0]].strip("\ufeff") == "time":  # as in joined files
                continue
            try:
                if len(cells) != len(layout.header):
                    raise ValueError(f"it has {len(cells)} columns, not {len(layout.header)}")
                seen[_sighting(*(cells[place] for place in places))] += 1
            except (ValueError, OverflowError) as error:
                self.bad.append(f"{name}, line {line}: {error}")
        self._seen |= seen
        owners = {it.client if it.side == "buyer" else it.server for it in seen}
        self._members |= owners or {name.removesuffix(".gz").removesuffix(".csv")}

    def rows(self) -> Iterator[Row]:
        """Each request in order of time, numbered from 1, with the first three of `COLUMNS`."""
        sightings = sorted(self._named())
        asked = [it for it in sightings if it.side == "buyer"]
        sold = [it for it in sightings if it.side == "seller"]
        unknown = [it for it in sold if it.client not in self._members]
        known = (it for it in sold if it.client in self._members and it.outcome == "served")
        requests = sorted(
            [*_without_repeats(asked), *_surplus(known, asked), *_as_sellers_saw(unknown)]
        )
        named = {name for it in requests for name in (it.client, it.server) if name}
        if absent := sorted(named - self._members):
            warn(
                f"the trace lacks the history of {first_few(absent)}. Their requests count only "
                "where another history has them, which none does if they had no token."
            )
        blank = [""] * (len(COLUMNS) - 3)
        for number, it in enumerate(requests, 1):
            yield number, [it.time.isoformat(), it.client, it.server, *blank]

    def _named(self) -> Iterator[Sighting]:
        """Name each server that was known only by its id. One that is no member becomes anyone."""
        names = {name: name for name in self._members}
        for it in sorted(self._seen):
            peer = it.server if it.side == "buyer" else it.client
            if it.peer_id and peer != it.peer_id:
                names[peer] = peer
                names.setdefault(it.peer_id, peer)  # so that a false id renames no member
        for it in self._seen.elements():
            client, server = names.get(it.client, it.client), names.get(it.server, "")
            yield it._replace(client=client, server=server)


def _sighting(time: str, client: str, server: str, side: str, *rest: str) -> Sighting:
    try:
        when = datetime.fromisoformat(time)
    except ValueError:
        raise ValueError(f"the time {time[:40]!r} is not as in 2024-01-31T14:05:00") from None
    if side not in ("buyer", "seller"):
        raise ValueError(f"the side is buyer or seller, not {side[:40]!r}")
    if not client.strip():
        raise ValueError("the client is empty")
    when = when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
    return Sighting(when, _MARKED.sub(r"\1", client), _MARKED.sub(r"\1", server), side, *rest)


def _without_repeats(sightings: Iterable[Sighting]) -> list[Sighting]:
    """A piece is one demand from when it is first asked for until it is served."""
    requests: list[Sighting] = []
    unserved: dict[tuple[str, str], Sighting] = {}
    for it in sightings:
        if earlier := unserved.pop((it.client, it.want), None):
            it = it._replace(time=earlier.time, server=it.server or earlier.server)
        if it.is_piece and it.outcome != "served":
            unserved[it.client, it.want] = it
        else:
            requests.append(it)
    return [*requests, *unserved.values()]


def _surplus(sales: Iterable[Sighting], asked: list[Sighting]) -> Iterator[Sighting]:
    """The sales that their buyers' files lack, as after a --clear or an earlier export.

    Their number is what a seller has beyond the requests that may have paid it. Times only choose
    which they are: those furthest from any such request.
    """
    pieces = {(it.client, it.want) for it in asked if it.is_piece}
    paid, sold = defaultdict(list), defaultdict(list)
    for it in asked:
        if it.outcome not in _UNPAID:
            paid[it.client, it.server].append(it.time)
    for it in sales:
        sold[it.client, it.server].append(it)
    for pair, theirs in sold.items():
        times = paid[pair]
        if 0 < len(times) < len(theirs):
            theirs.sort(key=partial(_distance, times))
        theirs.sort(key=lambda it: (it.client, it.want) not in pieces)
        # A piece that was paid for at one seller may in the end have come from another.
        yield from (it for it in theirs[len(times) :] if (it.client, it.want) not in pieces)


def _distance(times: list[datetime], sale: Sighting) -> timedelta:
    at = bisect_left(times, sale.time)
    return min(abs(time - sale.time) for time in times[max(0, at - 1) : at + 1])


def _as_sellers_saw(sightings: list[Sighting]) -> Iterator[Sighting]:
    """The requests of members whose own files are missing.

    A request shows the same want to each seller that it tries. One for a service tries each seller
    once, so a want stands for as many requests as any one seller saw. A piece is asked for until it
    is served, so all its refusals are at most one request.
    """
    wants = defaultdict(list)
    for it in sightings:
        wants[it.client, it.want].append(it)
    for same in wants.values():
        yield from (sales := [it for it in same if it.outcome == "served"])
        [(server, asked)] = Counter(it.server for it in same).most_common(1)
        refusals = [it for it in same if it.server == server and it.outcome != "served"]
        yield from refusals[: max(0, (1 if same[0].is_piece else asked) - len(sales))]
