"""The buyer's end of a direct connection."""

import asyncio
from typing import NamedTuple, cast

from scripnet.node.carrying.delivery import Delivery
from scripnet.protocol.direct import BANNER, write_greeting

SILENCE = 1.5  # seconds without a sealed byte, connecting included, before the broker takes over


class Failure(NamedTuple):
    why: str
    waited: float  # seconds since the last sealed byte, or since dialing


async def dial(host: str, port: int, label: bytes, delivery: Delivery) -> Failure | None:
    """Add frames until the delivery is whole. Only an error of our own, as a full disk, raises."""
    loop, receiver = asyncio.get_running_loop(), _Receiver(label, delivery)
    try:
        async with asyncio.timeout(SILENCE):
            transport, _ = await loop.create_connection(lambda: receiver, host, port)
    except (OSError, ValueError) as error:  # the second is for a host that is no valid name
        receiver.end(f"could not be made ({error!r})")
    else:
        try:
            while not receiver.ended.done():
                if (left := receiver.heard + SILENCE - loop.time()) <= 0:
                    receiver.end("went silent")
                else:
                    await asyncio.wait([receiver.ended], timeout=left)
        finally:
            receiver.end("was left")
            transport.abort()
    why = receiver.ended.result()
    return None if delivery.is_whole else Failure(why, loop.time() - receiver.heard)


class _Receiver(asyncio.BufferedProtocol):
    """Reads each frame straight into a buffer of its size, so a listener cannot send too much."""

    _transport: asyncio.Transport

    def __init__(self, label: bytes, delivery: Delivery) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self.heard = self._loop.time()
        self._label, self._delivery = label, delivery
        self._greeted = False
        self._buffer, self._filled = bytearray(len(BANNER)), 0

    def end(self, why: str) -> None:
        if not self.ended.done():
            self.ended.set_result(why)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.end("was closed")

    def get_buffer(self, sizehint: int) -> memoryview:
        if self.ended.done():  # the last frame now belongs to the delivery
            return memoryview(bytearray(1))
        return memoryview(self._buffer)[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        if self.ended.done():
            return
        self._filled += nbytes
        if self._greeted:
            self.heard = self._loop.time()
            self._delivery.arrived(nbytes)
        if self._filled == len(self._buffer):
            self._filled = 0
            try:
                self._use_buffer()
            except Exception as error:  # the one who dials gets it, not the loop
                self.ended.set_exception(error)

    def _use_buffer(self) -> None:
        delivery = self._delivery
        if self._greeted:
            delivery.take(cast(bytes, self._buffer))  # it hashes and is written alike, with no copy
        elif self._buffer == BANNER:
            self._greeted = True
            self._transport.write(write_greeting(self._label, delivery.next))
        else:
            self.end("led to something that is no listener")
        if delivery.is_whole:
            self.end("brought everything")
        else:
            self._buffer = bytearray(delivery.lengths[delivery.next])
