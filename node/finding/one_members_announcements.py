"""Tracks what one member has announced: that it is online, and which services it sells.

Each of those is a claim. A presence carries no date, so anyone can publish an old one again, and
its member then answers with the true one. A member whose claim vanishes and comes straight back is
therefore "in dispute": for a while, its claims are believed a little beyond their withdrawal.
"""

from itertools import islice
from math import inf

from scripnet.node.finding.announcing_presence import REPAIR_DELAY
from scripnet.protocol.limits import SERVICES
from scripnet.protocol.messages import Presence

LINGER = 3 * REPAIR_DELAY  # seconds for which a disputed member's claim outlasts its withdrawal
DISPUTE = 60.0  # seconds for which a member stays in dispute
ONLINE = ""  # the claim to be running; the other claims are services, whose names are not empty


class AnnouncedServices:
    """One member's latest presence, and the claims that it withdrew a moment ago."""

    def __init__(self, presence: Presence) -> None:
        self.presence = presence
        # When this member's presence last made us repeat our questions to it.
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
