"""A snapshot of a watched network. It never changes, so the server's threads can read it."""

from dataclasses import dataclass
from typing import NamedTuple

from scripnet.lab.measuring.efficiency_from_counters import Reading
from scripnet.node.finding.presence_observer import OnlineMembers
from scripnet.protocol.charter import Charter

POINTS = 300


class TimelinePoint(NamedTuple):
    seconds: float  # since watching began
    efficiency: float | None
    recent: float | None
    predicted: float | None


@dataclass(frozen=True)
class Snapshot:
    charter: Charter
    reading: Reading
    online: OnlineMembers
    history: tuple[TimelinePoint, ...]
    ignored: int  # how many counters and presence messages were ignored


class Timeline:
    """The whole watch in a bounded number of points, which grow further apart."""

    def __init__(self) -> None:
        self._points: list[TimelinePoint] = []
        self._gap = 1.0

    def add(self, seconds: float, reading: Reading) -> tuple[TimelinePoint, ...]:
        """Gives the points so far, which always end with this one."""
        point = TimelinePoint(
            seconds, reading.efficiency, reading.recent_efficiency, reading.predicted
        )
        if len(self._points) >= POINTS:
            self._points, self._gap = self._points[::2], 2 * self._gap
        points = (*self._points, point)
        if not self._points or seconds - self._points[-1].seconds >= self._gap:
            self._points.append(point)
        return points
