"""A result on its way to the client, encrypted until it is paid for."""

from typing import Protocol

from scripnet.protocol import frames, limits
from scripnet.protocol.errors import Invalid
from scripnet.protocol.offers import Offer
from scripnet.protocol.server_fraud_proofs import Proof


class Parcel(Protocol):
    """Where the encrypted frames of one result are stored as they arrive."""

    async def expect(self, offer: Offer) -> list[bytes]:
        """Prepare for an offer's frames, and give the hashes of those that are already stored.

        Raises Invalid if this parcel cannot take that kind of result.
        """

    def take(self, sealed: bytes | memoryview) -> None:
        """Store the next frame, or several that follow each other."""

    async def keep(self, offer: Offer) -> bytes:
        """Give what the wallet must store. Called once all frames are in and match the offer."""

    async def open(self, offer: Offer, secret: bytes, kept: bytes) -> bytes | Proof: ...


class MemoryParcel:
    async def expect(self, offer: Offer) -> list[bytes]:
        if offer.checked or offer.size > limits.RESULT:
            raise Invalid("the result is too large, or is a piece of a file")
        self._frames: list[bytes] = []
        return []

    def take(self, sealed: bytes | memoryview) -> None:
        self._frames.append(bytes(sealed))

    async def keep(self, offer: Offer) -> bytes:
        return b"".join(self._frames)

    async def open(self, offer: Offer, secret: bytes, kept: bytes) -> bytes:
        return frames.decrypt_all(secret, kept)
