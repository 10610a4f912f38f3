"""The server's signed promise: pay this token, and this secret opens this result."""

from typing import Annotated

import msgspec

from scripnet.protocol.charter import Card, Network, Pass
from scripnet.protocol.encoding import Count, Digest, Key, Record, Signature, Signed, sha256
from scripnet.protocol.keys import Identity, check_signed
from scripnet.protocol.limits import COMMITTEE

PRIME = 2**256 - 189  # secrets and their shares are numbers below this


class Share(Record, frozen=True):
    box: Annotated[bytes, msgspec.Meta(max_length=48)]
    digest: Digest


class Offer(Signed, frozen=True):
    DOMAIN = "offer"
    member: Pass  # the server's
    client: Key
    serial: Count
    hop: Count  # the hop that the payment will have
    request: Digest
    salt: Key
    size: Count
    checked: bool  # whether each frame starts with the hash of its plaintext
    content: Digest  # the Merkle root of the encrypted frames
    lock: Digest  # the hash of the secret
    shares: Annotated[tuple[Share, ...], msgspec.Meta(max_length=COMMITTEE)]  # in seat order
    signature: Signature = b""

    @property
    def server(self) -> Card:
        return self.member.card


def check_offer(network: Network, offer: Offer) -> None:
    """Check the signatures that a proof of fraud relies on. A client does so before it pays."""
    # Without the pass, anyone could make up keys and prove each a cheat, until every member's list
    # of cheats was full.
    network.check_pass(offer.member)
    check_signed(network.id, offer, offer.server.key)


def secret_for(server: Identity, network: bytes, client: bytes, salt: bytes) -> bytes:
    """An offer's secret is derived, so a server can release it at any time without storing it."""
    return (int.from_bytes(server.derive(b"offer" + network + client + salt)) % PRIME).to_bytes(32)


def lock_of(secret: bytes) -> bytes:
    return sha256(b"scripnet lock" + secret)
