"""The paper's matching on arrays: what a network of faultless nodes must do, trade for trade."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.issuance import peer_names
from scripnet.designer.model import formulas
from scripnet.lab.measures.counts import MatchOutcome, Measurement, RequestLog
from scripnet.lab.measures.recorder import Recorder
from scripnet.lab.runners.exchanges import Exchanges
from scripnet.lab.scenario.pickling import Player
from scripnet.lab.scenario.scenario import Ints, Scenario, Wave, play_rounds, start_holdings
from scripnet.lab.scenario.strategies import BEST_RESPONSE, COMPLIANT, TIT_FOR_TAT, conduct

Flags = NDArray[np.bool_]

_TRUST = 10  # how many of its own observations the designer's forecast is worth to a peer
_BITS = 24  # thresholds are searched up to 2 to this power


class Learners:
    """The best-responding peers.

    Each counts how often a client could pay it, and how often it was served.
    """

    def __init__(self, scenario: Scenario, peers: slice) -> None:
        assert scenario.environment
        self._first, self._size = peers.start, peers.stop - peers.start
        self._log_ratios = np.full(self._size, math.log(scenario.environment.ratio))
        if scenario.population:
            self._log_ratios = np.log(scenario.population.ratios[peers])
        self._delta = formulas.impatience(scenario.environment.beta, scenario.rate)
        able, willing = scenario.chances()
        self._waited, self._asked = np.full((2, self._size), float(_TRUST))
        self._wanted = np.full(self._size, _TRUST * able)
        self._served = np.full(self._size, _TRUST * willing)

    def decide(self, servers: Ints, holdings: Ints, willing: Flags) -> None:
        """Put the learners' own answers into `willing`. All three arrays are by match."""
        places, who = self._among(servers)
        willing[places] = self._serves(who, holdings[places])

    def hear(self, servers: Ints) -> None:
        """Count a request for each of these servers, from a client that another had refused."""
        self._wanted[self._among(servers)[1]] += 1

    def observe(self, clients: Ints, servers: Ints, asked: Flags, traded: Flags) -> None:
        """Update the learners' counts after a wave, in which `servers` were the first choices."""
        places, who = self._among(servers)
        self._waited[who] += 1
        self._wanted[who] += asked[places]
        places, who = self._among(clients)
        self._asked[who] += asked[places]
        self._served[who] += traded[places]

    def thresholds(self) -> Ints:
        """The highest holding at which each would now serve; -1 if at none."""
        who, ceilings = np.arange(self._size), np.zeros(self._size, np.int64)
        for bit in reversed(range(_BITS)):
            ceilings += self._serves(who, ceilings + (1 << bit) - 1) * (1 << bit)
        return ceilings - 1

    def _serves(self, who: Ints, holdings: Ints) -> Flags:
        """Whether each of these peers would serve at its holding, by the paper's condition (7).

        The peer's own estimates stand in for 1 − μ, the share of peers that can pay, and for 1 − ν,
        the share that serves.
        """
        able, willing = self._wanted[who] / self._waited[who], self._served[who] / self._asked[who]
        least, _ = formulas.log_ratio_bounds(
            able, willing, (holdings + 1).astype(float), self._delta
        )
        return least < self._log_ratios[who]

    def _among(self, peers: Ints) -> tuple[Ints, Ints]:
        places = np.flatnonzero((peers >= self._first) & (peers < self._first + self._size))
        return places, peers[places] - self._first


class Players:
    def __init__(self, scenario: Scenario) -> None:
        self._thresholds = scenario.thresholds
        self._names = scenario.names or peer_names(scenario.peers)
        self._players = {
            peer: Player(strategy, scenario.functions[strategy])
            for peer, strategy in enumerate(scenario.strategies)
            if strategy in scenario.functions
        }
        self._plays = np.zeros(scenario.peers, np.bool_)
        self._plays[list(self._players)] = True

    def decide(
        self,
        clients: Ints,
        servers: Ints,
        holdings: Ints,
        asked: Flags,
        willing: Flags,
        exchanges: Exchanges,
    ) -> None:
        """Put the answers of the user's strategies into `willing`.

        As in a real node, a strategy is asked only about clients that can pay.
        """
        places = np.flatnonzero(asked & self._plays[servers])
        counts = (each.tolist() for each in exchanges.of(servers[places], clients[places]))
        for place, given, got in zip(places.tolist(), *counts, strict=True):
            client, server = int(clients[place]), int(servers[place])
            seen = self._names[client], int(holdings[server]), int(self._thresholds[server])
            willing[place] = self._players[server].serves(client, *seen, given=given, got=got)


