"""Replays a trace in memory, one request at a time, as a network of faultless nodes would."""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.lab.measuring.counts_beside_prediction import MatchOutcome
from scripnet.lab.measuring.request_table import RequestLog
from scripnet.lab.scenario.holdings_and_matching import Ints, Scenario, start_holdings
from scripnet.lab.scenario.pickling_user_functions import Player
from scripnet.lab.scenario.strategies import BEST_RESPONSE
from scripnet.lab.traces import request_rate_and_presence
from scripnet.lab.traces.measuring_replay_outcomes import Replayed, measure
from scripnet.lab.traces.numbering_peers import ANYONE, Peers
from scripnet.lab.traces.reading import Trace
from scripnet.node.best_response_strategy import BestResponse
from scripnet.node.serving_strategy import History

Request = tuple[int, list[int]]
"""A client, and the servers that it asks in turn until one is willing."""

# Servers are drawn from this stream of the seed, whose number differs from those that
# `holdings_and_matching` uses.
_PROVIDERS = 100
_BATCH = 1 << 16


def batches(scenario: Scenario, trace: Trace) -> Iterator[Iterator[Request]]:
    """The trace's requests in batches, with servers drawn for those that name none.

    The draws do not depend on outcomes, so a replay in memory and a lab meet the same servers.
    """
    random = np.random.default_rng([_PROVIDERS, scenario.seed])
    tries = scenario.reach
    size = max(1, _BATCH // tries)
    for first in range(0, len(trace), size):
        clients, named = trace.clients[first : first + size], trace.servers[first : first + size]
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
) -> Replayed:
    played = play(scenario, trace, progress)
    measured = measure(scenario, trace, played.servers, played.outcomes, played.holdings, log)
    return replace(measured, self_interested=self_interested_share(scenario, trace))


def self_interested(scenario: Scenario) -> Scenario:
    """The same scenario, in which the peers that complied best-respond instead."""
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
    learners = _learners(scenario, trace)
    counts, ages = PeerHistories(scenario.peers), request_rate_and_presence.Ages(trace)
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
        name = trace.names[client]
        history = History(age, before, asked[server], could_pay[server], bought[server])
        return players[server].serves(client, name, holding, thresholds[server], history=history)

    deciding = {*players, *learners}  # the peers that look at more than their holding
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
            if client in deciding:
                asked[client] += 1
                could_pay[client] += outcome != no_token
                bought[client] += outcome == trade
            outcomes.append(outcome)
            last_asked.append(server)
    if progress:
        progress(len(trace), len(trace))
    ended = np.frombuffer(last_asked, np.intc), np.frombuffer(outcomes, np.int8)
    return Played(*ended, np.array(holdings), counts)


def _learners(scenario: Scenario, trace: Trace) -> dict[int, Callable[..., bool]]:
    if not (stakes := scenario.best_responders()):
        return {}
    rate = request_rate_and_presence.rate(trace)
    strategies = {own: BestResponse(*own, rate).serves for own in set(stakes.values())}
    return {peer: strategies[own] for peer, own in stakes.items()}
