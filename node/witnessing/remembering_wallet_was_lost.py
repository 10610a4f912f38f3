"""What a wallet stores about having been lost or out of date, as rows of its `meta` table."""

from scripnet.node.storage.wallet import BEHIND, UNHEARD, Wallet
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import decode, encode
from scripnet.protocol.voting_after_loss import Doubt, missable

DOUBT = b"doubt"  # a key's prefix, followed by a serial


class Doubts:
    def __init__(self, wallet: Wallet, network: Network, me: bytes) -> None:
        self._wallet = wallet
        self._meta = wallet.meta
        self._network = network
        self._me = me
        self.others = [key for key in network.witnesses if key != me]

    def unheard(self) -> set[bytes] | None:
        """The witnesses yet to tell us all they know. None if nothing was ever forgotten."""
        if (row := self._meta.get(UNHEARD)) is not None:
            return set(decode(row, list[bytes]))
        return None if self._meta.get(BEHIND) is None else set(self.others)

    def save_unheard(self, unheard: set[bytes]) -> None:
        self._meta.put(UNHEARD, encode(sorted(unheard)))
        if len(unheard) <= self._network.faulty:
            self._meta.delete(BEHIND)
        else:
            self._meta.put(BEHIND, b"")

    def get(self, serial: int) -> Doubt:
        row = self._meta.get(DOUBT + serial.to_bytes(8))
        return Doubt() if row is None else decode(row, Doubt)

    def put(self, serial: int, doubt: Doubt) -> None:
        if doubt != self.get(serial):
            self._meta.put(DOUBT + serial.to_bytes(8), encode(doubt))

    def awaited(self, unheard: set[bytes]) -> list[str]:
        """The names of the witnesses whose answers we need before we can vote on every token."""
        if self._me not in self._network.witnesses or len(unheard) <= missable(self._network):
            return []
        return sorted(self._network.witnesses[key].name for key in unheard)

    def doubtful(self) -> int | None:
        """How many known tokens are still at a hop where we may have forgotten a vote.

        None if this is no witness, or its wallet was never lost.
        """
        if self._me not in self._network.witnesses or self.unheard() is None:
            return None
        return sum(
            entry.token.hop + (entry.voted is not None) < self.get(serial).hop
            for serial, entry in self._wallet.votes.items()
        )
