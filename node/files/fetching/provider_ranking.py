"""Decides which provider of a download to ask next, and when to stop waiting for one.

No fixed timeout tells a slow provider from one that stalls. So a provider is left only for another
that may do better, and each time that proves wrong the wait is longer.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

FIRST_WAIT = 3.0  # seconds that any provider gets for a piece
SLOWER = 3  # a provider that takes this many times as long as another is passed over
# A provider is left for one that has yet to deliver only if its piece needs more than this many
# seconds still.
GAMBLE = 60.0
FAILURE = 2.0  # seconds added to a provider's cost, so that quick refusals count too


@dataclass
class _Past:
    cost: float = 0  # seconds that a piece is expected to take; a newcomer is tried first
    waited: float = 0  # seconds that its last piece took, or its longest failed attempt since
    delivered: bool = False  # whether its last attempt succeeded


class Ranking:
    """How fast each provider has been.

    In the methods, `ready` lists the providers that may be asked now. `ages` gives, for each
    provider at work, the seconds that each of its pieces has taken so far.
    """

    def __init__(self) -> None:
        self._past: defaultdict[bytes, _Past] = defaultdict(_Past)

    def delivered(self, provider: bytes, seconds: float) -> None:
        self._past[provider] = _Past(seconds, seconds, delivered=True)

    def failed(self, provider: bytes, seconds: float, fraction: float) -> None:
        """`fraction` of the piece had come, which tells how long all of it would have taken."""
        past = self._past[provider]
        cost = max(past.cost, seconds / (fraction or 1)) + FAILURE
        self._past[provider] = _Past(cost, max(past.waited, seconds))

    def patience(self, provider: bytes) -> float:
        return max(FIRST_WAIT, 2 * self._past[provider].waited)

    def worth_asking(
        self, ready: Sequence[bytes], ages: Mapping[bytes, Sequence[float]]
    ) -> list[bytes]:
        """The providers that are fast enough to ask: the least busy first, then the fastest."""
        costs = {key: self._cost(key, ages) for key in ready}
        most = max(FAILURE, SLOWER * min(costs.values(), default=0))
        fit = [key for key in ready if costs[key] <= most]
        return sorted(fit, key=lambda key: (len(ages.get(key, ())), costs[key]))

    def outdone(
        self,
        provider: bytes,
        age: float,
        left: float,
        ready: Sequence[bytes],
        ages: Mapping[bytes, Sequence[float]],
    ) -> bool:
        """Whether a piece that has taken `age` seconds should be asked of another provider.

        At its present speed it needs `left` seconds more. Changing provider loses what has arrived.
        """
        return age > FIRST_WAIT and any(
            min(age, left) > SLOWER * self._cost(rival, ages)
            and (self._past[rival].delivered or (age > self.patience(provider) and left > GAMBLE))
            for rival in ready
            if rival != provider
        )

    def _cost(self, provider: bytes, ages: Mapping[bytes, Sequence[float]]) -> float:
        return max([self._past[provider].cost, *ages.get(provider, ())])
