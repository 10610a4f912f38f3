"""Trying the providers of a service until one makes an offer, however the others behave."""

import asyncio
from collections.abc import Callable, Coroutine
from math import inf
from typing import Any, TypeVar

from scripnet.node.asyncio_helpers import end
from scripnet.node.buying.dropping_slow_providers import Entrant, Moved, outpaced
from scripnet.node.buying.next_provider import Candidates
from scripnet.node.errors import Refused, ServiceFailed, UnknownService, Unreachable
from scripnet.node.finding.member_directory import Directory
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.node.messaging.proven_cheats import Cheats
from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.encrypted_envelopes import CONTACTS
from scripnet.protocol.errors import ScripnetError

T = TypeVar("T")

HEDGE = 8.0  # seconds that a provider has to itself; each further one gets twice as long
LAST = 60.0  # seconds for which a provider that kept us waiting in vain is tried last
_PASSED_OVER = (Refused, UnknownService, ServiceFailed, Unreachable)


class Providers:
    def __init__(
        self, post: Post, directory: Directory, cheats: Cheats, distrusted: set[bytes]
    ) -> None:
        self._distrusted = distrusted
        self._post = post
        self._directory = directory
        self._cheats = cheats
        self._loop = asyncio.get_running_loop()
        self._last_until: Cache[bytes, float] = Cache(CONTACTS)

    async def first_willing(
        self,
        service: str,
        attempt: Callable[[bytes, bool], tuple[Coroutine[Any, Any, T], Callable[[], Moved]]],
        tries: int | None = None,
    ) -> T:
        """Run `attempt` on one provider after another, and give the first result.

        `attempt` gets a provider, and whether there are others to try. A slow provider cannot be
        told from a stuck one, so it is not dropped: the next one is asked beside it. At most
        `tries` are asked in all.
        """
        candidates = Candidates(self._post, self._directory, service, self._is_fit, self._choose)
        failures: list[ScripnetError] = []
        running: dict[Entrant, asyncio.Task[T]] = {}
        aside: dict[bytes, Entrant] = {}  # providers, each with the one that outpaced it
        search: asyncio.Task[bytes | None] | None = None
        next_at = -inf

        def start(server: bytes) -> float:
            """Ask this provider, and give the time at which to ask another."""
            candidates.asked.add(server)
            work, moved = attempt(
                server, len(candidates.asked) != tries and bool(candidates.left())
            )
            running[Entrant(server, self._loop.time(), moved)] = asyncio.create_task(work)
            return self._loop.time() + HEDGE * 2.0 ** (len(running) + len(aside) - 1)

        try:
            while True:
                now = self._loop.time()
                for rival, leader in outpaced(list(running), now, HEDGE / 4).items():
                    aside[rival.server] = leader
                    await end([running.pop(rival)])
                for each, leader in list(aside.items()):
                    if leader not in running or now > leader.due:
                        del aside[each]
                        next_at = start(each)
                if now >= next_at and not search and len(candidates.asked) != tries:
                    candidates.wary |= bool(running)
                    if server := candidates.at_hand():
                        next_at = start(server)
                    else:
                        search = asyncio.create_task(candidates.search())
                if not (waited := [*running.values(), *filter(None, [search])]):
                    break
                await asyncio.wait(waited, timeout=HEDGE / 8, return_when="FIRST_COMPLETED")
                if search and search.done():
                    server, search = search.result(), None
                    next_at = start(server) if server else self._loop.time() + HEDGE
                for entrant in [each for each, task in running.items() if task.done()]:
                    task = running.pop(entrant)
                    if not isinstance(error := task.exception(), _PASSED_OVER):
                        return task.result()
                    failures.append(error)
                    self._note_wait(entrant)
                    if isinstance(error, Unreachable):
                        candidates.wary = True
                    else:
                        candidates.running.add(entrant.server)
                    next_at = -inf
        finally:
            for entrant in running:
                self._note_wait(entrant)
            await end([*running.values(), *filter(None, [search])])
        if not failures:
            raise UnknownService(f"no member online offers {service!r} any more")
        raise max(failures, key=_informativeness)

    def of(self, service: str) -> list[bytes]:
        return list(filter(self._is_fit, self._directory.providers(service)))

    def rejected(self, service: str) -> list[bytes]:
        return [key for key in self._directory.providers(service) if key in self._distrusted]

    def _is_fit(self, provider: bytes) -> bool:
        return provider not in self._cheats and provider not in self._distrusted

    def _choose(self, left: list[bytes]) -> bytes:
        now = self._loop.time()
        prompt = [key for key in left if self._last_until.get(key, now) <= now]
        return self._post.random.choice(prompt or left)

    def _note_wait(self, entrant: Entrant) -> None:
        if (now := self._loop.time()) > entrant.began + HEDGE / 8:
            self._last_until[entrant.server] = now + LAST


def _informativeness(error: ScripnetError) -> int:
    """Rank errors for the user: a refusal beats a failure, and an explained one beats both."""
    return 1 + bool(error.detail) if isinstance(error, Refused) else 0
