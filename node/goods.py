"""A result on either side of a trade: `Goods` at the server, a `Parcel` at the client."""

import asyncio
from typing import Protocol

from scripnet.protocol import frames, limits
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof
from scripnet.protocol.offers import Offer


class Goods:
    """A result held in memory. Pieces of files stand in for it."""

    checked = False

    def __init__(self, data: bytes) -> None:
        self.size = len(data)
        self._data = data

    def frame(self, secret: bytes, index: int) -> bytes:
        return frames.crypt(secret, index, frames.frame_of(self._data, index))

    async def root(self, secret: bytes) -> bytes:
        leaves = []
        for index in range(frames.frame_count(self.size)):
            if index:
                await asyncio.sleep(0)  # votes must not wait on a large result
            leaves.append(frames.leaf(self.frame(secret, index)))
        return frames.root(leaves)

    def close(self) -> None:
        """The sale is over, and nothing reads from it any more."""


class Parcel(Protocol):
    async def expect(self, offer: Offer) -> list[bytes]:
        """The leaves of the offer's frames that are here already. Raises Invalid for a bad kind."""

    def take(self, frame: bytes) -> None: ...

    async def keep(self, offer: Offer) -> bytes:
        """All frames are in and are those signed for. Give what the wallet must store."""

    async def open(self, offer: Offer, secret: bytes, kept: bytes) -> bytes | Proof: ...


class MemoryParcel:
    async def expect(self, offer: Offer) -> list[bytes]:
        if offer.checked or offer.size > limits.RESULT:
            raise Invalid("the result is too large, or is a piece of a file")
        self._frames: list[bytes] = []
        return []

    def take(self, frame: bytes) -> None:
        self._frames.append(frame)

    async def keep(self, offer: Offer) -> bytes:
        return b"".join(self._frames)

    async def open(self, offer: Offer, secret: bytes, kept: bytes) -> bytes:
        return frames.decrypt_all(secret, kept)
