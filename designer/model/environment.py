"""The numbers that describe a community, and the checks that keep inputs within the model."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from scripnet.designer.model.formulas import impatience
from scripnet.protocol.errors import BadInput

MAX_THRESHOLD = 100_000
MAX_PEERS = 100_000_000
MAX_TRIES = 100


class Departure(NamedTuple):
    """One way in which a community may depart from the paper's, as a number that is 0 there."""

    words: str
    most: float
    example: str

    @property
    def rule(self) -> str:
        return f"the {self.words} must be from 0 to {self.most:g}, as in {self.example}"


DEPARTURES = {
    "spread": Departure("spread", 2, "0.1 for ratios that differ by a tenth"),
    "popularity": Departure("popularity", 2, "0.5 if the busiest tenth gets 22% of requests"),
    "activity": Departure("activity", 2, "0.5 if the busiest tenth makes 22% of requests"),
    "free_service": Departure("free service", 0.99, "0.2 if a fifth of requests need no token"),
    "failure_rate": Departure("failure rate", 0.99, "0.1 if a tenth of services fail"),
}


@dataclass(frozen=True)
class Environment:
    """A community as the paper sees it.

    ratio: what a service is worth to the client over what it costs the server.
    beta: what a gain next round is worth now.
    rho: the share of peers that ask for service each round.
    """

    ratio: float
    beta: float
    rho: float = 0.5

    def __post_init__(self) -> None:
        if not 1 < self.ratio < math.inf:
            raise BadInput(
                f"the ratio of benefit to cost must be a finite number above 1, not {self.ratio:g}"
            )
        if not 0 < self.beta < 1:
            hint = percent_hint(self.beta, 99.999)
            raise BadInput(f"beta must be above 0 and below 1, not {self.beta:.10g}{hint}")
        require_rho(self.rho)
        if self.beta * self.rho < 1e-30:
            raise BadInput("beta times rho must be at least 1e-30, or the arithmetic overflows")

    @property
    def least_beta(self) -> float:
        """Some protocol sustains trade exactly when beta is above this."""
        return 1 / (1 + self.rho * (self.ratio - 1))

    @property
    def impatience(self) -> float:
        return impatience(self.beta, self.rho)


@dataclass(frozen=True)
class Ranges:
    """A community whose ratio and beta are known only to lie between a low and a high value."""

    ratio: tuple[float, float]
    beta: tuple[float, float]
    rho: float = 0.5

    def __post_init__(self) -> None:
        low, high = self.low, self.high
        for name, a, b in (("ratio", low.ratio, high.ratio), ("beta", low.beta, high.beta)):
            if a > b:
                raise BadInput(
                    f"a range goes from low to high: for {name}, write {b:.10g}..{a:.10g}"
                )

    @property
    def low(self) -> Environment:
        return Environment(self.ratio[0], self.beta[0], self.rho)

    @property
    def high(self) -> Environment:
        return Environment(self.ratio[1], self.beta[1], self.rho)

    @property
    def middle(self) -> Environment:
        # Rounded, so that the middle of 0.9..0.94 is the 0.92 that a charter or report should show.
        ratio, beta = (
            min(max(float(f"{low / 2 + high / 2:.15g}"), low), high)
            for low, high in (self.ratio, self.beta)
        )
        return Environment(ratio, beta, self.rho)


@dataclass(frozen=True)
class Conditions:
    """All that the paper's model lacks. docs/model.md defines each number."""

    spread: float = 0.0
    tries: int = 1
    popularity: float = 0.0
    activity: float = 0.0
    free_service: float = 0.0
    failure_rate: float = 0.0

    def __post_init__(self) -> None:
        for name, departure in DEPARTURES.items():
            if not 0 <= (value := getattr(self, name)) <= departure.most:
                hint = "" if name in ("popularity", "activity") else percent_hint(value, 100)
                raise BadInput(f"{departure.rule}, not {value:g}{hint}")
        require_tries(self.tries)

    @property
    def departures(self) -> dict[str, float]:
        """Those that are not 0. With any, each peer keeps the threshold that is best for itself."""
        return {name: value for name in DEPARTURES if (value := getattr(self, name))}

    @property
    def words(self) -> str:
        """The departures, as in: spread 0.1 and popularity 0.5."""
        *others, last = [f"{DEPARTURES[n].words} {v:g}" for n, v in self.departures.items()] or [""]
        return f"{', '.join(others)} and {last}" if others else last

    @property
    def unequal_demand(self) -> bool:
        return bool(self.popularity or self.activity)

    @property
    def paid(self) -> float:
        """The share of requests that would move a token, if all could pay and all would serve."""
        return (1 - self.free_service) * (1 - self.failure_rate)

    def served(self, traded: float) -> float:
        """The share usefully served, if `traded` of the requests that need a token are taken on."""
        return self.free_service + self.paid * traded


def as_ranges(community: Environment | Ranges) -> Ranges:
    if isinstance(community, Ranges):
        return community
    return Ranges((community.ratio,) * 2, (community.beta,) * 2, community.rho)


def percent_hint(value: float, most: float) -> str:
    return f" (for {value:g}%, write {value / 100:g})" if 1 < value <= most else ""


def require_rho(rho: float) -> None:
    if not 0 < rho <= 0.5:
        raise BadInput(
            f"rho must be above 0 and at most 0.5, not {rho:g}{percent_hint(rho, 50)}: "
            "each client needs a server of its own"
        )


def require_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return
    span = f"of {least} or more" if most is None else f"from {least} to {most:,}"
    raise BadInput(f"{name} must be a whole number {span}, not {value}")


def require_peers(peers: int) -> None:
    require_whole("the number of peers", peers, 2, MAX_PEERS)


def require_tries(tries: int) -> None:
    require_whole("the number of tries", tries, 1, MAX_TRIES)


def require_threshold(threshold: int) -> None:
    require_whole("the threshold", threshold, 0, MAX_THRESHOLD)


def require_supply(supply: float) -> None:
    if not 0 < supply < MAX_THRESHOLD + 1:
        raise BadInput(
            f"the supply must be above 0 and below {MAX_THRESHOLD + 1:,} tokens a peer, "
            f"not {supply:g}"
        )


def require_protocol(supply: float, threshold: int) -> None:
    require_threshold(threshold)
    if not 0 < supply < threshold + 1:
        raise BadInput(
            f"with threshold {threshold} the supply must be above 0 and below {threshold + 1} "
            f"tokens a peer, not {supply:g}: otherwise nobody can pay, or nobody serves"
        )


def require_network(peers: int, tokens: int, threshold: int) -> None:
    require_peers(peers)
    require_threshold(threshold)
    name = f"the number of tokens for {peers:,} peers with threshold {threshold}"
    require_whole(name, tokens, 1, peers * (threshold + 1) - 1)
