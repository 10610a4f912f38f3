"""A grant in its short form, as the designer records and publishes it."""

from scripnet.protocol.charter import Card, Network, Pass
from scripnet.protocol.encoding import Count, Signature, Signed
from scripnet.protocol.keys import Identity, check_signed
from scripnet.protocol.tokens import Token, Transfer, mint


class Allotment(Signed, frozen=True):
    """A pass, and the signatures of the tokens from serial `first` on.

    It is signed as a whole, since otherwise whoever relays it could leave tokens out unnoticed.
    """

    DOMAIN = "allotment"
    member: Pass
    first: Count
    mints: tuple[Signature, ...]
    signature: Signature = b""

    def check(self, network: Network) -> None:
        check_signed(network.id, self, network.charter.designer)

    def tokens(self, network: Network) -> tuple[Token, ...]:
        designer, owner = network.charter.designer, self.member.card.key
        return tuple(
            Token(Transfer(serial, 0, designer, owner, bytes(32), signature), ())
            for serial, signature in enumerate(self.mints, self.first)
        )


def allot(network: Network, designer: Identity, card: Card, first: int, count: int) -> Allotment:
    serials = range(first, first + count)
    mints = tuple(mint(network, designer, s, card.key).transfer.signature for s in serials)
    return designer.sign(network.id, Allotment(designer.sign(network.id, Pass(card)), first, mints))
