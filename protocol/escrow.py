"""Shamir shares of an offer's secret, one sealed to each witness of the token that pays for it."""

from collections.abc import Mapping

from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import digest, sha256, statement
from scripnet.protocol.envelopes import Keyring
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import check_signed
from scripnet.protocol.messages import Complained, Released
from scripnet.protocol.offers import PRIME, Offer, Share
from scripnet.protocol.tokens import Token


def needed(network: Network) -> int:
    """How many shares rebuild a secret.

    The number is more than the faulty witnesses hold, so they cannot open a result by themselves.
    Yet it is small enough that the honest witnesses can always supply either that many shares, or
    enough complaints of bad shares to prove that the server cheated.
    """
    return network.quorum - network.faulty


def deal(keyring: Keyring, serial: int, salt: bytes, secret: bytes) -> tuple[Share, ...]:
    network = keyring.network
    hidden = [
        keyring.identity.derive(b"share" + secret + bytes([i])) for i in range(needed(network) - 1)
    ]
    coefficients = [int.from_bytes(term) for term in (secret, *hidden)]
    shares = []
    for seat, witness in enumerate(network.committee(serial)):
        value = sum(c * (seat + 1) ** power for power, c in enumerate(coefficients)) % PRIME
        share = value.to_bytes(32)
        box = keyring.encrypt(network.witnesses[witness], salt[:12], b"share" + salt, share)
        shares.append(Share(box, _commitment(seat, share)))
    return tuple(shares)


def unseal_share(keyring: Keyring, offer: Offer, seat: int) -> bytes | None:
    """A witness's share, or None if the server dealt it a bad one."""
    try:
        box = offer.shares[seat].box
        share = keyring.decrypt(offer.server, offer.salt[:12], b"share" + offer.salt, box)
    except (Invalid, IndexError):
        return None
    return share if is_dealt(offer, seat, share) else None


def is_dealt(offer: Offer, seat: int, share: bytes) -> bool:
    """Whether this is the share that the server signed for, and has the size of a valid share."""
    return (
        len(share) == 32
        and seat < len(offer.shares)
        and offer.shares[seat].digest == _commitment(seat, share)
    )


def combine(shares: Mapping[int, bytes]) -> bytes:
    """Lagrange interpolation at zero; seat i holds the polynomial's value at i + 1."""
    total = 0
    for seat, share in shares.items():
        term = int.from_bytes(share)
        for other in shares:
            if other != seat:
                term = term * (other + 1) * pow(other - seat, -1, PRIME) % PRIME
        total += term
    return (total % PRIME).to_bytes(32)


def complaint(network: Network, offer_digest: bytes) -> bytes:
    """What a witness signs to say that its share is bad."""
    return statement("complaint", network.id, offer_digest)


def release(
    keyring: Keyring, client: bytes, token: Token, offer: Offer | None
) -> Released | Complained:
    """A witness's answer to the client that paid for this offer, in the keyring's network.

    The caller checks that the payment counts, and sees to it that the server gets the token.
    """
    network, me = keyring.network, keyring.identity
    if offer is None or digest(offer) != token.transfer.offer:
        raise Invalid("the payment is for another offer")
    paid = token.transfer.payer, token.owner, token.serial, token.hop
    if (offer.client, offer.server.key, offer.serial, offer.hop) != paid or client != offer.client:
        raise Invalid("the token does not pay this offer")
    if me.key not in (committee := network.committee(token.serial)):
        raise Invalid("not on this token's committee")
    check_signed(network.id, offer, offer.server.key)
    if (share := unseal_share(keyring, offer, committee.index(me.key))) is not None:
        return Released(share)
    return Complained(me.signature(complaint(network, digest(offer))))


def _commitment(seat: int, share: bytes) -> bytes:
    return sha256(b"scripnet share" + bytes([seat]) + share)
