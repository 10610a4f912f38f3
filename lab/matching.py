"""Who starts with what, and who asks whom. The live lab and the simulator share both."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import Environment
from scripnet.designer.environment import require_network, require_rho, require_whole
from scripnet.designer.finite import draw_holdings
from scripnet.protocol.errors import BadInput

Ints = NDArray[np.int64]

# A stream for each use of the seed, so that drawing more from one never shifts another.
_START, _MATCHING = range(2)


@dataclass(frozen=True)
class Scenario:
    """Everything that decides a run."""

    peers: int
    tokens: int
    threshold: int
    rounds: int = 200
    seed: int = 1
    rho: float = 0.5
    environment: Environment | None = None

    def __post_init__(self) -> None:
        require_network(self.peers, self.tokens, self.threshold)
        require_whole("the number of rounds", self.rounds, 1)
        require_whole("the seed", self.seed, 0)
        require_rho(self.rho)
        if self.environment and self.environment.rho != self.rho:
            raise BadInput(
                f"the scenario has rho {self.rho:g} but its environment has "
                f"{self.environment.rho:g}: give both the same"
            )

    @property
    def supply(self) -> float:
        return self.tokens / self.peers

    @property
    def ceiling(self) -> int:
        return self.threshold + 1

    @property
    def pairs(self) -> int:
        """Matches in a round: the possible number nearest to rho · peers."""
        return min(max(1, round(self.rho * self.peers)), self.peers // 2)


def start_holdings(scenario: Scenario) -> Ints:
    """Each peer's holding, drawn from the steady state so that a run needs no warm-up."""
    random = np.random.default_rng([_START, scenario.seed])
    return draw_holdings(scenario.peers, scenario.tokens, scenario.threshold, random)


def matches(scenario: Scenario) -> Iterator[tuple[Ints, Ints]]:
    """For each round, the clients and their servers. No peer appears twice in a round."""
    random = np.random.default_rng([_MATCHING, scenario.seed])
    pairs = scenario.pairs
    for _ in range(scenario.rounds):
        order = random.permutation(scenario.peers)
        yield order[:pairs], order[pairs : 2 * pairs]
