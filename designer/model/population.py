"""Peers that differ, each keeping the threshold that is its own best reply.

A peer's ratio, how often it asks and how often it is asked are log-normal and independent. The
standard deviations of their logs are the spread, the activity and the popularity. All peers meet
the same partners, so their holdings have one tilt. Each peer leans from it by the log of how often
it is asked over how often it asks, and is cut off at its own ceiling.

Here `able` is the share of requests whose client can pay, and `willing` is the share whose server
would serve. See docs/internals/economics.md.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import (
    MAX_THRESHOLD,
    Conditions,
    Environment,
    require_supply,
)
from scripnet.designer.model.equilibria import STEEPEST
from scripnet.designer.model.formulas import Floats, Real

Ints = NDArray[np.int64]

_TAIL = 7.5  # standard deviations, past which no share of peers counts
_MOST_REPLIES = 5000  # only a supply within rounding error of a collapse needs more
_erfc = np.frompyfunc(math.erfc, 1, 1)  # importing scipy's would take longer than a design


class _Ladder(NamedTuple):
    """The ceilings by which peers are grouped, and the least ceiling of each group."""

    rungs: Floats
    edges: Floats


def _ladders() -> tuple[_Ladder, _Ladder]:
    fine = np.append(np.arange(512.0), np.geomspace(512, MAX_THRESHOLD + 1, 2640).round())
    coarse = np.append(np.arange(16.0), np.geomspace(16, MAX_THRESHOLD + 1, 110).round())
    halfway = np.append(0, (coarse[:-1] + coarse[1:]) // 2 + 1)
    return _Ladder(fine, fine), _Ladder(coarse, halfway)


# Peers of one kind take every ceiling up to 512, and then steps of 0.2%. Peers of many kinds take
# every ceiling up to 16, and then the nearest step of 8%, since their errors average out.
_FINE, _COARSE = _ladders()


class Kinds(NamedTuple):
    """A few kinds of peer that stand for all. Both rates are multiples of the mean."""

    shares: Floats
    asking: Floats
    asked: Floats


@lru_cache(16)
def kinds(popularity: float, activity: float) -> Kinds:
    """A lattice rule for the two log-normal rates, which is one kind if demand is equal."""
    if not (popularity or activity):
        return Kinds(np.ones(1), np.ones(1), np.ones(1))
    # Neighbouring Fibonacci numbers make the most even lattice of points in a square.
    count, across = (233, 144) if popularity and activity else (89, 1)
    even = np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)])
    shares, rates = np.ones(count), []
    for deviation, stride in (activity, across), (popularity, 1):
        # The points are wider apart than a normal sample's, and higher, so as to reach the few
        # peers that have most of the requests. The weights undo that.
        usual = even[np.arange(count) * stride % count]
        z = 1.4 * usual + deviation / 2
        shares = shares * np.exp((usual**2 - z**2) / 2) if deviation else shares
        rates.append(np.exp(deviation * z))
    shares /= shares.sum()
    return Kinds(shares, *(rate / (shares @ rate) for rate in rates))


class Replies(NamedTuple):
    """Best replies to some steady states: an entry for each state, kind of peer and ceiling."""

    states: Ints
    ceilings: Floats
    """A ceiling of 0 never serves."""
    shares: Floats
    leans: Floats
    asked: Floats

    def supplies(self, tilts: Floats) -> Floats:
        held = formulas.supply_at(tilts[self.states] + self.leans, self.ceilings)
        return np.asarray(np.bincount(self.states, self.shares * held), float)

    def willing(self, tilts: Floats) -> Floats:
        _, willing = formulas.able_and_willing(tilts[self.states] + self.leans, self.ceilings)
        return np.asarray(np.bincount(self.states, self.shares * self.asked * willing), float)


class Prospects(NamedTuple):
    """What a token is worth to each of some peers, given how fast it earns and spends."""

    roots: formulas.Roots
    lost: float
    """How much failures lower the log of a ratio."""

    def needs(self, ceilings: Real) -> Floats:
        """The log of the least ratio at which it pays to serve up to each ceiling."""
        return formulas.log_least_ratio(self.roots, ceilings) + self.lost

    def reach(self, log_ratio: Real) -> Floats:
        """A ceiling that no peer with this ratio or less serves up to."""
        # The least ratio at which a peer serves up to a ceiling is above
        # (1 − b) / (1 − ab) · a^−ceiling, with a and b as in `formulas.Roots`.
        log_a, log_b = self.roots
        room = log_ratio - self.lost - np.log(np.expm1(log_b) / np.expm1(log_a + log_b))
        return np.asarray(np.clip(room / -log_a + 1, 1, MAX_THRESHOLD + 2))


@dataclass(frozen=True)
class Population:
    log_ratio: float
    """The log of the median peer's ratio."""
    delta: float
    conditions: Conditions

    @classmethod
    def of(cls, place: Environment, conditions: Conditions, margin: float = 0.0) -> "Population":
        return cls(math.log(place.ratio) + math.log1p(-margin), place.impatience, conditions)

    @property
    def kinds(self) -> Kinds:
        return kinds(self.conditions.popularity, self.conditions.activity)

    @property
    def _spread(self) -> float:
        # A kind stands for peers whose rates differ a little, so they do not all change their
        # thresholds at once, even if their ratios are equal.
        unequal = math.hypot(self.conditions.popularity, self.conditions.activity)
        return max(self.conditions.spread, 0.03 * unequal * self.log_ratio, 1e-15)

    def prospects(self, tilt: Real, willing: Real, asking: Real, asked: Real) -> Prospects:
        # A peer serves at holdings 0..C − 1 and can pay at 1..C, where C is its ceiling. Each
        # holding is exp(tilt) times as common as the one below, so the two shares differ by that.
        able, conditions = willing * np.exp(tilt), self.conditions
        # Further tries bring trades more often, as if ρ were higher, and what is not paid for
        # brings them less often.
        delta: Real = self.delta / conditions.paid
        if conditions.tries > 1:
            delta = delta * willing / formulas.answered(willing, conditions.tries)
        roots = formulas.roots(able * asked, willing * asking, delta)
        return Prospects(roots, -math.log1p(-conditions.failure_rate))

    def share_above(self, needs: Floats) -> Floats:
        """The share of peers whose log ratio is above each of these."""
        z = (needs - self.log_ratio) / self._spread
        shares, near = (z < 0).astype(float), np.abs(z) < _TAIL
        shares[near] = _erfc(z[near] / math.sqrt(2)) / 2
        return shares

    def replies(self, tilts: Floats, willing: Floats, coming: float = -math.inf) -> Replies:
        """The best replies to each steady state. The tilt may then rise as far as `coming`."""
        shares, asking, asked = self.kinds
        rungs, edges = _FINE if len(shares) == 1 else _COARSE
        leans = np.log(asked / asking)
        prospects = self.prospects(tilts[:, None], willing[:, None], asking, asked)
        reach = prospects.reach(self.log_ratio + _TAIL * self._spread)
        # Where tokens are scarce nobody comes to hold very many, so higher ceilings are all alike.
        alike = STEEPEST / np.maximum(-np.maximum(tilts, coming)[:, None] - leans, 1e-9)
        # Each state and kind has a run of entries, one for each rung from 0 to past its top.
        lengths = np.searchsorted(edges[:-2], np.minimum(reach, alike).ravel()) + 2
        runs, ends = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths)
        rung = np.arange(ends[-1]) - (ends - lengths)[runs]
        roots = formulas.Roots(*(logs.ravel()[runs] for logs in prospects.roots))
        at_least = self.share_above(prospects._replace(roots=roots).needs(edges[rung]))
        at_least[ends - lengths] = 1
        higher = np.roll(at_least, -1)
        higher[ends - 1] = 0
        # Most entries are empty. One kind keeps those, so that its sums round as they always have.
        some = np.flatnonzero((at_least > higher) | (len(shares) == 1))
        states, kind = np.divmod(runs[some], len(shares))
        found = (at_least - higher)[some] * shares[kind]
        return Replies(states, rungs[rung[some]], found, leans[kind], asked[kind])

    def settle(
        self, supply: float, start: "SettledReplies | None" = None, least_step: float = 1e-10
    ) -> "SettledReplies":
        """Repeat best replies, from everyone serving always or from a `start` that serves more.

        Thresholds only fall on the way, so this ends at the greatest equilibrium, as in Kash,
        Friedman and Halpern's scrip systems.
        """
        # With no ceilings, tokens gather at the kind that leans most, and are scarce for the rest.
        even = -math.log1p(1 / supply)
        unbound = even - math.log((self.kinds.asked / self.kinds.asking).max())
        tilt, willing = (start.tilt, start.willing) if start else (unbound, 1.0)
        steps: list[float] = []
        for _ in range(_MOST_REPLIES):
            replies = self.replies(np.array([tilt]), np.array([willing]), even)
            _, ceilings, shares, leans, asked = replies
            if shares @ ceilings <= supply * (1 + 1e-9):  # every peer is full, so trade stops
                return SettledReplies(self, supply, STEEPEST, 0.0, replies)
            before = tilt, willing
            tilt = formulas.mixed_tilt_at(supply, ceilings, shares, tilt, leans)
            _, serving = formulas.able_and_willing(tilt + leans, ceilings)
            willing = min(float(shares * asked @ serving), 1.0)
            steps.append(abs(tilt - before[0]) + abs(willing - before[1]))
            if steps[-1] < least_step:
                break
            if ahead := _safe_leap(steps, willing):
                tilt += ahead * (tilt - before[0])
                willing = min(willing + ahead * (willing - before[1]), 1.0)
                steps.clear()
        return SettledReplies(self, supply, tilt, willing, replies)


