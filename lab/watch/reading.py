"""What a watcher knows of a network at one moment."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from msgspec.structs import asdict

from scripnet.designer.model.environment import Conditions
from scripnet.lab.measures.diagnosis import Diagnosis, Health
from scripnet.lab.watch.advice import Advice
from scripnet.node.discovery.quorum import QuorumHealth
from scripnet.protocol.counters import Tally, Waiting

_PLAIN = Conditions()
_NOTHING, _NONE_WAITING = Tally(), Waiting()


@dataclass(frozen=True)
class MemberCounts:
    """One member's requests, summed over the runs that the watcher saw."""

    id: str
    name: str
    tally: Tally
    cut_short: int
    waiting: Waiting

    def to_json(self) -> dict[str, Any]:
        others = {"cut_short": self.cut_short, "waiting": asdict(self.waiting)}
        return {"id": self.id, "name": self.name, **_json(self.tally), **others}


@dataclass(frozen=True)
class Reading:
    network: str
    reporting: int
    totals: Tally
    """The requests that have ended, and those that wait, as not served."""
    recent: Tally
    """What was added in about the last RECENT seconds of watching, and what waits."""
    peers: int
    predicted: float | None
    """The exact efficiency of `peers` members, or None if so many cannot hold the supply.

    Where members keep their own thresholds it is the same as `continuum`.
    """
    continuum: float
    ignored: int
    connected: bool
    attendance: QuorumHealth | None = None
    cut_short: int = 0
    """Requests that were getting on when their members' runs ended. `totals` leaves them out."""
    conditions: Conditions = _PLAIN
    """What the predictions assume."""
    members: tuple[MemberCounts, ...] = ()
    """The first LISTED by name, of those that have reported."""
    waiting: Waiting = _NONE_WAITING
    """The part of `totals` that is still waiting."""
    stalled: float | None = None
    """The Unix time of the last trade, if requests have gone on waiting or being turned away."""
    diagnosis: Diagnosis | None = None
    ended: Tally = _NOTHING
    """The part of `totals` that is final, and so never falls."""
    health: Health | None = None
    advice: tuple[Advice, ...] = ()
    why_unwitnessed: str | None = None
    """Why the witnesses have not told the holdings, if they have not."""

    @property
    def efficiency(self) -> float | None:
        return _share(self.totals)

    @property
    def recent_efficiency(self) -> float | None:
        return _share(self.recent)

    def to_json(self) -> dict[str, Any]:
        return {
            **{name: value for name, value in vars(self).items() if name != "conditions"},
            **dataclasses.asdict(self.conditions),
            "totals": _json(self.totals),
            "recent": _json(self.recent),
            "ended": _json(self.ended),
            "waiting": asdict(self.waiting),
            "diagnosis": self.diagnosis and dataclasses.asdict(self.diagnosis),
            "health": self.health and self.health.to_json(),
            "advice": [it._asdict() for it in self.advice],
            "members": [member.to_json() for member in self.members],
            "efficiency": self.efficiency,
            "recent_efficiency": self.recent_efficiency,
            "attendance": self.attendance and self.attendance.to_json(),
        }


def _json(tally: Tally) -> dict[str, int]:
    return {"asked": tally.asked, **asdict(tally)}


def _share(tally: Tally) -> float | None:
    return tally.trades / tally.asked if tally.asked else None
