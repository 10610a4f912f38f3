"""What a node needs of a broker: a relay that may lose anything."""

from collections.abc import Callable
from typing import Protocol


class Link(Protocol):
    on_message: Callable[[str, bytes], None]
    on_connect: Callable[[], None]
    connected: bool
    retains: bool  # False once the broker is known to refuse retained messages

    async def open(self, will: tuple[str, bytes] | None = None) -> None:
        """Connect and subscribe, and do so again whenever the connection drops."""

    async def close(self) -> None: ...

    def subscribe(self, topic: str) -> None:
        """What is published afterwards reaches the broker after the subscription."""

    def unsubscribe(self, topic: str) -> None: ...

    async def subscribed(self) -> None:
        """Return once the broker has answered every subscription so far, or the link is down."""

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send if possible. Senders retry, so a link may drop what it cannot send now."""

    def flush(self) -> None:
        """Write what was published now, rather than at the end of this turn of the loop."""
