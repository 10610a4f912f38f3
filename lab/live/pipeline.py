"""Requests among real nodes, each begun once the earlier ones of the same peers have ended.

Requests that share no peer cannot affect each other, so the outcome is that of one at a time.
"""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from scripnet.lab.live.coordinator import Coordinator
from scripnet.lab.live.instructions import SETTLING, Report
from scripnet.lab.measuring.measure import Absence, Outcome
from scripnet.lab.measuring.requests import Timing
from scripnet.lab.scenario.matching import Ints
from scripnet.node.buying.redeeming import ESCROW_AFTER

_ENDINGS: dict[str, Outcome | Absence] = {**Outcome.__members__, **Absence.__members__}
_UNSERVED = Outcome.REFUSED, Absence.NO_SERVER
_AHEAD = 10_000  # requests that are looked at beyond the oldest unfinished one


@dataclass(eq=False, slots=True)
class Request:
    client: int
    servers: Sequence[int]  # the next is asked if one refuses or is away
    tried: int = 0
    outcome: Outcome | Absence = Outcome.FAILED
    timing: Timing = (None, None)  # it lasts as long as its tries together
    holdings: dict[int, int] = field(default_factory=dict)  # afterwards
    awaited: int = 0  # how many of its peers are busy with earlier requests
    ended: bool = False

    @property
    def server(self) -> int:
        """The last one asked."""
        return self.servers[self.tried - 1]


class Pipeline:
    def __init__(self, coordinator: Coordinator, holdings: Ints) -> None:
        self._coordinator = coordinator
        self._holdings: list[int] = holdings.tolist()
        self._queues: list[deque[Request]] = [deque() for _ in self._holdings]

    def play(self, matches: Iterable[tuple[int, Sequence[int]]]) -> Iterator[Request]:
        """The requests as they ended, in the order given. One with no server asks nobody."""
        unfinished: deque[Request] = deque()
        for client, servers in matches:
            unfinished.append(request := Request(client, servers, ended=not servers))
            if servers:
                self._enter(request)
            if len(unfinished) > _AHEAD:
                yield self._finish(unfinished.popleft())
        while unfinished:
            yield self._finish(unfinished.popleft())

    def _enter(self, request: Request) -> None:
        for peer in (request.client, *request.servers):
            request.awaited += bool(self._queues[peer])
            self._queues[peer].append(request)
        if not request.awaited:
            self._ask(request)

    def _finish(self, request: Request) -> Request:
        while not request.ended:
            peer, report = self._coordinator.hear()
            self._advance(self._queues[peer][0], peer, report)
        return request

    def _ask(self, request: Request) -> None:
        request.tried += 1
        self._coordinator.ask(request.client, request.server)

    def _advance(self, request: Request, peer: int, report: Report) -> None:
        (self._holdings[peer],) = (request.holdings[peer],) = report.holdings
        if report.outcome:
            request.outcome = _ENDINGS[report.outcome]
            (first, so_far), (began, took) = request.timing, report.timing
            request.timing = first or began, took and round(took + (so_far or 0), 6)
            if request.outcome in _UNSERVED and request.tried < len(request.servers):
                return self._ask(request)
            if request.outcome == Outcome.TRADE:
                paid = self._holdings[request.server] + 1
                if took is None or took > ESCROW_AFTER / 2:  # escrow gives a result before it pays
                    return self._coordinator.expect(request.server, paid)
                self._holdings[request.server] = request.holdings[request.server] = paid
        request.ended = True
        for each in (request.client, *request.servers):
            queue = self._queues[each]
            queue.popleft()
            if queue:
                queue[0].awaited -= 1
                if not queue[0].awaited:
                    self._ask(queue[0])
        return None


def settled(coordinator: Coordinator, tokens: int) -> Ints:
    """The holdings once no token is under way, or as they stand when that takes too long."""
    deadline = time.monotonic() + SETTLING
    while (holdings := coordinator.holdings()).sum() != tokens and time.monotonic() < deadline:
        time.sleep(0.002)
    return holdings
