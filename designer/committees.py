"""How likely a token's committee is to hold more cheats than it tolerates, or to lack a quorum."""

from math import comb
from numbers import Real

from scripnet.protocol.charter import tolerated
from scripnet.protocol.errors import BadInput

# Where no uptime is stated, PEER_UPTIME is assumed, or SERVER_UPTIME if the whole pool only
# witnesses. The designer gets advice if the chance that a quorum is online is below POOR.
PEER_UPTIME, SERVER_UPTIME, POOR = 0.5, 0.99, 0.99


def require_uptime(uptime: float) -> None:
    if not (isinstance(uptime, Real) and 0 < uptime <= 1):
        raise BadInput(f"the uptime is above 0 and at most 1, as in 0.5 for half, not {uptime!r}")


def require_share(cheats: float) -> None:
    if not 0 <= cheats <= 1:
        raise BadInput(f"the share of cheats is from 0 to 1, as in 0.1 for 10%, not {cheats:g}")


def committee_risk(committee: int, cheats: float) -> float:
    """The chance that a committee holds more cheats than it tolerates.

    Each witness is taken to be a cheat with the chance `cheats`.
    """
    require_share(cheats)
    return at_least(tolerated(committee) + 1, committee, cheats)


def at_least(some: int, committee: int, chance: float) -> float:
    """The chance that something, such as being online, is true of at least `some` of a committee.

    It is true of each witness independently, with the probability `chance`.
    """
    return sum(
        comb(committee, k) * chance**k * (1 - chance) ** (committee - k)
        for k in range(some, committee + 1)
    )


def uptime_advice(movable: float, dedicated: bool) -> str | None:
    """Advice for the designer, if tokens have a quorum online too seldom.

    `dedicated` says that every witness of the pool only witnesses, and does not trade.
    """
    if movable >= POOR:
        return None
    if dedicated:
        return "Payments will often wait: keep the witnesses on machines that stay up."
    return (
        "Payments will often wait. Unless these witnesses stay online, issue with --witnesses 4, "
        "which adds members that only witness, and run those on machines that stay up."
    )
