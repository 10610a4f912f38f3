"""What a sharer answers for free, and how much of that work one member may ask for."""

import asyncio
from collections.abc import Iterable

from scripnet.node.files.index import Indexed
from scripnet.node.files.queries import Query
from scripnet.node.post import ROOM
from scripnet.protocol import files
from scripnet.protocol.cache import Cache
from scripnet.protocol.messages import Describe, Described, Listing, Matches, Search
from scripnet.protocol.names import folded
from scripnet.protocol.sealing import CONTACTS

# Work is counted in steps, one for each name or digest looked at, so no clock need measure it.
STEPS = 200_000  # a second, for one member
ANSWER = 500  # steps for any answer
LISTING = 8  # and for each listing in it
BURST = 2.0  # seconds' worth of steps that a member may take ahead
REMEMBERED = 8  # queries, so that a further page needs no further pass over the names


class Catalogue:
    """A member past its allowance gets no answer. It asks again, as after a lost letter."""

    def __init__(self) -> None:
        self._listed: list[tuple[str, Listing]] = []  # with folded names, in order
        self._by_id: dict[bytes, tuple[Indexed, list[Listing]]] = {}
        self._hits: Cache[str, list[Listing]] = Cache(REMEMBERED)
        self._owes_until: Cache[bytes, float] = Cache(CONTACTS)

    def replace(self, entries: Iterable[Indexed]) -> None:
        self._listed, self._by_id = [], {}
        self._hits.clear()
        named = [(entry.path.decode(errors="replace")[-files.QUERY :], entry) for entry in entries]
        for name, entry in sorted(named, key=lambda item: folded(item[0])):
            listing = Listing(entry.id, name, entry.size)
            self._listed.append((folded(name), listing))
            self._by_id.setdefault(entry.id, (entry, []))[1].append(listing)

    def on_search(self, sender: bytes, ref: bytes, search: Search) -> Matches | None:
        if not self._admits(sender):
            return None
        hits = self._find(sender, Query(search.query))
        page: list[Listing] = []
        size, end = 0, min(len(hits), search.skip + search.limit)
        for place in range(search.skip, end):
            if (size := size + len(hits[place].name.encode()) + 64) > ROOM // 2:
                break
            page.append(hits[place])
        self._charge(sender, ANSWER + LISTING * len(page))
        return Matches(tuple(page), more=search.skip + len(page) < end)

    def on_describe(self, sender: bytes, ref: bytes, describe: Describe) -> Described | None:
        if not self._admits(sender):
            return None
        answer = Described(None, ())
        if describe.id in self._by_id:
            entry, start = self._by_id[describe.id][0], describe.start
            answer = Described(entry.size, entry.pieces[start : start + files.DESCRIBED])
        self._charge(sender, ANSWER + len(answer.pieces))
        return answer

    def _find(self, sender: bytes, query: Query) -> list[Listing]:
        """Files of that very name come first: a buyer relies on it to know that it saw them all."""
        if query.id in self._by_id:
            return self._by_id[query.id][1]
        if query.text not in self._hits:
            left, steps = self._listed, 0
            for word in query.words:
                steps += len(left)
                left = [item for item in left if word in item[0]]
            left = sorted(left, key=lambda item: not query.names(item[0]))
            self._hits[query.text] = [listing for _, listing in left]
            self._charge(sender, steps + len(left))
        return self._hits[query.text]

    def _admits(self, member: bytes) -> bool:
        return self._owes_until.get(member, 0) <= asyncio.get_running_loop().time() + BURST

    def _charge(self, member: bytes, steps: int) -> None:
        """One question never costs more than a burst, or a huge folder could not be paged."""
        since = max(self._owes_until.get(member, 0), asyncio.get_running_loop().time())
        self._owes_until[member] = since + min(steps / STEPS, BURST)
