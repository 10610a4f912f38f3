"""Runs requests among real nodes concurrently, but in order for each peer.

A request begins once the earlier ones of the same peers have ended. Requests that share no peer
cannot affect each other, so the outcome is the same as if they ran one at a time.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from scripnet.lab.live.host_messages import AskForEcho, Ended, Expect, PeerState, SetAge
from scripnet.lab.measuring.counts_beside_prediction import Absence, MatchOutcome, outcome_of
from scripnet.lab.scenario.holdings_and_matching import Scenario, start_holdings
from scripnet.lab.scenario.strategies import BEST_RESPONSE
from scripnet.lab.traces.request_rate_and_presence import Ages
from scripnet.lab.workloads.lab_network_lifecycle import LabNetwork
from scripnet.node.buying.getting_result_key import ESCROW_AFTER
from scripnet.node.messaging.request_records_and_counts import RequestRecord
from scripnet.protocol.errors import ScripnetError

_UNSERVED = MatchOutcome.REFUSED, Absence.NO_SERVER
_AHEAD = 10_000  # matches that are looked at beyond the oldest unfinished one


@dataclass(eq=False, slots=True)
class Match:
    client: int
    servers: Sequence[int]  # the next is asked if one refuses or is away
    ages: Sequence[float] = ()  # the servers' ages by a trace's clock
    tried: int = 0
    setting_age: bool = False  # the server is being told the trace's time, and is asked next
    outcome: MatchOutcome | Absence = MatchOutcome.FAILED
    record: RequestRecord | None = None  # its duration is the sum over all its tries
    holdings: dict[int, int] = field(default_factory=dict)  # its peers' holdings after it ended
    awaited: int = 0  # how many of its peers are busy with earlier matches
    ended: bool = False

    @property
    def server(self) -> int:
        """The last one asked."""
        return self.servers[self.tried - 1]


class Pipeline:
    def __init__(self, network: LabNetwork, scenario: Scenario, ages: Ages | None = None) -> None:
        """`ages` are the peers' ages by a trace's clock.

        If they are given, a server whose strategy can look at its age is told it before each
        request.
        """
        self._network, self._ages = network, ages
        seeing = BEST_RESPONSE, *scenario.functions
        self._sees_age = [strategy in seeing for strategy in scenario.strategies]
        self._holdings: list[int] = start_holdings(scenario).tolist()
        self._spends = [does.spends for does in scenario.conducts()]
        self._queues: list[deque[Match]] = [deque() for _ in self._holdings]
        self._heard: deque[Ended | PeerState] = deque()
        network.pool.on_news = self._heard.append

    def play(self, drawn: Iterable[tuple[int, Sequence[int]]]) -> Iterator[Match]:
        """The matches as they ended, in the order given. One with no server asks nobody."""
        unfinished: deque[Match] = deque()
        for client, servers in drawn:
            unfinished.append(match := Match(client, servers, ended=not servers))
            if self._ages:
                self._ages.next_row(client, servers)
                match.ages = [self._ages.of(server) for server in servers]
            if servers and not self._spends[client]:
                match.tried, match.outcome, match.ended = 1, MatchOutcome.HOARDED, True
            elif servers:
                self._enter(match)
            if len(unfinished) > _AHEAD:
                yield self._finish(unfinished.popleft())
        while unfinished:
            yield self._finish(unfinished.popleft())

    def _enter(self, match: Match) -> None:
        for peer in (match.client, *match.servers):
            match.awaited += bool(self._queues[peer])
            self._queues[peer].append(match)
        if not match.awaited:
            self._ask(match)

    def _finish(self, match: Match) -> Match:
        pool, patience = self._network.pool, self._network.patience
        while not match.ended:
            if not pool.wait(lambda: self._heard, patience):
                raise ScripnetError(f"no request ended in {patience:.0f} s: is the broker up?")
            news = self._heard.popleft()
            self._advance(self._queues[news.peer][0], news)
        return match

    def _ask(self, match: Match) -> None:
        match.tried += 1
        if match.ages and self._sees_age[server := match.server]:
            match.setting_age = True
            self._network.tell(server, SetAge(server, match.ages[match.tried - 1]))
        else:
            self._order_request(match)

    def _order_request(self, match: Match) -> None:
        server = self._network.ids[match.server]
        self._network.tell(match.client, AskForEcho(match.client, server, again=match.tried > 1))

    def _advance(self, match: Match, news: Ended | PeerState) -> None:
        if match.setting_age:
            match.setting_age = False
            return self._order_request(match)
        self._holdings[news.peer] = match.holdings[news.peer] = news.holding
        if isinstance(news, Ended):
            record, first = news.record, match.record
            match.outcome = Absence[news.absence] if news.absence else outcome_of(record)
            if first:
                record = replace(record, began=first.began, seconds=first.seconds + record.seconds)
            match.record = record
            if match.outcome in _UNSERVED and match.tried < len(match.servers):
                return self._ask(match)
            if match.outcome == MatchOutcome.TRADE:
                paid = self._holdings[match.server] + 1
                # A result this slow may have been opened with the witnesses' shares of its key,
                # before the payment reached the server. So wait until the server holds the token.
                if news.record.seconds > ESCROW_AFTER / 2:
                    return self._network.tell(match.server, Expect(match.server, paid))
                self._holdings[match.server] = match.holdings[match.server] = paid
        match.ended = True
        for each in (match.client, *match.servers):
            queue = self._queues[each]
            queue.popleft()
            if queue:
                queue[0].awaited -= 1
                if not queue[0].awaited:
                    self._ask(queue[0])
        return None
