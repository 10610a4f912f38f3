"""Tests whether protocols are equilibria throughout a range of ratios and betas."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scripnet.designer.model import closed_forms
from scripnet.designer.model.closed_forms import Real
from scripnet.designer.model.community_parameters import MAX_THRESHOLD, Ranges

# The best protocol lies on the edge of the set of equilibria. A goal's range of log ratios is
# widened by this much, so that rounding error cannot put the protocol found outside that set.
_SLACK = 1e-10
STEEPEST = 30.0
"""No search looks at a tilt further than this from 0."""


@dataclass(frozen=True)
class Corner:
    """One ratio and one impatience, for clients that ask up to `tries` servers.

    Ranges of ratio and beta form a rectangle. Its low corner has the lowest ratio and the lowest
    beta, and its high corner the highest of both.
    """

    log_ratio: float
    delta: float
    tries: int = 1

    def bounds(self, tilt: Real, ceiling: Real) -> tuple[closed_forms.Floats, closed_forms.Floats]:
        able, willing = closed_forms.able_and_willing(tilt, ceiling)
        return closed_forms.log_ratio_bounds(able, willing, ceiling, self.delta, self.tries)

    def is_beyond_reach(self, ceiling: int, able: float) -> bool:
        """Whether nobody serves up to this ceiling, or a higher one, if at least `able` can pay."""
        least, _ = closed_forms.log_ratio_bounds(max(able, 1e-100), 1.0, ceiling, self.delta)
        return bool(least > self.log_ratio)

    def reach(self, supply: float) -> int:
        """A ceiling that is above every equilibrium with this supply or more.

        If there is none within the limit on thresholds, the result is one past that limit.
        """
        # The share that can pay with no ceiling; a ceiling only raises it.
        able = supply / (1 + supply)
        every = range(1, MAX_THRESHOLD + 2)
        return 1 + bisect_left(every, True, key=lambda c: self.is_beyond_reach(c, able))


@dataclass(frozen=True)
class Goal:
    """A protocol must be an equilibrium everywhere between two corners.

    Peers are likeliest to refuse too soon at `low`, and to serve too long at `high` (Theorem 6).
    """

    low: Corner
    high: Corner

    @classmethod
    def around(cls, ranges: Ranges, margin: float, tries: int = 1) -> "Goal":
        low, high = ranges.low, ranges.high
        return cls(
            Corner(math.log(low.ratio) + math.log1p(-margin) - _SLACK, low.impatience, tries),
            Corner(math.log(high.ratio) + math.log1p(margin) + _SLACK, high.impatience, tries),
        )

    @property
    def tries(self) -> int:
        return self.low.tries

    def tests(self, tilt: Real, ceiling: Real) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Whether peers serve at the threshold, and whether they stop above it."""
        able, willing = closed_forms.able_and_willing(tilt, ceiling)
        least, most = closed_forms.log_ratio_bounds(
            able, willing, ceiling, self.low.delta, self.tries
        )
        if self.high.delta != self.low.delta:
            _, most = closed_forms.log_ratio_bounds(
                able, willing, ceiling, self.high.delta, self.tries
            )
        return least <= self.low.log_ratio, most >= self.high.log_ratio
