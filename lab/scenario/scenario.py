"""Who starts with what, and who asks whom. Arrays and real nodes share both."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from itertools import islice
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import Environment
from scripnet.designer.issuance import issue, peer_names, witness_names
from scripnet.designer.members import new_seed
from scripnet.designer.model.continuum import steady_state
from scripnet.designer.model.environment import (
    require_network,
    require_rho,
    require_spread,
    require_tries,
    require_whole,
)
from scripnet.designer.model.finite import draw_holdings
from scripnet.designer.model.population import outcome
from scripnet.lab.scenario.lines import Lines
from scripnet.lab.scenario.population import DrawnPeers, Stakes
from scripnet.lab.scenario.schedule import Schedule
from scripnet.lab.scenario.strategies import BEST_RESPONSE, COMPLIANT, Conduct, Mix, conduct
from scripnet.protocol import documents
from scripnet.protocol.errors import BadInput

Ints = NDArray[np.int64]

# A stream for each use of the seed, so that drawing more from one never shifts another. The
# `Schedule` has the next one.
_START, _MATCHING, _RATIOS = range(3)
_STARTS = ("steady", "even", "lopsided")


class Wave(NamedTuple):
    """How a wave of requests ended: each one's client, the last server asked, and the outcome.

    A wave is a part of a round in which no peer appears twice, so its requests can run at once.
    """

    clients: Ints
    servers: Ints
    outcomes: NDArray[np.int8]


@dataclass(frozen=True)
class Scenario:
    """The peers of an experiment: their protocol, strategies, lines and seed."""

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
    """The user's own strategies in the mix, as pickled by `pickling.pack`."""
    names: tuple[str, ...] = field(default=(), repr=False)
    """The peers' names from a roster or a trace, which the user's strategies see."""
    spread: float = 0.0
    """The standard deviation of the log of the peers' ratios."""
    tries: int = 1
    witnesses: int = 0
    """Members beyond the peers, which only witness. Like `lines`, it is for real nodes."""
    lines: Lines = field(default_factory=Lines)
    stakes: Stakes | None = field(default=None, kw_only=True)
    """The ratio and half-life by which best-responding peers decide in a trace or an app.

    In rounds they go by `environment` instead.
    """
    unbound: bool = False
    """In a baseline tokens never bind: all can pay, and every strategy is shown an empty wallet."""
    purses: tuple[int, ...] = field(default=(), repr=False)
    """What each real node of a baseline is issued, in place of its part of `tokens`."""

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
        require_tries(self.tries)
        witness_names(self.witnesses)
        require_spread(self.spread)
        if self.spread and self.environment is None:
            raise BadInput("a spread is of the peers' ratios: give -r and --beta too")
        if self.start not in _STARTS:
            raise BadInput(f"the start is one of {', '.join(_STARTS)}, not {self.start!r}")
        _require_mix(self.mix, self.peers, self.environment or self.stakes, self.functions)

    @cached_property
    def population(self) -> DrawnPeers | None:
        """The peers that the seed draws, if there is a spread."""
        if not (self.spread and self.environment):
            return None
        random = np.random.default_rng([_RATIOS, self.seed])
        ratios = self.environment.ratio * random.lognormal(0, self.spread, self.peers)
        found = outcome(self.environment, self.supply, self.spread, self.tries)
        thresholds = np.asarray(found.thresholds(ratios), np.int64)
        return DrawnPeers(ratios, thresholds, self.tokens, found.efficiency)

    @property
    def thresholds(self) -> Ints:
        """What each peer keeps to if it complies: its own best, or else the charter's."""
        drawn = self.population
        # A baseline lifts every ceiling by showing each strategy an empty wallet. A peer whose
        # threshold is -1 would refuse even then, so it gets 0.
        if drawn and self.unbound:
            return np.maximum(drawn.thresholds, 0)
        return drawn.thresholds if drawn else np.full(self.peers, self.threshold)

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.seed, self.peers, float(self.lines.uptime))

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
        """The name of each peer's strategy."""
        return [name for name, peers in self.groups.items() for _ in range(peers.start, peers.stop)]

    def conducts(self) -> list[Conduct]:
        """Each peer's conduct. A peer that plays a function of the user's is given as compliant."""
        known = (COMPLIANT if name in self.functions else name for name in self.strategies)
        return list(map(cache(conduct), known, self.thresholds.tolist()))

    def best_responders(self) -> dict[int, tuple[float, float]]:
        """The ratio and the half-life of each peer that best-responds in a trace or an app."""
        if not (self.stakes and (group := self.groups.get(BEST_RESPONSE))):
            return {}
        drawn = self.population
        ratios = drawn.ratios.tolist() if drawn else [self.stakes.ratio] * self.peers
        return {peer: (ratios[peer], self.stakes.half_life) for peer in range(self.peers)[group]}

    @property
    def deviants(self) -> int:
        """How many peers are not bound to the threshold that the prediction gives them."""
        same = None if self.spread else f"threshold-{self.threshold}"
        return sum(size for name, size in self.mix if name != same)

    @property
    def issued(self) -> int:
        """The tokens in real nodes' wallets."""
        return sum(self.purses) or self.tokens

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

    @property
    def reach(self) -> int:
        """The most servers that a request asks: its tries, if there are so many other peers."""
        return min(self.tries, self.peers - 1)

    @property
    def waves(self) -> list[int]:
        """How many of a round's requests each of its waves has. With one try there is one wave."""
        most = self.peers // (1 + self.reach)
        return [min(most, self.pairs - first) for first in range(0, self.pairs, most)]

    def chances(self) -> tuple[float, float]:
        """Two rates that a peer meets among many compliant peers.

        The first is how often it is asked by a client that can pay, for each time that it is a
        first choice. The second is how often it is served when it can pay.
        """
        if self.population and not self.population.flooded:
            able, willing = self.population.able_and_willing()
        else:
            able, willing = 1 - steady_state(self.supply, self.threshold)[[0, -1]]
        # The mean number of servers that a request asks.
        asked = ((1 - willing) ** np.arange(self.reach)).sum()
        return float(able * asked), float(willing * asked)


