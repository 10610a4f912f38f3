"""Replays a trace in memory, one request at a time, as a network of faultless nodes would."""

from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.options import warn
from scripnet.lab.measures.counts import MatchOutcome, Measurement, RequestLog
from scripnet.lab.scenario.pickling import Player
from scripnet.lab.scenario.scenario import Ints, Scenario, start_holdings
from scripnet.lab.scenario.strategies import BEST_RESPONSE, COMPLIANT, TIT_FOR_TAT
from scripnet.lab.traces.demand import Lottery
from scripnet.lab.traces.names import ANYONE, Peers
from scripnet.lab.traces.outcomes import measure
from scripnet.lab.traces.reader import Trace
from scripnet.node.strategy import BestResponse, History
from scripnet.protocol.errors import BadInput
from scripnet.protocol.notation import has_unit

_UNIX_TIMES = 1e8, 1e10  # in seconds, from 1973 to 2286

Request = tuple[int, list[int]]
"""A client, and the servers that it asks in turn until one is willing."""

# Servers are drawn from this stream of the seed, whose number differs from those that
# `scenario.py` uses.
_PROVIDERS = 100
_BATCH = 1 << 16


def require_times(trace: Trace, half_life: object) -> None:
    """Require the trace to have usable times. `half_life` is as the user gave it."""
    if fault := trace.untimed or (None if rate(trace) else "no time passes for any of its peers"):
        raise BadInput(
            f"cannot use --half-life with {trace.file}: {fault}. Peers that look after themselves "
            "weigh how long a token waits to be spent, so each request needs its time"
        )
    assert trace.times is not None
    looks_like_seconds = trace.dated or _UNIX_TIMES[0] < trace.times[-1] < _UNIX_TIMES[1]
    if has_unit(half_life) and not looks_like_seconds:
        warn(
            f"the times of {trace.file} are taken for seconds. If they are in another unit, "
            "give --half-life as a bare number in that unit."
        )


def spans(trace: Trace) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times of the first and the last row that name each peer. Both are 0 if none does."""
    assert trace.times is not None
    first, last = np.full(len(trace.names), np.inf), np.full(len(trace.names), -np.inf)
    named = trace.servers != ANYONE
    for peers, times in ((trace.clients, trace.times), (trace.servers[named], trace.times[named])):
        np.minimum.at(first, peers, times)
        np.maximum.at(last, peers, times)
    absent = first > last
    first[absent] = last[absent] = 0
    return first, last


def rate(trace: Trace) -> float:
    """The mean number of requests that a peer makes in a unit of time while it is present.

    A peer is present from the first row that names it to the last. The result is 0 if no time
    passes for any peer.
    """
    first, last = spans(trace)
    presence = float((last - first).sum())
    return len(trace) / presence if presence else 0.0


class Ages:
    """Each peer's age runs from the first request that names it, or for which it is drawn."""

    def __init__(self, trace: Trace) -> None:
        self._times: Iterator[float] = (
            repeat(0.0) if trace.times is None else iter(trace.times.data)
        )
        self._arrivals: dict[int, float] = {}
        self._now = 0.0

    def next_row(self, client: int, servers: Iterable[int]) -> None:
        self._now, arrivals = next(self._times), self._arrivals
        if client not in arrivals:
            arrivals[client] = self._now
        for server in servers:
            if server not in arrivals:
                arrivals[server] = self._now

    def of(self, peer: int) -> float:
        """The peer's age at the time of the latest row."""
        return self._now - self._arrivals[peer]


