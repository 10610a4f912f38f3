"""A bare connection to a broker, for the checks of `scripnet doctor`.

Unlike a link, it neither retries nor works around anything.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import aiomqtt

from scripnet.node.asyncio_helpers import Signal, first_of
from scripnet.node.transport import tls
from scripnet.node.transport.broker_address import Broker
from scripnet.node.transport.portable_mqtt_connection import PortableConnection

PATIENCE = 5.0  # seconds for a message that should come


class Probe:
    def __init__(self, broker: Broker, will: aiomqtt.Will | None) -> None:
        self.heard: set[tuple[str, bytes]] = set()
        self._news = Signal()
        self.connection = PortableConnection(
            broker,
            self._hear,
            tls_context=tls.context(broker),
            identifier="scripnet" + secrets.token_hex(7),
            will=will,
        )

    async def listen(self, topic: str) -> bool:
        codes: list[object] = []

        def answer(given: list[object]) -> None:
            codes.extend(given)
            self._news.fire()

        self.connection.follow([topic], answer)
        return await self._until(lambda: bool(codes), PATIENCE) and codes[0] in (0, 1, 2)

    def send(self, topic: str, payload: bytes, retain: bool = False) -> None:
        self.connection.send(topic, payload, retain)

    async def hears(self, topic: str, payload: bytes, patience: float | None = None) -> bool:
        return await self._until(lambda: (topic, payload) in self.heard, patience or PATIENCE)

    async def echoes(self, topic: str) -> bool:
        """Whether a new message on this topic comes back.

        A topic keeps its order, so by then all that was sent before has come or been dropped.
        """
        self.send(topic, mark := secrets.token_bytes(8))
        return await self.hears(topic, mark)

    async def vanish(self) -> None:
        """Close the socket without an MQTT disconnect, as a crash does."""
        await self.connection.end(0)

    async def _until(self, condition: Callable[[], bool], patience: float) -> bool:
        """Whether the condition comes to hold before time runs out or the broker hangs up."""

        async def met() -> None:
            while not condition():
                await self._news.wait()

        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                await first_of(met(), self.connection.lost())
        return condition()

    def _hear(self, topic: str, payload: bytes, kept: bool) -> None:
        self.heard.add((topic, payload))
        self._news.fire()


@asynccontextmanager
async def probing(broker: Broker, will: aiomqtt.Will | None = None) -> AsyncIterator[Probe]:
    probe = Probe(broker, will)
    async with probe.connection:
        yield probe