def _require_mix(
    mix: Mix, peers: int, at_stake: Environment | Stakes | None, own: Container[str]
) -> None:
    for strategy, size in mix:
        if strategy not in own:
            conduct(strategy, 0)
        require_whole(f"the number of {strategy} peers in the mix", size, 1)
    sizes = dict(mix)
    if len(sizes) < len(mix) or COMPLIANT in sizes:
        raise BadInput(f"a mix names each strategy once, and leaves out {COMPLIANT}")
    if (total := sum(sizes.values())) > peers:
        raise BadInput(f"the mix names {total:,} peers, but there are only {peers:,}")
    if BEST_RESPONSE in sizes and at_stake is None:
        raise BadInput(
            f"{BEST_RESPONSE} peers in the mix must know what is at stake: give -r and --beta"
        )


def start_holdings(scenario: Scenario) -> Ints:
    """Each peer's holding. The usual start is a draw from the steady state: it needs no warm-up."""
    if scenario.purses:
        return np.array(scenario.purses, np.int64)
    if scenario.unbound:
        return np.zeros(scenario.peers, np.int64)
    random = np.random.default_rng([_START, scenario.seed])
    if scenario.population:
        return scenario.population.start(scenario.start, random)
    if scenario.start == "steady":
        return draw_holdings(scenario.peers, scenario.tokens, scenario.threshold, random)
    rank = random.permutation(scenario.peers)
    if scenario.start == "even":
        each, over = divmod(scenario.tokens, scenario.peers)
        return (rank < over).astype(np.int64) + each
    return np.clip(scenario.tokens - rank * scenario.ceiling, 0, scenario.ceiling)


def matches(scenario: Scenario) -> Iterator[tuple[Ints, Ints]]:
    """For each wave of each round, the clients and their servers.

    The servers are all the first choices, then all the second choices, and so on.

    No peer appears twice in a wave, so its requests may run at once. Each wave is drawn afresh, so
    a trade is as likely as its reverse, and that is what makes the finite prediction exact.
    """
    random = np.random.default_rng([_MATCHING, scenario.seed])
    waves, reach = scenario.waves, scenario.reach
    for _ in range(scenario.rounds):
        for size in waves:
            order = random.permutation(scenario.peers)
            yield order[:size], order[size : (1 + reach) * size]


def play_rounds(scenario: Scenario, play: Callable[[Ints, Ints], Wave]) -> Iterator[Wave]:
    """Each round's requests. `play` gets a wave's clients, and a row of servers for each try."""
    drawn, waves = matches(scenario), len(scenario.waves)
    for _ in range(scenario.rounds):
        ended = [play(c, servers.reshape(-1, len(c))) for c, servers in islice(drawn, waves)]
        yield ended[0] if waves == 1 else Wave(*map(np.concatenate, zip(*ended, strict=True)))


def issue_network(
    folder: Path,
    scenario: Scenario,
    names: Sequence[str] = (),
    seeded: bool = False,
    holdings: Sequence[int] = (),
) -> list[Path]:
    """Issue the network, and return the homes: first the peers', then the dedicated witnesses'.

    A scenario's own names only label its results, since they need not be fit for folders.
    Anyone can work out `seeded` keys, so they are only for a network that never leaves its process.
    `holdings` replace the scenario's start.
    """
    names, only = names or peer_names(scenario.peers), witness_names(scenario.witnesses)
    issue(
        folder,
        names,
        list(holdings) or start_holdings(scenario).tolist(),
        max([scenario.threshold, *scenario.purses]),  # a charter must have room for its tokens
        environment=scenario.environment,
        rho=scenario.rho,
        only=only,
        new_seed=partial(Random(f"keys/{scenario.seed}").randbytes, 32) if seeded else new_seed,
    )
    return [folder / documents.HOMES / name for name in (*names, *only)]