def batches(scenario: Scenario, trace: Trace) -> Iterator[Iterator[Request]]:
    """The trace's requests in batches, with servers drawn for those that name none.

    The draws do not depend on outcomes, so a replay in memory and a lab meet the same servers.
    """
    random = np.random.default_rng([_PROVIDERS, scenario.seed])
    tries = scenario.reach
    size = max(1, _BATCH // tries)
    rates = scenario.population and scenario.population.rates
    lottery = Lottery(rates.asked) if rates and tries > 1 else None
    for first in range(0, len(trace), size):
        clients, named = trace.clients[first : first + size], trace.servers[first : first + size]
        if lottery:  # in drawn demand, later tries go by popularity as the first did
            asked = np.column_stack([clients, named]).astype(np.int64)
            for chances in random.random((tries - 1, len(asked))):
                asked = np.column_stack([asked, lottery.draw(chances, asked)])
            yield zip(clients.tolist(), asked[:, 1:].tolist(), strict=True)
            continue
        places = np.flatnonzero(named == ANYONE)
        chosen = clients[places, None].astype(np.int64)
        for taken in range(1, tries + 1):
            # Draw without replacement: the k-th peer not yet chosen has the number k, plus one for
            # each chosen peer that has at most k unchosen peers below it.
            rank = random.integers(scenario.peers - taken, size=(len(places), 1))
            free_below = np.sort(chosen) - np.arange(taken)
            chosen = np.hstack([chosen, rank + (free_below <= rank).sum(axis=1, keepdims=True)])
        drawn = iter(chosen[:, 1:].tolist())
        servers = (next(drawn) if server == ANYONE else [server] for server in named.tolist())
        yield zip(clients.tolist(), servers, strict=True)


class PeerHistories:
    """What each peer has seen so far, as its node would count it."""

    def __init__(self, peers: int) -> None:
        self.was_asked, self.asked, self.could_pay, self.bought = ([0] * peers for _ in range(4))

    def of(self, peer: int) -> tuple[int, int, int, int]:
        """A peer's counts, in the order of the fields of a `History`."""
        return self.was_asked[peer], self.asked[peer], self.could_pay[peer], self.bought[peer]


class Played(NamedTuple):
    servers: Peers
    """The last server that each request asked."""
    outcomes: NDArray[np.int8]
    holdings: Ints
    counts: PeerHistories

    @property
    def share(self) -> float:
        return int(np.count_nonzero(self.outcomes == MatchOutcome.TRADE)) / len(self.outcomes)


def replay(
    scenario: Scenario,
    trace: Trace,
    progress: Callable[[int, int], None] | None = None,
    log: RequestLog | None = None,
) -> Measurement:
    played = play(scenario, trace, progress)
    measured = measure(scenario, trace, played.servers, played.outcomes, played.holdings, log)
    if scenario.stakes and not scenario.unbound and not scenario.playing(COMPLIANT):
        return replace(measured, self_interested=played.share)  # a second replay would be the same
    return replace(measured, self_interested=self_interested_share(scenario, trace))


def self_interested(scenario: Scenario) -> Scenario:
    """The same scenario, in which the peers that complied best-respond instead."""
    if scenario.traits:
        complying = (name for name in scenario.groups if scenario.strategy_of(name) == COMPLIANT)
        turned = {n: replace(scenario.traits_of(n), strategy=BEST_RESPONSE) for n in complying}
        return replace(scenario, traits={**scenario.traits, **turned})
    mix = dict(scenario.mix)
    if rest := scenario.peers - sum(mix.values()):
        mix[BEST_RESPONSE] = mix.get(BEST_RESPONSE, 0) + rest
    return replace(scenario, mix=tuple(mix.items()))


def self_interested_share(scenario: Scenario, trace: Trace) -> float | None:
    if scenario.stakes is None or scenario.unbound:
        return None
    return play(self_interested(scenario), trace).share


def play(
    scenario: Scenario, trace: Trace, progress: Callable[[int, int], None] | None = None
) -> Played:
    holdings: list[int] = start_holdings(scenario).tolist()
    thresholds, spends = zip(*scenario.conducts(), strict=True)
    players = {
        peer: Player(strategy, scenario.functions[strategy])
        for peer, strategy in enumerate(scenario.strategies)
        if strategy in scenario.functions
    }
    reciprocating = {peer for peer, name in enumerate(scenario.strategies) if name == TIT_FOR_TAT}
    learners = _learners(scenario, trace)
    watching, peers = {*players, *reciprocating}, scenario.peers
    served: dict[int, int] = {}  # the trades of the watching peers, by server * peers + client
    counts, ages = PeerHistories(scenario.peers), Ages(trace)
    was_asked, asked = counts.was_asked, counts.asked
    could_pay, bought = counts.could_pay, counts.bought
    price = 0 if scenario.unbound else 1  # in a baseline all can pay, and wallets stay empty
    trade, no_token, refused, _, hoarded = map(int, MatchOutcome)
    outcomes, last_asked = array("b"), array("i")

    def serves(server: int, client: int) -> bool:
        holding, age, before = holdings[server], ages.of(server), was_asked[server]
        was_asked[server] = before + 1
        if learner := learners.get(server):
            return learner(holding, age, before, asked[server], could_pay[server], bought[server])
        given, got = served.get(server * peers + client, 0), served.get(client * peers + server, 0)
        if server in reciprocating:
            return given <= got
        name, threshold = trace.names[client], thresholds[server]
        history = History(age, before, asked[server], could_pay[server], bought[server])
        return players[server].serves(
            client, name, holding, threshold, history=history, given=given, got=got
        )

    deciding = {*watching, *learners}  # the peers that look at more than their holding
    for batch in batches(scenario, trace):
        if progress:
            progress(len(outcomes), len(trace))
        for client, servers in batch:
            if deciding:
                ages.next_row(client, servers)
            server, outcome = servers[0], refused
            if not spends[client]:
                outcome = hoarded
            elif price > holdings[client]:
                outcome = no_token
            else:
                for server in servers:
                    if (
                        serves(server, client)
                        if server in deciding
                        else holdings[server] <= thresholds[server]
                    ):
                        holdings[client] -= price
                        holdings[server] += price
                        outcome = trade
                        break
            if deciding:
                if client in deciding:
                    asked[client] += 1
                    could_pay[client] += outcome != no_token
                    bought[client] += outcome == trade
                if watching and outcome == trade and (client in watching or server in watching):
                    pair = server * peers + client
                    served[pair] = served.get(pair, 0) + 1
            outcomes.append(outcome)
            last_asked.append(server)
    if progress:
        progress(len(trace), len(trace))
    ended = np.frombuffer(last_asked, np.intc), np.frombuffer(outcomes, np.int8)
    return Played(*ended, np.array(holdings), counts)


def _learners(scenario: Scenario, trace: Trace) -> dict[int, Callable[..., bool]]:
    if not (stakes := scenario.best_responders()):
        return {}
    asking = rate(trace)
    strategies = {own: BestResponse(*own, asking).serves for own in set(stakes.values())}
    return {peer: strategies[own] for peer, own in stakes.items()}
