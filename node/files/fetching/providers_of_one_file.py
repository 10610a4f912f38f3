"""The providers of a file that is being downloaded: finds them, and notes who failed and why."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from math import inf

from scripnet.node.errors import ServiceFailed, UnknownService, Unreachable
from scripnet.node.files.fetching.searching import Searcher
from scripnet.node.messaging.request_outcome_tracking import outcome_of
from scripnet.node.peer_wiring import Peer

REST = 2.0  # seconds before a provider that refused or failed is asked again
REFRESH = 10.0  # seconds between searches for providers, unless every missing piece is arriving
GIVE_UP = 120.0  # seconds without any provider, after which the download fails


class FileProviders:
    def __init__(self, peer: Peer, searcher: Searcher, content: bytes) -> None:
        self.known: list[bytes] = []
        self.last_errors: dict[bytes, str] = {}  # why each one's last try failed
        self.unable: set[bytes] = set()  # those that last said they cannot give the piece
        # Those whose last answer was to decline, with the time of that answer.
        self.decliners: dict[bytes, float] = {}
        self._resting: dict[bytes, float] = {}  # until when
        self._peer, self._searcher, self._content = peer, searcher, content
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

    async def keep_searching(
        self, all_is_arriving: Callable[[], bool], is_buying: Callable[[], bool]
    ) -> None:
        """Search now and then, and sooner when a provider fails or first declines.

        A search asks every sharer, so it is not repeated for a provider that only goes on
        declining.
        """
        searched = last_seen = self._now()
        declined: set[bytes] = set()  # those that had declined before the last search
        while True:
            await asyncio.sleep(REST)
            needless = all_is_arriving() or self._now() < searched + REFRESH
            failing = self._resting.keys() - declined.intersection(self.decliners)
            if self.known and not failing and needless:
                continue
            # A sharer that declines is still there, so that is no sign that others have changed.
            refresh = not (self.known and needless and failing <= self.decliners.keys())
            searched, declined = self._now(), set(self.decliners)
            self._resting = {key: until for key, until in self._resting.items() if until > searched}
            with suppress(Unreachable):
                self.known = await self._searcher.holders(self._content, self.known, refresh)
            if self.trusted() or is_buying() or not self._peer.link.connected:
                last_seen = self._now()
            elif self._now() > last_seen + GIVE_UP:
                raise Unreachable("no member online shares the file any more")
