"""Collects and checks the encrypted frames of a result, whichever carrier brings them."""

from collections.abc import Callable

from scripnet.protocol import frames
from scripnet.protocol.errors import Invalid
from scripnet.protocol.offers import Offer


class Delivery:
    def __init__(
        self,
        offer: Offer,
        leaves: list[bytes],
        store: Callable[[bytes | memoryview], None],
        arrived: Callable[[int], None],
    ) -> None:
        """`leaves` are the hashes of the frames that an earlier attempt stored."""
        self.offer = offer
        self.lengths = frames.lengths(offer.size, offer.checked)
        self.arrived = arrived  # carriers call it as bytes arrive, even within a frame
        self._leaves, self._store = leaves, store

    @property
    def next(self) -> int:
        """The index of the first frame that is lacking."""
        return len(self._leaves)

    @property
    def is_whole(self) -> bool:
        return self.next == len(self.lengths)

    @property
    def matches_offer(self) -> bool:
        return self.is_whole and frames.root(self._leaves) == self.offer.content

    def take(self, sealed: bytes | memoryview, count: int = 1) -> None:
        """Store the next `count` frames. A carrier may overwrite a memoryview once this returns."""
        lengths = self.lengths[self.next : self.next + count]
        if len(sealed) != sum(lengths):
            raise Invalid("a frame has the wrong size")
        left = memoryview(sealed)
        for length in lengths:
            self._leaves.append(frames.leaf(left[:length]))
            left = left[length:]
        self._store(sealed)
