"""Guesses a broker's limit on the size of packets, which MQTT 3.1.1 shows only by hanging up."""

import asyncio
from collections.abc import Callable
from math import inf

from scripnet.node.asyncio_helpers import log
from scripnet.node.transport.broker_address import Broker

ANY = 1 << 28  # MQTT's own limit
SMALL = 4096  # bytes that every broker is taken to allow
STRIKES = 3  # hang-ups in a row after a large packet, from which a limit is inferred
FORGET = 60.0  # seconds until larger packets are tried again: the limit may have been raised


class PacketLimit:
    def __init__(self, behind: Callable[[str, Callable[[], None]], None]) -> None:
        self._behind = behind
        self._passed = SMALL  # the largest packet that the broker is known to have read
        self._tried = 0  # the largest packet that was sent on this connection
        self._strikes: list[int] = []
        self._guess, self._until = ANY, -inf

    @property
    def largest(self) -> int:
        if self._guess < ANY and asyncio.get_running_loop().time() >= self._until:
            self._guess = ANY
        return self._guess

    def allows(self, size: int) -> bool:
        return size <= SMALL or size <= self.largest

    def sent(self, topic: str, size: int) -> None:
        if size > max(self._passed, self._tried):
            self._tried = size
            self._behind(topic, lambda: self._on_passed(size))

    def outage(self) -> None:
        """Start afresh: an outage explains the last hang-up, and may have changed the limit."""
        self._passed, self._tried, self._strikes, self._guess = SMALL, 0, [], ANY

    def connected(self, broker: Broker) -> None:
        size, self._tried = self._tried, 0
        if size <= self._passed:
            self._passed = SMALL  # a restart too quick to notice may have brought a limit
            return
        self._strikes = [*self._strikes[1 - STRIKES :], size]
        if len(self._strikes) == STRIKES:
            # Limits are mostly powers of two.
            self._guess = max(self._passed, 1 << (size - 1).bit_length() - 1)
            self._until = asyncio.get_running_loop().time() + FORGET
            log.error(
                "%s hangs up on packets of %d bytes, so those above %d are dropped for now. Raise "
                "its packet limit (Mosquitto: max_packet_size) to at least 131072",
                broker,
                size,
                self._guess,
            )

    def _on_passed(self, size: int) -> None:
        self._passed = max(self._passed, size)
        self._strikes = [strike for strike in self._strikes if strike > size]
