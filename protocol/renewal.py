"""The records that the designer signs to replace a network with its successor."""

from typing import Literal

from scripnet.protocol.charter import Charter, Network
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
from scripnet.protocol.tokens import Allotment, Token

Fate = Literal["stays", "left", "cheated", "replaced"]


def next_designer(designer: Identity) -> Identity:
    """The successor's designer key. It is new, so the id changes even if the terms do not."""
    return Identity(designer.derive(b"successor"))


def closing(network: Network) -> bytes:
    """What the designer signs to end all voting under a charter."""
    return statement("closing", network.id)


def kept_in(network: bytes) -> bytes:
    """An alias of a network's id, for an `Overlooked` whose token was not in fact overlooked.

    A member that did get a new token for an old one may still show the old one at a later renewal,
    so that someone who held it at an earlier hop cannot claim the new token. If it were shown under
    the real id, a designer on release 2 would issue a second token for it. Such a designer does not
    know the alias, and so ignores the record.
    """
    return sha256(statement("kept", network))


class Succession(Signed, frozen=True):
    """Names a network's successor. The designer signs only one, under the old charter."""

    DOMAIN = "succession"
    charter: Charter
    signature: Signature = b""

    def verify(self, old: Network) -> Network:
        check_signed(old.id, self, old.charter.designer)
        return Network(self.charter)


class Settlement(Signed, frozen=True):
    """The outcome of a renewal for one member. It is signed under the old charter."""

    DOMAIN = "settlement"
    member: Key
    fate: Fate
    heard: bool  # whether the designer got this member's own account
    kept: tuple[Count, ...]  # the serials for which it has new tokens
    paid: tuple[Digest, ...]  # the digests of its latest transfers that count as paid
    allotment: Allotment | None  # under the new charter, if it stays
    witness_only: bool
    signature: Signature = b""


class Overlooked(Record, frozen=True):
    """A token of an earlier network, for which its owner may have got no new one.

    The owner keeps it, or a witness that opened the result that it paid for. See also `kept_in`.
    """

    network: Digest
    token: Token
