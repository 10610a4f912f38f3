"""Tries the providers of a service until one makes an offer, however the others behave."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple, TypeVar

from scripnet.node.discovery.directory import Directory
from scripnet.node.errors import Refused, ServiceFailed, UnknownService, Unreachable
from scripnet.node.messaging.calls import Post
from scripnet.node.messaging.cheats import Cheats
from scripnet.node.tasks import end
from scripnet.protocol.cache import Cache
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.messages import Hello

SLACK = 1.25  # a leader may take this many times as long as was forecast

GREETED = 256  # the most providers that are sent a `Hello` at once
GREETING = 0.5  # seconds that they have to answer, beyond three round trips

T = TypeVar("T")

HEDGE = 8.0  # seconds that a provider has to itself; each further one gets twice as long
LAST = 60.0  # seconds for which a provider that kept us waiting in vain is tried last
_PASSED_OVER = (Refused, UnknownService, ServiceFailed, Unreachable)


# Compares providers that work on one request at once, to drop those that only use up bandwidth.
#
# Arriving frames prove nothing, since a provider may send them very slowly. Only asking a second
# provider shows whether the first one is slow, or our own line is. The first is the "leader", and
# the second its "rival". If the rival would not finish sooner it is set aside, for as long as the
# leader keeps to the pace that it showed.


class Moved(NamedTuple):
    """Bytes of an argument and its result. `total` grows when the offer tells the result's size."""

    done: int
    total: int


class _Trial(NamedTuple):
    """The progress of a rival and of the leader when their comparison began."""

    began: float
    own: Moved
    leader: "Entrant"
    leaders: Moved


@dataclass(eq=False)
class Entrant:
    """One provider's attempt at the request."""

    server: bytes
    began: float
    moved: Callable[[], Moved]
    trial: _Trial | None = None
    # Once a rival has been set aside in its favour, this entrant must have moved `owed` bytes by
    # this time.
    due: float = inf
    owed: int = 0

    def is_late(self, now: float) -> bool:
        return now > self.due and self.moved().done < self.owed

    def is_moving(self, now: float) -> bool:
        """Whether it is part of the way through its bytes, and has missed no forecast."""
        done, total = self.moved()
        return 0 < done < total and not self.is_late(now)


def outpaced(entrants: list[Entrant], now: float, least: float) -> dict[Entrant, Entrant]:
    """The entrants to set aside, each with the earlier one that it trailed for `least` seconds."""
    moving = [each for each in entrants if each.is_moving(now)]
    behind = {}
    for place, rival in enumerate(moving[1:], 1):
        leader = min(moving[:place], key=lambda each: each.moved().total - each.moved().done)
        trial, own, leaders = rival.trial, rival.moved(), leader.moved()
        same = trial and (trial.leader, trial.own.total, trial.leaders.total)
        if trial is None or same != (leader, own.total, leaders.total):
            rival.trial = _Trial(now, own, leader, leaders)
        elif (seconds := now - trial.began) >= least:
            left = _time_left(trial.leaders, leaders, seconds)
            if left <= _time_left(trial.own, own, seconds) < inf:
                behind[rival] = leader
                if leader.owed != leaders.total:  # a later forecast does not extend the first
                    leader.due, leader.owed = now + SLACK * left + seconds, leaders.total
    return behind


def _time_left(before: Moved, after: Moved, seconds: float) -> float:
    gained = after.done - before.done
    return (after.total - after.done) * seconds / gained if gained else inf


# Chooses the provider that a request asks next.
#
# A presence may be a replay, so the known providers may all be offline while unknown ones are
# running. A request therefore searches further before it gives up. Once one provider has been
# silent, it prefers those that answer a `Hello`.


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
