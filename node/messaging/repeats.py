"""Tells a fetch that asks again for a declined piece from new demand.

A fetch repeats its request until it is served, and nothing on the wire marks a repeat. But a member
that asks for the same piece again still has the same want, which is not so for other services.
"""

from dataclasses import dataclass

from scripnet.protocol import files
from scripnet.protocol.bounded_cache import Cache
from scripnet.protocol.encrypted_envelopes import CONTACTS
from scripnet.protocol.messages import Request

PIECES_PER_CLIENT = 256  # far more than a fetch asks for at a time
FORGOTTEN = 3600.0  # seconds after its last refusal at which a piece is new demand again


@dataclass(slots=True)
class _Want:
    run: int  # the node's run in which it was counted as declined
    declined_at: float
    offer: bytes = b""  # the digest of the latest offer that has been made for it


class Repeats:
    """The pieces that one node has declined and not sold since.

    Each client has a memory of its own, so that none can make the node forget another's pieces.
    """

    def __init__(self) -> None:
        # The pieces sold in this run that had been counted as declined in it, or in an earlier one.
        self.sold = self.sold_from_earlier = 0
        self._run = 0
        self._wants: Cache[bytes, Cache[bytes, _Want]] = Cache(CONTACTS)

    def continue_from(self, earlier: "Repeats") -> None:
        """Take over from the node's last run, since a fetch outlasts its seller's restart."""
        self._run, self._wants = earlier._run + 1, earlier._wants

    def is_repeat(self, client: bytes, request: Request, now: float) -> bool:
        return self._want(client, request, now) is not None

    def decline(self, client: bytes, request: Request, now: float) -> bool:
        """Note that the request was declined. True if it was new demand."""
        if request.service != files.SERVICE:
            return True
        known = self._want(client, request, now)
        wants = self._wants[client] = self._wants.get(client) or Cache(PIECES_PER_CLIENT)
        want = wants[request.digest] = known or _Want(self._run, now)
        want.declined_at = now
        return known is None

    def offer(self, client: bytes, request: Request, offer: bytes, now: float) -> None:
        if want := self._want(client, request, now):
            want.offer = offer

    def sell(self, client: bytes, offer: bytes) -> None:
        """Note that an offer has earned a token, so its piece no longer counts as declined."""
        for piece, want in (wants := self._wants.get(client, dict[bytes, _Want]())).items():
            if want.offer == offer:
                del wants[piece]
                if want.run == self._run:
                    self.sold += 1
                else:
                    self.sold_from_earlier += 1
                return

    def _want(self, client: bytes, request: Request, now: float) -> _Want | None:
        wants = self._wants.get(client) if request.service == files.SERVICE else None
        want = wants.get(request.digest) if wants else None
        return want if want and now < want.declined_at + FORGOTTEN else None
