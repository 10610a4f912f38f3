"""What the designer signs to succeed a network with a new one."""

from typing import Literal

from scripnet.protocol.charter import Charter, Network
from scripnet.protocol.compact_grants import Allotment
from scripnet.protocol.encoding import (
    Count,
    Digest,
    Key,
    Record,
    Signature,
    Signed,
    sha256,
    statement,
)
from scripnet.protocol.keys import Identity, check_signed
from scripnet.protocol.tokens import Token

Fate = Literal["stays", "left", "cheated", "replaced"]


def next_designer(designer: Identity) -> Identity:
    """Each charter has a key of its own, so its id is new even if its terms are not."""
    return Identity(designer.derive(b"successor"))


def closing(network: Network) -> bytes:
    """What the designer signs to end all voting under a charter."""
    return statement("closing", network.id)


def kept_in(network: bytes) -> bytes:
    """Stands for the id where a token is shown only so that no earlier hop takes it away.

    The designer of release 2 would give a second token for it, and passes over an unknown id.
    """
    return sha256(statement("kept", network))


class Succession(Signed, frozen=True):
    """Signed under the old charter. The designer signs one for each."""

    DOMAIN = "succession"
    charter: Charter
    signature: Signature = b""

    def verify(self, old: Network) -> Network:
        check_signed(old.id, self, old.charter.designer)
        return Network(self.charter)


class Settlement(Signed, frozen=True):
    """What became of one member's affairs. Signed under the old charter."""

    DOMAIN = "settlement"
    member: Key
    fate: Fate
    heard: bool  # its own account was taken in
    kept: tuple[Count, ...]  # the serials for which it has new tokens
    paid: tuple[Digest, ...]  # of its latest transfers that count as paid
    allotment: Allotment | None  # under the new charter, if it stays
    witness_only: bool
    signature: Signature = b""


class Overlooked(Record, frozen=True):
    """A token of an earlier network, for which its owner got no new one. See also `kept_in`."""

    network: Digest
    token: Token
