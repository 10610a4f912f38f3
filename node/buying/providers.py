"""Trying the providers of a service until one makes an offer, however the others behave."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from scripnet.node.errors import Refused, ServiceFailed, UnknownService, Unreachable
from scripnet.node.finding.directory import Directory
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.messaging.post import Post
from scripnet.node.tasks import end
from scripnet.protocol.cache import Cache
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.sealing import CONTACTS

T = TypeVar("T")

HEDGE = 8.0  # seconds that a provider has to itself; each further one gets twice as long
LAST = 60.0  # seconds for which one that kept us waiting in vain is tried last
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
        attempt: Callable[[bytes, bool], Coroutine[Any, Any, T]],
        moving: Callable[[], bool],
        tries: int | None = None,
    ) -> T:
        """`attempt` gets a provider, and whether there are others to try.

        A slow provider cannot be told from a stuck one, so it is not dropped: unless frames are
        `moving`, the next one is asked beside it. At most `tries` are asked in all.
        """
        tried: set[bytes] = set()
        failures: list[ScripnetError] = []
        running: dict[asyncio.Task[T], tuple[bytes, float]] = {}

        def untried() -> list[bytes]:
            return [] if len(tried) == tries else [k for k in self.of(service) if k not in tried]

        try:
            while (left := untried()) or running:
                if left and not (running and moving()):
                    tried.add(server := self._choose(left))
                    task = asyncio.create_task(
                        attempt(server, len(left) > 1 and len(tried) != tries)
                    )
                    running[task] = server, self._loop.time()
                ended, _ = await asyncio.wait(
                    running, timeout=HEDGE * 2 ** (len(running) - 1), return_when="FIRST_COMPLETED"
                )
                for task in [each for each in running if each in ended]:
                    server, began = running.pop(task)
                    if not isinstance(error := task.exception(), _PASSED_OVER):
                        return task.result()
                    failures.append(error)
                    self._note_wait(server, began)
        finally:
            for server, began in running.values():
                self._note_wait(server, began)
            await end(running)
        if not failures:
            raise UnknownService(f"no member online offers {service!r} any more")
        raise max(failures, key=_telling)

    def of(self, service: str) -> list[bytes]:
        known = self._directory.providers(service)
        return [key for key in known if key not in self._cheats and key not in self._distrusted]

    def rejected(self, service: str) -> list[bytes]:
        return [key for key in self._directory.providers(service) if key in self._distrusted]

    def _choose(self, left: list[bytes]) -> bytes:
        now = self._loop.time()
        prompt = [key for key in left if self._last_until.get(key, now) <= now]
        return self._post.random.choice(prompt or left)

    def _note_wait(self, server: bytes, began: float) -> None:
        if (now := self._loop.time()) > began + HEDGE / 8:
            self._last_until[server] = now + LAST


def _telling(error: ScripnetError) -> int:
    """A refusal says more than a failure, and one in the handler's words more still."""
    return 1 + bool(error.detail) if isinstance(error, Refused) else 0
