"""The providers of a file being downloaded: who they are, who failed, and whom to ask next.

No fixed timeout tells a slow provider from one that stalls. So a provider is left only for another
that may do better, and each time that proves wrong the wait is longer.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from scripnet.node.errors import ServiceFailed, UnknownService, Unreachable
from scripnet.node.files.fetch.search import Searcher, SharedFile, quoted
from scripnet.node.peer import Peer
from scripnet.node.requests import outcome_of
from scripnet.node.tasks import Signal
from scripnet.protocol import files
from scripnet.protocol.messages import Matches, Search

FIRST_WAIT = 3.0  # seconds that any provider gets for a piece
SLOWER = 3  # a provider that takes this many times as long as another is passed over
# A provider is left for one that has yet to deliver only if its piece needs more than this many
# seconds still.
GAMBLE = 60.0
FAILURE = 2.0  # seconds added to a provider's cost, so that quick refusals count too

REST = 2.0  # seconds before a provider that refused or failed is asked again
REFRESH = 10.0  # seconds between searches for providers, unless every missing piece is arriving
GIVE_UP = 120.0  # seconds without any provider, after which the download fails
VERSIONS = 50  # listings of a name that are read from a sharer, to see if its file has changed


@dataclass
class _Past:
    cost: float = 0  # seconds that a piece is expected to take; a newcomer is tried first
    waited: float = 0  # seconds that its last piece took, or its longest failed attempt since
    delivered: bool = False  # whether its last attempt succeeded


class Ranking:
    """How fast each provider has been.

    In the methods, `ready` lists the providers that may be asked now. `ages` gives, for each
    provider at work, the seconds that each of its pieces has taken so far.
    """

    def __init__(self) -> None:
        self._past: defaultdict[bytes, _Past] = defaultdict(_Past)

    def delivered(self, provider: bytes, seconds: float) -> None:
        self._past[provider] = _Past(seconds, seconds, delivered=True)

    def failed(self, provider: bytes, seconds: float, fraction: float) -> None:
        """`fraction` of the piece had come, which tells how long all of it would have taken."""
        past = self._past[provider]
        cost = max(past.cost, seconds / (fraction or 1)) + FAILURE
        self._past[provider] = _Past(cost, max(past.waited, seconds))

    def patience(self, provider: bytes) -> float:
        return max(FIRST_WAIT, 2 * self._past[provider].waited)

    def worth_asking(
        self, ready: Sequence[bytes], ages: Mapping[bytes, Sequence[float]]
    ) -> list[bytes]:
        """The providers that are fast enough to ask: the least busy first, then the fastest."""
        costs = {key: self._cost(key, ages) for key in ready}
        most = max(FAILURE, SLOWER * min(costs.values(), default=0))
        fit = [key for key in ready if costs[key] <= most]
        return sorted(fit, key=lambda key: (len(ages.get(key, ())), costs[key]))

    def outdone(
        self,
        provider: bytes,
        age: float,
        left: float,
        ready: Sequence[bytes],
        ages: Mapping[bytes, Sequence[float]],
    ) -> bool:
        """Whether a piece that has taken `age` seconds should be asked of another provider.

        At its present speed it needs `left` seconds more. Changing provider loses what has arrived.
        """
        return age > FIRST_WAIT and any(
            min(age, left) > SLOWER * self._cost(rival, ages)
            and (self._past[rival].delivered or (age > self.patience(provider) and left > GAMBLE))
            for rival in ready
            if rival != provider
        )

    def _cost(self, provider: bytes, ages: Mapping[bytes, Sequence[float]]) -> float:
        return max([self._past[provider].cost, *ages.get(provider, ())])


async def find_change(searcher: Searcher, file: SharedFile) -> str | None:
    """Say so, if a member that listed this file now has other contents under its name."""
    # A folder's listing may put the name of the shared folder before each path.
    names = file.name, file.name.partition("/")[2]
    question = Search(file.name.rpartition("/")[2][-files.QUERY :], 0, VERSIONS)
    listed_by = await searcher.sharers.among(file.providers, refresh=False)
    sharers = list(filter(searcher.sharers.is_sharing, listed_by))[:3]
    pages = await asyncio.gather(*(searcher.ask(key, question, Matches) for key in sharers))
    for sharer, page in zip(sharers, pages, strict=True):
        ids = {it.id.hex() for it in page.listings if it.name in names} if page else set()
        if ids and file.id not in ids:
            return (
                f"{quoted(file.name)} has changed at {searcher.name(sharer)} since it was listed, "
                "and its name now stands for the new version"
            )
    return None


class FileProviders:
    def __init__(
        self,
        peer: Peer,
        searcher: Searcher,
        content: bytes,
        find_change: Callable[[], Awaitable[str | None]],
    ) -> None:
        self.change: str | None = None  # says that the file has changed, once that is known
        self._find_change = find_change
        self.known: list[bytes] = []
        self.last_errors: dict[bytes, str] = {}  # why each one's last try failed
        self.unable: set[bytes] = set()  # those that last said they cannot give the piece
        # Those whose last answer was to decline, with the time of that answer.
        self.decliners: dict[bytes, float] = {}
        self._resting: dict[bytes, float] = {}  # until when
        self._peer, self._searcher, self._content = peer, searcher, content
        # Among many sharers only a sample is known at first. This fires once all those fail.
        self._used_up, self._asked_all = Signal(), False
        self._now = asyncio.get_running_loop().time

    def trusted(self) -> list[bytes]:
        return [key for key in self.known if key not in self._peer.cheats]

    def ready(self) -> list[bytes]:
        now = self._now()
        return [key for key in self.trusted() if self._resting.get(key, 0) <= now]

    def note_delivery(self, provider: bytes, asked_at: float) -> None:
        # It stops counting as a decliner, unless it has declined again since it was asked for this
        # piece. Its rest goes too, or `keep_searching` would take that for a failure.
        if self.decliners.get(provider, inf) <= asked_at:
            del self.decliners[provider]
            self._resting.pop(provider, None)
        self.last_errors.pop(provider, None)
        self.unable.discard(provider)

    def note_error(self, provider: bytes, error: Exception) -> None:
        self.decliners.pop(provider, None)
        self.last_errors[provider] = str(error).removesuffix("; nothing was paid")
        if outcome_of(error) == "refused":
            self.decliners[provider] = self._now()
            self.last_errors[provider] += ", most likely because it is above its threshold"
        if isinstance(error, ServiceFailed | UnknownService):
            self.unable.add(provider)
        self._resting[provider] = self._now() + REST
        if self._searcher.sharers.many and not self._asked_all and self._none_is_left():
            self._used_up.fire()

    def _none_is_left(self) -> bool:
        return self.last_errors.keys() >= set(self.trusted())

    async def keep_searching(
        self, all_is_arriving: Callable[[], bool], is_buying: Callable[[], bool]
    ) -> None:
        """Search now and then, and sooner when a provider fails or first declines.

        A search may ask many, so it is not repeated for a provider that only goes on declining.
        """
        searched = last_seen = self._now()
        declined: set[bytes] = set()  # those that had declined before the last search
        while True:
            await self._used_up.wait_for(REST)
            needless = all_is_arriving() or self._now() < searched + REFRESH
            failing = self._resting.keys() - declined.intersection(self.decliners)
            if self.known and not failing and needless:
                continue
            # A sharer that declines is still there, so that is no sign that others have changed.
            refresh = not (self.known and needless and failing <= self.decliners.keys())
            searched, declined = self._now(), set(self.decliners)
            self._resting = {key: until for key, until in self._resting.items() if until > searched}
            with suppress(Unreachable):
                every = self._none_is_left()
                self._asked_all |= every
                self.known = await self._searcher.holders(self._content, self.known, refresh, every)
                self.change = None if self.known else self.change or await self._find_change()
            if self.trusted() or is_buying() or not self._peer.link.connected:
                last_seen = self._now()
            elif self._now() > last_seen + GIVE_UP:
                raise Unreachable(self.change or "no member online shares the file any more")
