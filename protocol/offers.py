"""The server's signed promise: pay this token, and this secret opens this result."""

from scripnet.protocol.charter import Card
from scripnet.protocol.encoding import Count, Digest, Key, Signature, Signed, sha256
from scripnet.protocol.keys import Identity


class Offer(Signed, frozen=True):
    DOMAIN = "offer"
    server: Card
    client: Key
    serial: Count
    hop: Count  # that the payment will have
    request: Digest
    salt: Key
    size: Count
    content: Digest  # the Merkle root of the encrypted frames
    lock: Digest
    signature: Signature = b""


def secret_for(server: Identity, network: bytes, client: bytes, salt: bytes) -> bytes:
    """Derived, not stored: a server can release any secret at any time and keeps no list."""
    return server.derive(b"offer" + network + client + salt)


def lock_of(secret: bytes) -> bytes:
    return sha256(b"scripnet lock" + secret)
