"""How likely a token's committee is to hold more cheats than it tolerates."""

from math import comb

from scripnet.protocol.charter import tolerated
from scripnet.protocol.errors import BadInput


def require_share(cheats: float) -> None:
    if not 0 <= cheats <= 1:
        raise BadInput(f"the share of cheats is from 0 to 1, as in 0.1 for 10%, not {cheats:g}")


def committee_risk(committee: int, cheats: float) -> float:
    """The binomial tail above f, when each witness is a cheat with chance `cheats`."""
    require_share(cheats)
    return sum(
        comb(committee, k) * cheats**k * (1 - cheats) ** (committee - k)
        for k in range(tolerated(committee) + 1, committee + 1)
    )
