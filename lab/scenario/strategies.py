"""The ways a peer of a lab or a simulation may behave. Hosts import this, so it has no numpy."""

import re
from typing import NamedTuple

from scripnet.protocol.errors import BadInput

COMPLIANT = "compliant"
APP = "app"  # stands for the strategy of a peer that its app leaves or sets
BEST_RESPONSE = "best-response"
# What those peers are in a baseline, where a token is worth nothing. No mix can spell this name.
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
    """What `strategy` does where the charter names `threshold`. A learner starts out compliant."""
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
