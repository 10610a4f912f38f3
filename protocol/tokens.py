"""Tokens, transfers and votes, what makes each valid, and the allotments that mint them."""

from typing import Annotated

import msgspec

from scripnet.protocol.charter import Card, Network, Pass
from scripnet.protocol.encoding import Count, Digest, Key, Record, Signature, Signed, statement
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import Identity, check_signed, verifies
from scripnet.protocol.limits import COMMITTEE

# `Network.sound` caches each valid vote under its witness's key, and the payer's signature under
# this label. A payer may also be one of the token's witnesses, so if both were cached under its
# key, its signature on the transfer and its vote would be mistaken for each other.
_PAYER = b"payer"


class Transfer(Signed, frozen=True):
    """`payer` hands a token to `owner`. At hop 0 the payer is the designer."""

    DOMAIN = "transfer"
    serial: Count
    hop: Count
    payer: Key
    owner: Key
    offer: Digest
    signature: Signature = b""


class Vote(Record, frozen=True):
    seat: Count
    signature: Signature


Votes = Annotated[tuple[Vote, ...], msgspec.Meta(max_length=COMMITTEE)]


class Token(Record, frozen=True):
    """The last transfer with a quorum of votes. It carries no history."""

    transfer: Transfer
    votes: Votes

    @property
    def serial(self) -> int:
        return self.transfer.serial

    @property
    def hop(self) -> int:
        return self.transfer.hop

    @property
    def owner(self) -> bytes:
        return self.transfer.owner


def mint(network: Network, designer: Identity, serial: int, owner: bytes) -> Token:
    first = Transfer(serial, 0, designer.key, owner, bytes(32))
    return Token(designer.sign(network.id, first), ())


def sign_transfer(
    network: Network, me: Identity, token: Token, to: bytes, offer: bytes
) -> Transfer:
    transfer = me.sign(network.id, Transfer(token.serial, token.hop + 1, me.key, to, offer))
    _note(network, transfer, _PAYER, transfer.signature)
    return transfer


def ballot(network: Network, transfer: Transfer) -> bytes:
    """What a witness signs to vote."""
    return statement("vote", network.id, transfer)


def cast_vote(network: Network, me: Identity, transfer: Transfer) -> bytes:
    signature = me.signature(ballot(network, transfer))
    _note(network, transfer, me.key, signature)
    return signature


def is_vote(network: Network, witness: bytes, transfer: Transfer, signature: bytes) -> bool:
    if network.sound.get(transfer, {}).get(witness) != signature:
        if not verifies(witness, ballot(network, transfer), signature):
            return False
        _note(network, transfer, witness, signature)
    return True


def _note(network: Network, transfer: Transfer, signer: bytes, signature: bytes) -> None:
    """Cache a valid signature, so that a node with several roles in a trade verifies it once."""
    if (known := network.sound.get(transfer)) is None:
        known = network.sound[transfer] = {}
    known[signer] = signature


def check_transfer(network: Network, token: Token, transfer: Transfer) -> None:
    """Check that the transfer moves this token on by one hop, and the token's owner signed it."""
    if (transfer.serial, transfer.hop, transfer.payer) != (
        token.serial,
        token.hop + 1,
        token.owner,
    ):
        raise Invalid("the transfer does not follow from the token")
    if _PAYER not in network.sound.get(transfer, ()):
        check_signed(network.id, transfer, token.owner)
        _note(network, transfer, _PAYER, transfer.signature)


def check_token(network: Network, token: Token) -> None:
    if token.hop == 0:
        if token.votes or token.transfer.payer != network.charter.designer:
            raise Invalid("the token was not issued by this network's designer")
        check_signed(network.id, token.transfer, network.charter.designer)
        return
    # The payer's signature needs no check: every quorum includes an honest witness, which checked
    # it before it voted.
    committee = network.committee(token.serial)
    seats = {vote.seat for vote in token.votes}
    if not network.quorum == len(seats) == len(token.votes) or max(seats) >= len(committee):
        raise Invalid("the token lacks a quorum of votes")
    for vote in token.votes:
        if not is_vote(network, committee[vote.seat], token.transfer, vote.signature):
            raise Invalid("a vote on the token is forged or belongs to another network")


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
