"""The ways a peer of a lab or a simulation may behave. Hosts import this, so it has no numpy."""

import re
from typing import NamedTuple

from scripnet.protocol.errors import BadInput

COMPLIANT = "compliant"
# Reports give this as the strategy of an app's peers that are not in the mix, whether the app sets
# a strategy or keeps the default.
APP = "app"
BEST_RESPONSE = "best-response"
# The strategy that best-responding peers get in a baseline. A token is worth nothing there, so they
# never serve. A user cannot give this name in a mix.
UNPAID_BEST_RESPONSE = "unpaid best-response"
NEVER, ALWAYS = -1, 2**31 - 1


class Conduct(NamedTuple):
    threshold: int
    """It serves while holding this many or fewer."""
    spends: bool = True


DEVIANTS = {
    "free-rider": Conduct(NEVER),
    "altruist": Conduct(ALWAYS),
    "hoarder": Conduct(ALWAYS, spends=False),
}


def conduct(strategy: str, threshold: int) -> Conduct:
    """What `strategy` does where the charter names `threshold`.

    A best-responding peer is given as compliant, since that is how it starts out.
    """
    if strategy in (COMPLIANT, BEST_RESPONSE):
        return Conduct(threshold)
    if strategy == UNPAID_BEST_RESPONSE:
        return Conduct(NEVER)
    if strategy in DEVIANTS:
        return DEVIANTS[strategy]
    if own := re.fullmatch(r"threshold-(0|[1-9][0-9]{0,8})", strategy):
        return Conduct(int(own[1]))
    raise BadInput(
        f"{strategy[:40]!r} is not a strategy. Choose from {', '.join(DEVIANTS)}, "
        f"{BEST_RESPONSE}, and threshold-K as in threshold-3"
    )
