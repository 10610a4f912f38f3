"""One protocol in the continuum: where tokens settle, who complies, and the paper's bounds."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scripnet.designer.model import formulas
from scripnet.designer.model.environment import (
    Environment,
    Ranges,
    as_ranges,
    require_protocol,
    require_tries,
)
from scripnet.designer.model.formulas import Floats


@dataclass(frozen=True)
class Plan:
    """A protocol and how it fares in an environment.

    With `ranges`, the environment is their middle, and the verdict, the margin and the intervals
    are those that hold throughout. An interval whose first end is the greater is then empty.
    """

    environment: Environment
    supply: float
    threshold: int
    efficiency: float
    mu: float
    """The share of peers with no token."""
    nu: float
    """The share of peers at the ceiling, who refuse."""
    ratio_interval: tuple[float, float]
    """The ratios at which it is an equilibrium, for this beta."""
    peers: int | None = None
    tokens: int | None = None
    predicted: float | None = None
    """The exact efficiency with that many peers and tokens."""
    ranges: Ranges | None = None
    tries: int = 1
    """How many servers a client asks before it gives up."""

    @property
    def ceiling(self) -> int:
        return self.threshold + 1

    @property
    def equilibrium(self) -> bool:
        """Whether following the threshold is strictly best for a peer when all others do."""
        low, high = self._ranges.ratio
        return self.ratio_interval[0] < low and high < self.ratio_interval[1]

    @property
    def margin(self) -> float:
        """The share by which the ratio may be wrong either way; 0 if it is no equilibrium."""
        (least, most), (low, high) = self.ratio_interval, self._ranges.ratio
        return max(0.0, min(1 - least / low, most / high - 1))

    @cached_property
    def beta_interval(self) -> tuple[float, float]:
        """The betas at which it is an equilibrium, for this ratio (Theorem 6)."""
        ceiling = self.ceiling
        able, willing = formulas.able_and_willing(formulas.tilt_at(self.supply, ceiling), ceiling)
        log_ratios = np.log(self._ranges.ratio)

        def too_impatient(log_delta: Floats) -> formulas.Bools:
            # Element 0 finds the impatience at which our ratio is the least that is an equilibrium,
            # and element 1 that at which it is the greatest.
            least, most = formulas.log_ratio_bounds(
                able, willing, ceiling, np.exp(log_delta), self.tries
            )
            return np.asarray(np.array([least[0], most[1]]) > log_ratios)

        log_delta, _ = formulas.bisect(too_impatient, np.full(2, -200.0), np.full(2, 200.0))
        least_beta, most_beta = 1 / (1 + self.environment.rho * np.exp(log_delta))
        return float(least_beta), float(most_beta)

    @property
    def _ranges(self) -> Ranges:
        return self.ranges or as_ranges(self.environment)

    def to_json(self) -> dict[str, Any]:
        """A ratio too large for a float is null, since JSON has no infinity."""
        report = {key: value for key, value in asdict(self).items() if value is not None}
        if self.tries == 1:
            del report["tries"]
        return report | {
            "ceiling": self.ceiling,
            "equilibrium": self.equilibrium,
            "margin": self.margin,
            "ratio_interval": [r if math.isfinite(r) else None for r in self.ratio_interval],
            "beta_interval": list(self.beta_interval),
        }


def steady_state(supply: float, threshold: int) -> Floats:
    """The share of peers that hold 0, 1, ..., threshold + 1 tokens (Theorem 3)."""
    require_protocol(supply, threshold)
    logs = formulas.tilt_at(supply, threshold + 1) * np.arange(threshold + 2)
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def efficiency(supply: float, threshold: int, tries: int = 1) -> float:
    """The share of requests that end in trade, (1 − μ)(1 − ν^tries), in the continuum."""
    require_protocol(supply, threshold)
    require_tries(tries)
    ceiling = threshold + 1
    return float(formulas.efficiency_at(formulas.tilt_at(supply, ceiling), ceiling, tries))


def check(environment: Environment | Ranges, supply: float, threshold: int, tries: int = 1) -> Plan:
    """Judge a protocol: is it an equilibrium, over which ratios and betas, and how efficient?"""
    require_protocol(supply, threshold)
    require_tries(tries)
    ceiling = threshold + 1
    able, willing = formulas.able_and_willing(formulas.tilt_at(supply, ceiling), ceiling)
    ranges = as_ranges(environment)
    least, _ = formulas.log_ratio_bounds(able, willing, ceiling, ranges.low.impatience, tries)
    _, most = formulas.log_ratio_bounds(able, willing, ceiling, ranges.high.impatience, tries)
    with np.errstate(over="ignore"):
        ratio_interval = float(np.exp(least)), float(np.exp(most))
    return Plan(
        ranges.middle,
        float(supply),
        int(threshold),
        efficiency=float(able * formulas.answered(willing, tries)),
        mu=float(1 - able),
        nu=float(1 - willing),
        ratio_interval=ratio_interval,
        ranges=environment if isinstance(environment, Ranges) else None,
        tries=int(tries),
    )


@dataclass(frozen=True)
class Bounds:
    supply_cap: float
    """No threshold is more efficient with this supply: Theorem 8 (i)."""
    ceiling_cap: float
    """No supply is more efficient with this threshold: Theorem 8 (ii) and (iii)."""
    balanced_ceilings: tuple[float, float]
    """Every balanced equilibrium has its ceiling between these: Theorem 10 (i)."""
    optimal_floor: float
    """The best robust equilibrium is at least this efficient: Theorem 10 (ii)."""


def bounds(environment: Environment, supply: float, threshold: int) -> Bounds:
    """What Theorem 8 says of the protocol, and Theorem 10 of the environment."""
    require_protocol(supply, threshold)
    # The bases of the paper's two logarithms are 1/(2(1 + δ)) and 1/(1 + δ), for impatience δ.
    log_base = math.log1p(environment.impatience)
    low = max(math.log1p(environment.ratio) / (math.log(2) + log_base) - 1, 0.0)
    high = (math.log(2) + math.log(environment.ratio)) / log_base
    return Bounds(
        supply_cap=1 - 1 / (2 * math.ceil(supply) + 1),
        ceiling_cap=((threshold + 1) / (threshold + 2)) ** 2,
        balanced_ceilings=(low, high),
        optimal_floor=(low / (low + 1)) ** 2,
    )