def _safe_leap(steps: list[float], willing: float) -> float:
    """How many more steps like the last one to take at once, to speed up `settle`.

    Near the supply at which trade collapses, each round of best replies moves very little.

    Steps that shrink by a steady share add up to a known distance (Aitken). This goes half of it,
    so as not to pass the equilibrium.
    """
    if len(steps) < 3:
        return 0.0
    earlier, change = 1 - steps[-2] / steps[-3], 1 - steps[-1] / steps[-2]
    if abs(change) > 0.2 or abs(change - earlier) > 0.2 * abs(change) + 1e-3:
        return 0.0
    return min(0.5 / max(abs(change), 1e-3), 0.02 * willing * (1 - willing) / steps[-1])


@dataclass(frozen=True, eq=False)
class SettledReplies:
    """Where best replies settle. If trade stops, nobody is willing and every threshold is −1."""

    population: Population
    supply: float
    tilt: float
    willing: float
    replies: Replies = field(repr=False)

    @property
    def able(self) -> float:
        return self.willing * math.exp(self.tilt) if self.willing else min(self.supply, 1.0)

    @property
    def traded(self) -> float:
        """Of the requests that need a token, the share that has one and finds a willing server."""
        return self.able * float(formulas.answered(self.willing, self.population.conditions.tries))

    @property
    def efficiency(self) -> float:
        """The share of all requests that is usefully served, for a token or for free."""
        return self.population.conditions.served(self.traded)

    def threshold(self, rank: float = 0.5) -> int:
        """The threshold of the peer that has this share of all peers below it."""
        if not self.willing:
            return -1
        shares, asking, asked = self.population.kinds
        prospects = self.population.prospects(self.tilt, self.willing, asking, asked)

        def is_too_high(ceiling: int) -> bool:
            return bool(shares @ self.population.share_above(prospects.needs(ceiling)) <= 1 - rank)

        return bisect_left(range(1, MAX_THRESHOLD + 2), True, key=is_too_high) - 1

    def thresholds(self, ratios: ArrayLike, asking: Real = 1.0, asked: Real = 1.0) -> Ints:
        """The best threshold of peers with these ratios and rates; −1 is never to serve."""
        logs = np.log(np.asarray(ratios, float))
        if not self.willing:
            return np.full(logs.shape, -1, np.int64)
        prospects = self.population.prospects(self.tilt, self.willing, asking, asked)
        refuses = np.ceil(prospects.reach(logs))
        serves = np.zeros_like(refuses)
        while (refuses - serves > 1).any():
            middle = (serves + refuses) // 2
            pays = prospects.needs(middle) < logs
            serves, refuses = np.where(pays, middle, serves), np.where(pays, refuses, middle)
        return np.asarray(serves - 1, np.int64)

    @cached_property
    def holdings(self) -> Floats:
        """The shares of peers that hold 0, 1, ... tokens. With no trade, tokens stay even."""
        if not self.willing:
            away = np.abs(np.arange(math.ceil(self.supply) + 1) - self.supply)
            return np.asarray(np.maximum(1 - away, 0))
        _, ceilings, shares, leans, _ = (part[self.replies.shares > 0] for part in self.replies)
        held = np.zeros(int(ceilings.max()) + 1)
        for lean in np.unique(leans):
            logs, kind = (self.tilt + lean) * np.arange(len(held)), leans == lean
            at, weights = ceilings[kind].astype(int), np.full(len(held), -np.inf)
            np.logaddexp.at(weights, at, np.log(shares[kind]) - np.logaddexp.accumulate(logs)[at])
            held += np.exp(logs + np.logaddexp.accumulate(weights[::-1])[::-1])
        return held


def outcome(environment: Environment, supply: float, conditions: Conditions) -> SettledReplies:
    """Where best replies settle with this supply. The environment's ratio is the median peer's."""
    require_supply(supply)
    return Population.of(environment, conditions).settle(max(supply, 1e-100))
