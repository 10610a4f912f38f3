"""Who is online when. Labs, Compose projects and `scripnet run` all follow a `Schedule`."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, count
from typing import TYPE_CHECKING

from scripnet.lab.scenario.lines import REDRAWN, STEP

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

_STREAM = 3  # of the seed; `scenario.py` has the streams before it


@dataclass(frozen=True)
class Attendance:
    """How the peers from `first` up to `end` come and go. The pairs are ranges, in steps."""

    first: int
    end: int
    uptime: float
    arrive: tuple[float, float] | None = None
    stay: tuple[float, float] | None = None


@dataclass(frozen=True)
class Schedule:
    """A spell is a stretch in which a peer stays online, or stays offline.

    At an uptime of 0.5 it lasts ten steps on average.
    """

    seed: int
    peers: int
    uptime: float
    all_begin_online: bool = False
    groups: tuple[Attendance, ...] = ()
    """The peers that have an uptime of their own, arrive late or leave for good."""

    @property
    def changes(self) -> bool:
        """Whether any peer is ever away."""
        return self.uptime < 1 or any(it.uptime < 1 or it.arrive or it.stay for it in self.groups)

    def steps(self) -> Iterator["NDArray[np.bool_]"]:
        """For each step of a run, which peers are online."""
        import numpy as np  # only here, so that a member which stays online never loads it

        uptime, arrives, stays = np.full((3, self.peers), [[self.uptime], [0], [np.inf]])
        # A peer's place within its ranges depends on no other option.
        early, brief = np.random.default_rng([_STREAM, self.seed, 1]).random((self.peers, 2)).T
        for group in self.groups:
            uptime[peers := slice(group.first, group.end)] = group.uptime
            if group.arrive:
                arrives[peers] = np.ceil(np.interp(early[peers], (0, 1), group.arrive))
            if group.stay:
                stays[peers] = np.interp(brief[peers], (0, 1), group.stay)
        random = np.random.default_rng([_STREAM, self.seed])
        online = (random.random(self.peers) < uptime) | self.all_begin_online
        for step in count():
            yield online & (arrives <= step) & (step < arrives + stays)
            redrawn, afresh = random.random((2, self.peers))
            online = np.where(redrawn < REDRAWN, afresh < uptime, online)

    async def follow(self, peer: int, work: Callable[[], Awaitable[None]]) -> None:
        """Start `work` whenever this peer comes, and cancel it when it goes. Step 0 begins now."""
        if not self.changes:
            return await work()
        drawn, now = self.steps(), asyncio.get_running_loop().time
        steps = enumerate(chain([next(drawn)], drawn))  # numpy loads before the clock starts
        began = now()

        async def until(wanted: bool) -> None:
            for number, online in steps:
                await asyncio.sleep(began + number * STEP - now())
                if online[peer] == wanted:
                    return

        async def end(spell: asyncio.Timeout) -> None:
            await until(False)
            spell.reschedule(now())

        while True:
            await until(True)
            with suppress(TimeoutError):
                async with asyncio.timeout(None) as spell:
                    ending = asyncio.create_task(end(spell))
                    try:
                        await work()
                    finally:
                        ending.cancel()
