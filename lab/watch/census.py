"""Who a watched network's members are, what each holds, and when each was last seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from statistics import median_high

from scripnet.lab.measures.diagnosis import LEFT_AFTER, Health, Standing, Whereabouts, assess
from scripnet.lab.watch.books import Bookkeeper, Books, Count
from scripnet.node.discovery.observer import PresenceObserver
from scripnet.protocol.charter import Network
from scripnet.protocol.counters import Activity, Holding
from scripnet.protocol.encoding import decode
from scripnet.protocol.keys import check_signed

SILENT = 150.0  # seconds; a member that runs repeats its report every minute
_AHEAD = 3600.0  # a report dated further ahead than this many seconds tells no time
_MOST = 2**40  # a reported holding is capped, so that a lie cannot overflow a sum


@dataclass(slots=True)
class _Reported:
    name: str | None = None  # None until it reports under the current charter
    sent: float = 0.0  # of its latest Activity, by its own clock
    heard: float | None = None  # by our clock, unless it was the first, which may be a retained one
    earlier: float = 0.0  # as `sent`, under the charters before the watch began
    tokens: int | None = None
    tokens_sent: int = 0


class Census:
    def __init__(self, left_after: float = LEFT_AFTER) -> None:
        self.left_after = left_after
        self.keeper: Bookkeeper | None = None
        self._reported: dict[bytes, _Reported] = {}
        self._met: dict[bytes, float] = {}  # when each member was first listed, by the loop's clock

    def __len__(self) -> int:
        books = self.keeper and self.keeper.books
        return max(len(self._reported), len(books.traders) if books else 0)

    def renew(self) -> None:
        """A renewal may change who is a member and what each holds, but not when it was seen."""
        for it in self._reported.values():
            it.name = it.tokens = None
            it.tokens_sent = 0

    def note(self, key: bytes, name: str, report: object, today: float) -> None:
        """Take in a report that has been checked under the current charter."""
        it = self._reported.setdefault(key, _Reported())
        it.name = name
        if isinstance(report, Holding) and report.sent > it.tokens_sent:
            it.tokens, it.tokens_sent = min(report.tokens, _MOST), report.sent
        elif isinstance(report, Activity) and (sent := report.sent / 1e6) > it.sent:
            it.sent, it.heard = sent, today if it.sent else None

    def note_earlier(self, network: Network, topic: str, payload: bytes) -> None:
        """Date a member by its last report under an earlier charter. Raises Invalid."""
        if payload:
            report = decode(payload, Activity)
            network.check_pass(report.member)
            check_signed(network.id, report, key := report.member.card.key)
            it = self._reported.setdefault(key, _Reported())
            it.earlier = max(it.earlier, report.sent / 1e6)

    def health(
        self, network: Network, presences: PresenceObserver | None, now: float, today: float
    ) -> Health:
        """`now` is by the loop's clock, and `today` is a Unix time."""
        keeper, charter = self.keeper, network.charter
        books = keeper.books if keeper else None
        if books and books.network.id != network.id:
            books = None
        count = keeper.count if keeper and books else None
        return assess(
            list(self._standings(books, count, presences, now, today)),
            charter.threshold,
            books.supply if books else charter.supply,
            self.left_after,
            issued=books.issued if books else None,
            witnessed_at=count.time if count else None,
            unplaced=count.unplaced if count else None,
        )

    def _standings(
        self,
        books: Books | None,
        count: Count | None,
        presences: PresenceObserver | None,
        now: float,
        today: float,
    ) -> Iterator[Standing]:
        reports, nothing = self._reported, _Reported()
        if books:
            names = books.traders
        else:
            names = presences.names() if presences else {}
            names |= {key: it.name for key, it in reports.items() if it.name}
        # If our clock is ahead of the running members', an absence would look longer than it is.
        leads = [it.heard - it.sent for it in reports.values() if it.heard]
        lead = max(0.0, median_high(leads)) if leads else 0.0
        watched = presences.watched(now) if presences else 0.0
        # The members of the first list are taken to have been there since the watch began.
        met = now if self._met else -inf
        for key, name in names.items():
            unseen = min(watched, now - self._met.setdefault(key, met))
            it = reports.get(key, nothing)
            online = presences.is_online(key, now) if presences else None
            if online is None and it.heard and today - it.heard < SILENT:
                online = True
            # One that has a presence under this charter has run since its earlier reports.
            sent = it.sent or (0.0 if presences and presences.has_seen(key) else it.earlier)
            dated = min(today, sent + lead) if 0 < sent < today + _AHEAD else 0.0
            seen = max(it.heard or dated, presences.last_online.get(key, 0.0) if presences else 0.0)
            where: Whereabouts = "away" if seen else "unknown"
            if online:
                where, seen = "online", today
            elif online is False and (today - seen if seen else unseen) >= self.left_after:
                where = "left"
            # One that runs but no longer reports may have traded since it last did.
            outdated = online and today - (it.heard or dated) >= SILENT
            tokens, at_least = _tokens(key, None if outdated else it.tokens, books, count)
            yield Standing(name, key.hex(), where, round(seen, 3) or None, tokens, at_least)


def _tokens(
    key: bytes, reported: int | None, books: Books | None, count: Count | None
) -> tuple[int | None, bool]:
    """A member's holding, and whether it may be more. The witnesses' word outweighs its own."""
    if count and not count.unplaced:
        return count.held[key], False
    least = count.held[key] if count else 0
    most = least + count.unplaced if count else books.issued if books else _MOST
    if reported is not None and least <= reported <= most:
        return reported, False
    return (least, True) if least else (None, False)
