"""Proofs that a server cheated. Anyone can check one, and none can frame an honest server."""

from scripnet.protocol import escrow, frames
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import Count, Key, Record, digest, sha256
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import verifies
from scripnet.protocol.offers import Offer, check_offer, lock_of
from scripnet.protocol.tokens import Votes


class Evidence(Record, frozen=True, tag=str.lower):
    pass


class Complaints(Evidence, frozen=True):
    """f + 1 witnesses, so at least one honest one, say that their shares are bad."""

    signed: Votes


class WrongShares(Evidence, frozen=True):
    """Shares that the server signed for rebuild a secret that is not the one it signed for."""

    shares: tuple[tuple[Count, Key], ...]


class WrongContent(Evidence, frozen=True):
    """A frame that the server signed for decrypts to data that does not match the frame's hash."""

    secret: Key
    index: Count
    frame: bytes
    path: tuple[bytes, ...]


class Proof(Record, frozen=True):
    offer: Offer
    evidence: Complaints | WrongShares | WrongContent


def check_proof(network: Network, proof: Proof) -> None:
    check_offer(network, proof.offer)
    if not _convicts(network, proof.offer, proof.evidence):
        raise Invalid("the evidence shows no fraud")


def _convicts(
    network: Network, offer: Offer, evidence: Complaints | WrongShares | WrongContent
) -> bool:
    match evidence:
        case Complaints(signed):
            committee = network.committee(offer.serial)
            message = escrow.complaint(network, digest(offer))
            return len(signed) == len({v.seat for v in signed}) == network.faulty + 1 and all(
                v.seat < len(committee) and verifies(committee[v.seat], message, v.signature)
                for v in signed
            )
        case WrongShares(pairs):
            shares = dict(pairs)
            return (
                len(shares) == escrow.needed(network)
                and all(escrow.is_dealt(offer, seat, share) for seat, share in shares.items())
                and lock_of(escrow.combine(shares)) != offer.lock
            )
        case WrongContent(secret, index, frame, path):
            count = frames.frame_count(offer.size)
            promise, sealed = frame[: frames.PROMISE], frame[frames.PROMISE :]
            return (
                offer.checked
                and lock_of(secret) == offer.lock
                and frames.root_from(frames.leaf(frame), index, count, path) == offer.content
                and sha256(frames.crypt(secret, index, sealed)) != promise
            )
