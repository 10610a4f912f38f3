"""The seller's open offers that a buyer may fetch by label, and where it can do so."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from scripnet.node.errors import NotFound
from scripnet.node.messaging.pacing_uploads_to_line_speed import Uplink
from scripnet.protocol import limits
from scripnet.protocol.errors import BadInput


@dataclass(eq=False)
class Sealed:
    """The frames of one open offer."""

    client: bytes
    count: int
    frame: Callable[[int], bytes]
    moved: Callable[[], None]  # called when a frame is read that is further on than any before
    uplink: Uplink
    by_address: bool  # whether the buyer was told `Node.address`
    by_listener: bool
    sent: int = 0  # frames that the listener has begun to send
    hang_up: Callable[[], None] = lambda: None  # ends the connection that carries it
    _furthest: int = -1
    _whole: bytes | None = None
    _joining: asyncio.Lock = field(default_factory=asyncio.Lock)

    def read(self, index: int) -> bytes:
        if index > self._furthest:
            self._furthest = index
            self.moved()
        return self.frame(index)

    async def whole(self) -> bytes:
        """All the frames, joined. They are cached, so asking again costs the seller nothing."""
        async with self._joining:
            if self._whole is None:
                parts = []
                for index in range(self.count):
                    parts.append(self.read(index))
                    await asyncio.sleep(0)  # votes must not wait on a large result
                self._whole = b"".join(parts)
            return self._whole


class Pickups:
    def __init__(self) -> None:
        self.address: str | None = None
        self.endpoint: tuple[str, int] | None = None  # what buyers dial, while the node listens
        self._open: dict[str, Sealed] = {}

    def add(self, label: str, sealed: Sealed) -> None:
        self._open[label] = sealed

    def remove(self, label: str) -> None:
        if sealed := self._open.pop(label, None):
            sealed.moved = lambda: None
            sealed.hang_up()

    def get(self, label: str) -> Sealed | None:
        return self._open.get(label)

    async def parcel(self, label: str) -> bytes:
        sealed = self.get(label) if isinstance(label, str) else None
        if sealed is None or not sealed.by_address:
            raise NotFound(f"no open offer has the label {label!r:.80}")
        return await sealed.whole()


def is_address(text: object) -> bool:
    return isinstance(text, str) and 0 < len(text) <= limits.ADDRESS and text.isprintable()


def require_address(address: object) -> None:
    if address is not None and not is_address(address):
        raise BadInput(f"an address is None, or 1 to {limits.ADDRESS} printable characters")
