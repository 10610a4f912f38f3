"""A trace's requests one at a time, in memory: what a network of faultless nodes must do."""

from array import array
from collections.abc import Callable, Iterator

import numpy as np

from scripnet.lab.measuring.measure import Outcome
from scripnet.lab.measuring.requests import RequestLog
from scripnet.lab.scenario.matching import Scenario, start_holdings
from scripnet.lab.scenario.own import Player
from scripnet.lab.traces.reading import ANYONE, Trace
from scripnet.lab.traces.result import Replayed, measure

Request = tuple[int, list[int]]
"""A client, and the servers that it asks in turn until one is willing."""

_PROVIDERS = 100  # a stream of the seed that random matching does not use
_BATCH = 1 << 16


def batches(scenario: Scenario, trace: Trace) -> Iterator[Iterator[Request]]:
    """Providers are drawn whatever the outcomes, so both engines meet the same ones."""
    random = np.random.default_rng([_PROVIDERS, scenario.seed])
    tries = scenario.reach
    size = max(1, _BATCH // tries)
    for first in range(0, len(trace), size):
        clients, named = trace.clients[first : first + size], trace.servers[first : first + size]
        places = np.flatnonzero(named == ANYONE)
        chosen = clients[places, None].astype(np.int64)
        for taken in range(1, tries + 1):
            # The k-th peer not yet taken is k, plus those taken with at most k free below them.
            rank = random.integers(scenario.peers - taken, size=(len(places), 1))
            free_below = np.sort(chosen) - np.arange(taken)
            chosen = np.hstack([chosen, rank + (free_below <= rank).sum(axis=1, keepdims=True)])
        drawn = iter(chosen[:, 1:].tolist())
        servers = (next(drawn) if server == ANYONE else [server] for server in named.tolist())
        yield zip(clients.tolist(), servers, strict=True)


def replay(
    scenario: Scenario,
    trace: Trace,
    progress: Callable[[int, int], None] | None = None,
    log: RequestLog | None = None,
) -> Replayed:
    holdings: list[int] = start_holdings(scenario).tolist()
    thresholds, spends = zip(*scenario.conducts(), strict=True)
    players = {
        peer: Player(strategy, scenario.functions[strategy])
        for peer, strategy in enumerate(scenario.strategies)
        if strategy in scenario.functions
    }
    trade, no_token, refused, _, hoarded = map(int, Outcome)
    outcomes, last_asked = array("b"), array("i")
    for batch in batches(scenario, trace):
        if progress:
            progress(len(outcomes), len(trace))
        for client, servers in batch:
            server, outcome = servers[0], refused
            if not spends[client]:
                outcome = hoarded
            elif not holdings[client]:
                outcome = no_token
            else:
                for server in servers:
                    holding = holdings[server]
                    if (
                        players[server].serves(
                            client, trace.names[client], holding, thresholds[server]
                        )
                        if server in players
                        else holding <= thresholds[server]
                    ):
                        holdings[client] -= 1
                        holdings[server] += 1
                        outcome = trade
                        break
            outcomes.append(outcome)
            last_asked.append(server)
    if progress:
        progress(len(trace), len(trace))
    ended = np.frombuffer(last_asked, np.intc), np.frombuffer(outcomes, np.int8)
    return measure(scenario, trace, *ended, np.array(holdings), log)
