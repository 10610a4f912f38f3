"""Chooses the provider that a request asks next.

A presence may be a replay, so the known providers may all be offline while unknown ones are
running. A request therefore searches further before it gives up. Once one provider has been silent,
it prefers those that answer a `Hello`.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from scripnet.node.finding.member_directory import Directory
from scripnet.node.messaging.encrypted_calls import Post
from scripnet.protocol.messages import Hello

GREETED = 256  # the most providers that are sent a `Hello` at once
GREETING = 0.5  # seconds that they have to answer, beyond three round trips


class Candidates:
    def __init__(
        self,
        post: Post,
        directory: Directory,
        service: str,
        acceptable: Callable[[bytes], bool],
        choose: Callable[[list[bytes]], bytes],
    ) -> None:
        self.asked: set[bytes] = set()
        self.wary = False  # whether a provider that was asked has kept us waiting
        # The providers that answered us, which a replay cannot fake.
        self.running: set[bytes] = set()
        self._post = post
        self._directory = directory
        self._service = service
        self._acceptable = acceptable
        self._choose = choose
        self._greeted: set[bytes] = set()

    def left(self) -> list[bytes]:
        return self._unasked(self._directory.providers(self._service))

    def at_hand(self) -> bytes | None:
        """The next provider to ask, if one is known without a search."""
        left = [] if self.wary else self.left()
        left = left or self._unasked(sorted(self.running))
        return self._choose(left) if left else None

    async def search(self) -> bytes | None:
        """The next provider to ask, or None if none is left. Silent ones come last."""
        directory, service = self._directory, self._service
        while not (server := self.at_hand()):
            doubtful = [*self.left(), *self._unasked(directory.just_left(service))]
            if strangers := [key for key in doubtful if key not in self._greeted]:
                await self._greet(self._post.random.sample(strangers, min(len(strangers), GREETED)))
            elif not (await directory.widen(service) or await self._sweep()):
                return self._choose(left) if (left := self.left()) else None
        return server

    async def _sweep(self) -> bool:
        """Listen to every member's presence. That is costly, so only if no provider answers."""
        if not self.running and (unsure := sorted(self.asked - self._greeted)):
            await self._greet(unsure)
        return not self.running and await self._directory.sweep(self._service)

    def _unasked(self, members: list[bytes]) -> list[bytes]:
        return [key for key in members if key not in self.asked and self._acceptable(key)]

    async def _greet(self, members: list[bytes]) -> None:
        """Find out which of these members are running.

        We wait for all their answers, since otherwise the quickest would get all the trade.
        """
        self._greeted.update(members)
        with self._post.call(Hello(), members) as call, suppress(TimeoutError):
            async with asyncio.timeout(GREETING + 3 * self._post.round_trip):
                while call.waiting:
                    member, _ = await call.answer()
                    call.done_with(member)
                    self.running.add(member)
