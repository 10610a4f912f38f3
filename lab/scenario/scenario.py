"""Who starts with what, and who asks whom. Arrays and real nodes share both."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, cached_property, partial
from itertools import islice
from pathlib import Path
from random import Random
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scripnet.designer import Environment
from scripnet.designer.issuance import DEFAULT_POOL, issue, peer_names, witness_names
from scripnet.designer.members import new_seed
from scripnet.designer.model.continuum import steady_state
from scripnet.designer.model.environment import (
    Conditions,
    require_network,
    require_rho,
    require_whole,
)
from scripnet.designer.model.finite import Rates, draw_holdings
from scripnet.designer.model.population import outcome
from scripnet.designer.search.spread import conditions_of
from scripnet.lab.scenario.groups import Traits
from scripnet.lab.scenario.lines import Line, Lines
from scripnet.lab.scenario.population import DrawnPeers, Stakes
from scripnet.lab.scenario.schedule import Attendance, Schedule
from scripnet.lab.scenario.strategies import (
    BEST_RESPONSE,
    COMPLIANT,
    UNPAID_BEST_RESPONSE,
    Conduct,
    Mix,
    conduct,
)
from scripnet.protocol import documents, limits
from scripnet.protocol.errors import BadInput

Ints = NDArray[np.int64]

# A stream for each use of the seed, so that drawing more from one never shifts another. The
# `Schedule` has the next one.
_START, _MATCHING, _RATIOS = range(3)
_TOKENS, _THRESHOLDS, _RATES = 4, 5, 6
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
    """The groups and their sizes. One that has no `traits` is named for its strategy."""
    start: str = "steady"
    functions: Mapping[str, bytes] = field(default_factory=dict, repr=False, hash=False)
    """The user's own strategies in the mix, as pickled by `pickling.pack`."""
    names: tuple[str, ...] = field(default=(), repr=False)
    """The peers' names from a roster or a trace, which the user's strategies see."""
    spread: float = 0.0
    """This and the next five are the `conditions`, as in a `SpreadPlan`."""
    tries: int = 1
    popularity: float = field(default=0.0, kw_only=True)
    activity: float = field(default=0.0, kw_only=True)
    free_service: float = field(default=0.0, kw_only=True)
    failure_rate: float = field(default=0.0, kw_only=True)
    given_demand: bool = field(default=False, kw_only=True)
    """Whether unequal demand comes from a trace, an app or Compose's peers, and is not drawn."""
    witnesses: int = 0
    """Members beyond the peers, which only witness. Like `lines`, it is for real nodes."""
    lines: Lines = field(default_factory=Lines)
    stakes: Stakes | None = field(default=None, kw_only=True)
    """The ratio and half-life by which best-responding peers decide in a trace or an app.

    In rounds of equal demand they go by `environment` instead.
    """
    unbound: bool = False
    """In a baseline tokens never bind: all can pay, and every strategy is shown an empty wallet."""
    purses: tuple[int, ...] = field(default=(), repr=False)
    """What each real node of a baseline is issued, in place of its part of `tokens`."""
    traits: Mapping[str, Traits] = field(default_factory=dict, hash=False, kw_only=True)
    """The values of each group that `--group` gave, by its name."""
    settings: Mapping[str, str] = field(default_factory=dict, hash=False, kw_only=True)
    """The app's settings, where a group has none of its own."""
    bytes_per_token: int = field(default=limits.BYTES_PER_TOKEN, kw_only=True)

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
        witness_names(self.witnesses)
        if self.conditions.departures and self.environment is None:
            raise BadInput(
                f"with {self.conditions.words} each peer keeps its own best threshold: "
                "give -r and --beta too"
            )
        if self.start not in _STARTS:
            raise BadInput(f"the start is one of {', '.join(_STARTS)}, not {self.start!r}")
        require_whole("the bytes a token buys", self.bytes_per_token, 1, 2**62)
        _require_groups(self)

    @cached_property
    def conditions(self) -> Conditions:
        return conditions_of(self)

    @property
    def draws_demand(self) -> bool:
        """Whether its rounds are of unequal demand, taken one request at a time."""
        return self.conditions.unequal_demand and not self.given_demand

    @property
    def own_thresholds(self) -> bool:
        """Whether each peer keeps the threshold that is best for it, and not the charter's."""
        return bool(self.spread or self.free_service or self.failure_rate or self.draws_demand)

    @property
    def not_acted_out(self) -> list[str]:
        """The conditions that steer the protocol, but do not happen in the run."""
        acted = ("spread", "popularity", "activity") if self.draws_demand else ("spread",)
        return [name for name in self.conditions.departures if name not in acted]

    @cached_property
    def population(self) -> DrawnPeers | None:
        """The peers that the seed draws, if they keep their own thresholds."""
        if not (self.own_thresholds and self.environment):
            return None
        random = np.random.default_rng([_RATIOS, self.seed])
        ratios = self.environment.ratio * random.lognormal(0, self.spread, self.peers)
        found = outcome(self.environment, self.supply, self.conditions)
        rates = self._rates() if self.draws_demand else None
        thresholds = np.asarray(found.thresholds(ratios, *rates or ()), np.int64)
        # The model's figure is for unequal demand if that is given, so it needs the rates drawn.
        promised = found.traded if rates or not self.conditions.unequal_demand else None
        return DrawnPeers(ratios, thresholds, self.tokens, promised, rates)

    def _rates(self) -> Rates:
        """Each peer's two rates, as multiples of the mean of those drawn."""
        normal = np.random.default_rng([_RATES, self.seed]).standard_normal((self.peers, 2))
        rates = np.exp(normal * (self.activity, self.popularity)).T
        return Rates(*(rate / rate.mean() for rate in rates))

    @property
    def thresholds(self) -> Ints:
        """What each peer keeps to if it complies: its group's, its own best, or the charter's."""
        drawn = self.population
        # A baseline lifts every ceiling by showing each strategy an empty wallet. A peer whose
        # threshold is -1 would refuse even then, so it gets 0.
        usual = drawn.thresholds if drawn else np.full(self.peers, self.threshold)
        own = self.drawn_by_group("threshold")
        return np.where(own >= 0, own, np.maximum(usual, 0) if self.unbound else usual)

    def drawn_by_group(self, key: Literal["tokens", "threshold"]) -> Ints:
        """What each peer draws from its group's range, or -1 if its group has none."""
        drawn, stream = np.full(self.peers, -1), _TOKENS if key == "tokens" else _THRESHOLDS
        for name, peers in self.groups.items():
            if span := getattr(self.traits_of(name), key):
                chance = np.random.default_rng([stream, self.seed]).random(peers.stop)[peers]
                drawn[peers] = span[0] + chance * (span[1] + 1 - span[0])
        return drawn

    @property
    def schedule(self) -> Schedule:
        own = []
        for name, peers in self.groups.items():
            traits, uptime = self.traits_of(name), float(self.lines_of(name).uptime)
            if traits.visits or uptime != self.lines.uptime:
                own.append(Attendance(peers.start, peers.stop, uptime, traits.arrive, traits.stay))
        return Schedule(self.seed, self.peers, float(self.lines.uptime), groups=tuple(own))

    @property
    def groups(self) -> dict[str, slice]:
        """Each group's peers by its name, in order. The rest come last, as `compliant`."""
        groups, first = {}, 0
        for name, size in self.mix:
            groups[name] = slice(first, first + size)
            first += size
        return groups | ({COMPLIANT: slice(first, self.peers)} if first < self.peers else {})

    def traits_of(self, group: str) -> Traits:
        return self.traits.get(group) or Traits(group)

    def strategy_of(self, group: str) -> str:
        strategy = self.traits_of(group).strategy
        return UNPAID_BEST_RESPONSE if self.unbound and strategy == BEST_RESPONSE else strategy

    def lines_of(self, group: str) -> Lines:
        return self.traits_of(group).lines or self.lines

    def playing(self, strategy: str) -> list[slice]:
        """The peers of each group that has this strategy."""
        return [peers for name, peers in self.groups.items() if self.strategy_of(name) == strategy]

    @property
    def memberships(self) -> list[str]:
        """The name of each peer's group."""
        return [name for name, peers in self.groups.items() for _ in range(peers.start, peers.stop)]

    @property
    def strategies(self) -> list[str]:
        """The name of each peer's strategy."""
        return list(map(cache(self.strategy_of), self.memberships))

    @property
    def strategy_sizes(self) -> dict[str, int]:
        """How many peers have each strategy, but for those that comply."""
        sizes = Counter[str]()
        for name, size in self.mix:
            sizes[self.strategy_of(name)] += size
        return {strategy: size for strategy, size in sizes.items() if strategy != COMPLIANT}

    def drawn_lines(self) -> Iterator[Line]:
        """Each peer's line."""
        for peer, group in enumerate(self.memberships):
            yield self.lines_of(group).draw(self.seed, peer)

    @property
    def shaped(self) -> set[str]:
        """The quantities in which some peer's line is limited."""
        return {name for group in self.groups for name in self.lines_of(group).ranges}

    @property
    def trip(self) -> float:
        """Seconds to allow for a round trip on the slowest line of any group."""
        return max(self.lines_of(group).trip for group in self.groups)

    @property
    def dealt_by_group(self) -> bool:
        """Whether some group has tokens of its own to start with."""
        return any(self.traits_of(group).tokens for group in self.groups)

    @property
    def witness_warning(self) -> str | None:
        """What to tell the user if peers that arrive late or leave for good are also witnesses."""
        pool = range(0 if self.witnesses else min(self.peers, DEFAULT_POOL))
        groups = self.groups.items()
        if not (away := sum(len(pool[its]) for name, its in groups if self.traits_of(name).visits)):
            return None
        return (
            f"{away} of the {len(pool)} peers that witness arrive late or leave for good. A token "
            "cannot move while too many of its witnesses are away, so trade may stop for that "
            "reason alone. To rule it out, add --witnesses 4."
        )

    def conducts(self) -> list[Conduct]:
        """Each peer's conduct. A peer that plays a function of the user's is given as compliant."""
        known = (COMPLIANT if name in self.functions else name for name in self.strategies)
        return list(map(cache(conduct), known, self.thresholds.tolist()))

    def best_responders(self) -> dict[int, tuple[float, float]]:
        """The ratio and the half-life of each peer that best-responds in a trace or an app."""
        if not (self.stakes and (groups := self.playing(BEST_RESPONSE))):
            return {}
        drawn = self.population
        ratios = drawn.ratios.tolist() if drawn else [self.stakes.ratio] * self.peers
        peers = (peer for group in groups for peer in range(self.peers)[group])
        return {peer: (ratios[peer], self.stakes.half_life) for peer in peers}

    @property
    def deviants(self) -> int:
        """How many peers are not bound to the threshold that the prediction gives them."""
        same = None if self.own_thresholds else f"threshold-{self.threshold}"
        usual = None, None if self.own_thresholds else (self.threshold, self.threshold)
        return sum(
            peers.stop - peers.start
            for name, peers in self.groups.items()
            if self.strategy_of(name) not in (COMPLIANT, same)
            or self.traits_of(name).threshold not in usual
        )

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
    def requests(self) -> int:
        """How many the rounds have. Taken one at a time, they need not come in whole pairs."""
        if not self.draws_demand:
            return self.rounds * self.pairs
        return max(1, round(self.rounds * self.peers * Fraction(self.rho)))

    def round_ends(self) -> list[int]:
        """How many requests there have been before the first round, and after each."""
        requests = self.requests
        return [requests * done // self.rounds for done in range(self.rounds + 1)]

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


def _require_groups(scenario: Scenario) -> None:
    mix, peers = scenario.mix, scenario.peers
    for name, size in mix:
        if (strategy := scenario.strategy_of(name)) not in scenario.functions:
            conduct(strategy, 0)
        require_whole(f"the number of {name} peers in the mix", size, 1)
    sizes = dict(mix)
    if len(sizes) < len(mix) or COMPLIANT in sizes:
        raise BadInput(f"a mix names each strategy once, and leaves out {COMPLIANT}")
    if (total := sum(sizes.values())) > peers:
        who = "the groups have" if scenario.traits else "the mix names"
        raise BadInput(f"{who} {total:,} peers, but there are only {peers:,}")
    if scenario.playing(BEST_RESPONSE) and not (scenario.environment or scenario.stakes):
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
    if not scenario.dealt_by_group:
        return _deal(scenario, scenario.peers, scenario.tokens, scenario.population, random)
    holdings = scenario.drawn_by_group("tokens")
    others = np.flatnonzero(holdings < 0)
    left = scenario.tokens - (given := int(holdings[holdings >= 0].sum()))
    if left < 0 or (left and not len(others)):
        raise BadInput(
            f"the groups start with {given:,} tokens, but the supply makes {scenario.tokens:,}. "
            f"Change their tokens, or give --supply {given / scenario.peers:.10g}"
            + (", or leave some peers to take the rest" if left > 0 else " or more")
        )
    if (drawn := scenario.population) and left:
        drawn = drawn.among(others, left)
    holdings[others] = _deal(scenario, len(others), left, drawn, random) if left else 0
    return holdings


def _deal(
    scenario: Scenario,
    peers: int,
    tokens: int,
    drawn: DrawnPeers | None,
    random: np.random.Generator,
) -> Ints:
    """Deal by the scenario's start, or evenly if the tokens leave no room below the ceilings."""
    if drawn:
        return drawn.start(scenario.start, random)
    start = scenario.start if peers > 1 and tokens < peers * scenario.ceiling else "even"
    if start == "steady":
        return draw_holdings(peers, tokens, scenario.threshold, random)
    rank = random.permutation(peers)
    if start == "even":
        each, over = divmod(tokens, peers)
        return (rank < over).astype(np.int64) + each
    return np.clip(tokens - rank * scenario.ceiling, 0, scenario.ceiling)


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
    progress: Callable[[int, int], None] | None = None,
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
        progress=progress,
        bytes_per_token=scenario.bytes_per_token,
        new_seed=partial(Random(f"keys/{scenario.seed}").randbytes, 32) if seeded else new_seed,
    )
    return [folder / documents.HOMES / name for name in (*names, *only)]
