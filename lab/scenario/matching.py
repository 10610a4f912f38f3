"""Who starts with what, and who asks whom. The live lab and the simulator share both."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import Environment
from scripnet.designer.environment import require_network, require_rho, require_whole
from scripnet.designer.finite import draw_holdings
from scripnet.lab.scenario.mix import Mix
from scripnet.lab.scenario.strategies import BEST_RESPONSE, COMPLIANT, conduct
from scripnet.protocol.errors import BadInput

Ints = NDArray[np.int64]

# A stream for each use of the seed, so that drawing more from one never shifts another.
_START, _MATCHING = range(2)
_STARTS = ("steady", "even", "lopsided")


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
    mix: Mix = ()
    start: str = "steady"
    functions: Mapping[str, bytes] = field(default_factory=dict, repr=False, hash=False)
    """The strategies of the mix that are the user's own, as `own.pack` gives them."""
    names: tuple[str, ...] = field(default=(), repr=False)
    """A roster's, which those strategies see."""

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
        if self.start not in _STARTS:
            raise BadInput(f"the start is one of {', '.join(_STARTS)}, not {self.start!r}")
        require_mix(self.mix, self.peers, self.environment, self.functions)

    @property
    def groups(self) -> dict[str, slice]:
        """Each strategy's peers, in order: those of the mix, then the compliant rest."""
        groups, first = {}, 0
        for strategy, size in self.mix:
            groups[strategy] = slice(first, first + size)
            first += size
        return groups | ({COMPLIANT: slice(first, self.peers)} if first < self.peers else {})

    @property
    def strategies(self) -> list[str]:
        """Each peer's."""
        return [name for name, peers in self.groups.items() for _ in range(peers.start, peers.stop)]

    @property
    def deviants(self) -> int:
        """How many peers are not bound to the charter's threshold."""
        return sum(size for name, size in self.mix if name != f"threshold-{self.threshold}")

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

    @property
    def rate(self) -> float:
        """The share of peers that ask in a round: rho, as near as whole pairs allow."""
        return self.pairs / self.peers


def require_mix(mix: Mix, peers: int, environment: Environment | None, own: Container[str]) -> None:
    for strategy, size in mix:
        if strategy not in own:
            conduct(strategy, 0)
        require_whole(f"the number of {strategy} peers in the mix", size, 1)
    sizes = dict(mix)
    if len(sizes) < len(mix) or COMPLIANT in sizes:
        raise BadInput(f"a mix names each strategy once, and leaves out {COMPLIANT}")
    if (total := sum(sizes.values())) > peers:
        raise BadInput(f"the mix names {total:,} peers, but there are only {peers:,}")
    if BEST_RESPONSE in sizes and environment is None:
        raise BadInput(
            f"{BEST_RESPONSE} peers in the mix must know what is at stake: give -r and --beta"
        )


def start_holdings(scenario: Scenario) -> Ints:
    """Each peer's holding. The usual start is a draw from the steady state: it needs no warm-up."""
    random = np.random.default_rng([_START, scenario.seed])
    if scenario.start == "steady":
        return draw_holdings(scenario.peers, scenario.tokens, scenario.threshold, random)
    rank = random.permutation(scenario.peers)
    if scenario.start == "even":
        each, over = divmod(scenario.tokens, scenario.peers)
        return (rank < over).astype(np.int64) + each
    return np.clip(scenario.tokens - rank * scenario.ceiling, 0, scenario.ceiling)


def matches(scenario: Scenario) -> Iterator[tuple[Ints, Ints]]:
    """For each round, the clients and their servers. No peer appears twice in a round."""
    random = np.random.default_rng([_MATCHING, scenario.seed])
    pairs = scenario.pairs
    for _ in range(scenario.rounds):
        order = random.permutation(scenario.peers)
        yield order[:pairs], order[pairs : 2 * pairs]