def simulate(
    scenario: Scenario,
    progress: Callable[[int, int], None] | None = None,
    log: RequestLog | None = None,
) -> Measurement:
    """Play the scenario, calling `progress` with (rounds done, rounds in all) after each."""
    market, recorder = _Market(scenario), Recorder(scenario, log)
    for done, ended in enumerate(play_rounds(scenario, market.play), 1):
        recorder.add(*ended, market.holdings)
        if progress:
            progress(done, scenario.rounds)
    if not market.learners:
        return recorder.result()
    thresholds = np.concatenate([group.thresholds() for group in market.learners])
    chosen, counts = np.unique(thresholds, return_counts=True)
    learned = dict(zip(chosen.tolist(), counts.tolist(), strict=True))
    return replace(recorder.result(), learned=learned)


class _Market:
    def __init__(self, scenario: Scenario) -> None:
        self.holdings = start_holdings(scenario)
        self._thresholds = scenario.thresholds.astype(np.int32)
        self._unbound = scenario.unbound
        self._spends = np.ones(scenario.peers, np.bool_)
        for name, peers in scenario.groups.items():
            strategy = scenario.strategy_of(name)
            if strategy not in (COMPLIANT, BEST_RESPONSE, *scenario.functions):
                self._thresholds[peers], self._spends[peers] = conduct(strategy, scenario.threshold)
        self._players = Players(scenario) if scenario.functions else None
        remembers = scenario.functions or scenario.playing(TIT_FOR_TAT)
        self._exchanges = Exchanges(scenario) if remembers else None
        self.learners = [Learners(scenario, peers) for peers in scenario.playing(BEST_RESPONSE)]

    def play(self, clients: Ints, choices: Ints) -> Wave:
        holdings = self.holdings
        keen = self._spends.take(clients)
        asked = keen if self._unbound else ((holdings > 0) & self._spends).take(clients)
        below, servers = holdings <= self._thresholds, choices[0].copy()
        traded = self._ask(clients, servers, asked, below)
        for others in choices[1:]:
            again = np.flatnonzero(asked & ~traded)
            servers[again] = others[again]
            traded[again] = self._ask(clients[again], servers[again], asked[again], below)
            for learners in self.learners:
                learners.hear(servers[again])
        for learners in self.learners:
            learners.observe(clients, choices[0], asked, traded)
        if self._exchanges:
            self._exchanges.add(clients, servers, traded)
        # The cases exclude each other and TRADE is 0, so they can be summed. That is faster than
        # assigning through boolean masks, which is slow when their pattern is random.
        outcomes = (
            (asked & ~traded) * np.int8(MatchOutcome.REFUSED)
            + (keen & ~asked) * np.int8(MatchOutcome.NO_TOKEN)
            + ~keen * np.int8(MatchOutcome.HOARDED)
        )
        if not self._unbound:
            moves = np.zeros(len(holdings), np.int8)
            moves[clients], moves[servers] = -traded.view(np.int8), traded
            holdings += moves
        return Wave(clients, servers, outcomes)

    def _ask(self, clients: Ints, servers: Ints, asked: Flags, below: Flags) -> Flags:
        """Make one try of each request, and return which clients are served.

        `below` says for each peer whether it holds no more than its threshold. The other arrays
        have an entry for each request.
        """
        willing = below.take(servers)
        for learners in self.learners:
            learners.decide(servers, self.holdings[servers], willing)
        if exchanges := self._exchanges:
            exchanges.decide(clients, servers, asked, willing)
            if self._players:
                self._players.decide(clients, servers, self.holdings, asked, willing, exchanges)
        return asked & willing
