"""Compares providers that work on one request at once, to drop those that only use up bandwidth.

Arriving frames prove nothing, since a provider may send them very slowly. Only asking a second
provider shows whether the first one is slow, or our own line is. The first is the "leader", and the
second its "rival". If the rival would not finish sooner it is set aside, for as long as the leader
keeps to the pace that it showed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

SLACK = 1.25  # a leader may take this many times as long as was forecast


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
