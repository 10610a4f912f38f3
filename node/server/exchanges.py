"""What a node has given to each member and got from it, for its strategy to see."""

from scripnet.protocol.cache import Cache
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.tokens import Transfer

_RECENT = 1024  # payments that are remembered, since a claim after a renewal may repeat one


class Exchanges:
    """Counts paid services by member. The members that it has not traded with longest drop out."""

    def __init__(self) -> None:
        self._counts: Cache[bytes, tuple[int, int]] = Cache(CONTACTS)
        self._recent: Cache[tuple[bytes, int, int], None] = Cache(_RECENT)

    def of(self, member: bytes) -> tuple[int, int]:
        """The services given to this member, and those got from it."""
        return self._counts.get(member, (0, 0))

    def note_given(self, payment: Transfer) -> None:
        if (key := (payment.offer, payment.serial, payment.hop)) not in self._recent:
            self._recent[key] = None
            given, got = self.of(payment.payer)
            self._counts[payment.payer] = given + 1, got

    def note_got(self, server: bytes) -> None:
        given, got = self.of(server)
        self._counts[server] = given, got + 1
