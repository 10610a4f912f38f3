"""What a member says of itself: that it is running, and which services it sells.

A presence carries no date, so anyone can publish an old one again. Its member answers with the true
one, and what keeps vanishing and coming back is taken to be there throughout.
"""

from itertools import islice
from math import inf

from scripnet.node.finding.presence import REPAIR_DELAY
from scripnet.protocol.limits import SERVICES
from scripnet.protocol.messages import Presence

LINGER = 3 * REPAIR_DELAY  # for which a disputed claim outlasts its withdrawal
DISPUTE = 60.0  # for which a member is in dispute, once a claim has come back so soon
ONLINE = ""  # the claim to be running; the other claims are services, whose names are not empty


class AnnouncedServices:
    """One member's latest presence, and the claims that it withdrew a moment ago."""

    def __init__(self, presence: Presence) -> None:
        self.presence = presence
        self.hurried = -inf
        self._withdrawn: dict[str, float] = {}
        self._disputed_until = -inf

    def update(self, presence: Presence, now: float) -> None:
        recent = {claim: at for claim, at in self._withdrawn.items() if at > now - LINGER}
        claims = set(_claims(presence))
        if not claims.isdisjoint(recent):
            self._disputed_until = now + DISPUTE
        withdrawn = dict.fromkeys(_claims(self.presence), now) | recent
        kept = ((claim, at) for claim, at in withdrawn.items() if claim not in claims)
        self.presence, self._withdrawn = presence, dict(islice(kept, SERVICES + 1))

    def holds(self, claim: str, now: float) -> bool:
        if self.presence.online and (claim == ONLINE or claim in self.presence.services):
            return True
        return now < self._disputed_until and now < self._withdrawn.get(claim, -inf) + LINGER


def _claims(presence: Presence) -> tuple[str, ...]:
    return (ONLINE, *presence.services) if presence.online else ()
