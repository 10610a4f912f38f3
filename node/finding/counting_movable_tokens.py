"""Works out how many tokens can still move, given the witnesses that are away."""

from collections.abc import Collection, Container
from dataclasses import asdict, dataclass
from math import comb

from scripnet.protocol.charter import Network
from scripnet.protocol.shortened_lists import first_few


@dataclass(frozen=True)
class QuorumHealth:
    """How many tokens can move, and how many are at risk.

    A token is at risk if it can move, but its committee has no witness to spare.
    """

    witnesses: int
    away: tuple[str, ...]
    movable_share: float  # this and the next are shares of all the network's tokens
    at_risk_share: float
    estimated: bool  # the shares are what random committees would give
    # How many tokens were counted: all the network's, or one member's if the shares are estimated.
    tokens: int | None
    movable: int | None
    at_risk: int | None

    @property
    def is_alarming(self) -> bool:
        return bool(self.away) and (self.movable_share < 1 or self.at_risk_share > 0)

    def to_json(self) -> dict[str, object]:
        return {**asdict(self), "away": list(self.away)}

    def __str__(self) -> str:
        who = f"Witnesses away: {listed(self.away)} ({len(self.away)} of {self.witnesses})."
        if not self.estimated:
            moving = f"{self.movable:,} of {self.tokens:,} tokens can move."
            spare = f"{self.at_risk:,}"
        else:
            moving = f"{_about(self.movable_share).capitalize()} of the network's tokens can move"
            moving += f", and {self.movable:,} of {self.tokens:,} here." if self.tokens else "."
            spare = _about(self.at_risk_share)
        which = "The rest" if self.movable_share else "All"
        frozen = f" {which} are frozen until more witnesses are online." * (self.movable_share < 1)
        more = "more" if frozen else "some"
        risk = f" One more loss would freeze {more}: no witness to spare for {spare} of the tokens."
        return (
            f"{who if self.away else 'No witness is away.'} {moving}"
            f"{frozen}{risk if self.at_risk_share else ''}"
        )


def attendance(
    network: Network,
    online: Container[bytes],
    serials: Collection[int] | None = None,
    whole: bool = False,
) -> QuorumHealth:
    """Count which of `serials` can move, and estimate the shares for the whole network.

    `whole` says that the network has no other tokens, so the shares are exact.
    """
    away = sorted(card.name for key, card in network.witnesses.items() if key not in online)
    pool, seats, quorum = len(network.witnesses), network.charter.committee, network.quorum
    # `spread[n]` counts the possible committees that have n witnesses online, and `filled[n]`
    # counts the tokens whose own committee has n online.
    spread = [comb(pool - len(away), n) * comb(len(away), seats - n) for n in range(seats + 1)]
    counts: tuple[int | None, int | None, int | None] = None, None, None
    if serials is not None:
        filled = [0] * (seats + 1)
        for serial in serials:
            filled[sum(key in online for key in network.committee(serial)) if away else seats] += 1
        counts = len(serials), sum(filled[quorum:]), filled[quorum]
        spread = filled if whole and serials else spread
    shares = sum(spread[quorum:]) / sum(spread), spread[quorum] / sum(spread)
    return QuorumHealth(pool, tuple(away), *shares, not (whole and serials), *counts)


def listed(names: Collection[str]) -> str:
    return first_few(sorted(names))


def _about(share: float) -> str:
    if share in (0, 1):
        return "all" if share else "none"
    return f"an estimated {min(max(share, 0.001), 0.999):.1%}"
