"""The peers of a simulation whose strategy is the user's own function."""

import numpy as np

from scripnet.designer.issuing import peer_names
from scripnet.lab.scenario.holdings_and_matching import Ints, Scenario
from scripnet.lab.scenario.pickling_user_functions import Player
from scripnet.lab.simulation.best_responders import Flags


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
        self, clients: Ints, servers: Ints, holdings: Ints, asked: Flags, willing: Flags
    ) -> None:
        """Put the answers of the user's strategies into `willing`.

        As in a real node, a strategy is asked only about clients that can pay.
        """
        for place in np.flatnonzero(asked & self._plays[servers]):
            client, server = int(clients[place]), int(servers[place])
            willing[place] = self._players[server].serves(
                client, self._names[client], int(holdings[server]), int(self._thresholds[server])
            )
