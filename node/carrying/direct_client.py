"""The buyer's end of a direct connection."""

import asyncio
import socket
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple, cast

from scripnet.node.asyncio_helpers import start_thread
from scripnet.node.carrying.incoming_frames import Delivery
from scripnet.protocol.direct_greeting import BANNER, write_greeting

SILENCE = 1.5  # seconds without a sealed byte, connecting included, before the broker takes over
BATCH = 8  # frames that one read may bring


class Failure(NamedTuple):
    why: str
    waited: float  # seconds since the last sealed byte, or since dialing


async def dial(host: str, port: int, label: bytes, delivery: Delivery) -> Failure | None:
    """Add frames until the delivery is whole. Only a local error, such as a full disk, raises."""
    loop, receiver = asyncio.get_running_loop(), _Receiver(label, delivery)
    try:
        async with asyncio.timeout(SILENCE):
            transport = await _connect(host, port, receiver)
    # ValueError means that the host is not a valid name.
    except (OSError, ValueError) as error:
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
            receiver.ended.exception()  # marks any error as seen, in case this task is cancelled
            transport.abort()
    why = receiver.ended.result()
    return None if delivery.is_whole else Failure(why, loop.time() - receiver.heard)


async def _connect(host: str, port: int, receiver: asyncio.BaseProtocol) -> asyncio.Transport:
    """Look the name up on our own thread, since the host program may fill the loop's pool."""
    loop, kind = asyncio.get_running_loop(), socket.SOCK_STREAM
    try:
        found = socket.getaddrinfo(host, port, type=kind, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await start_thread(lambda: socket.getaddrinfo(host, port, type=kind))
    *others, last = (str(each[4][0]) for each in found)
    for address in others:
        with suppress(OSError):
            return (await loop.create_connection(lambda: receiver, address, port))[0]
    return (await loop.create_connection(lambda: receiver, last, port))[0]


class _Receiver(asyncio.BufferedProtocol):
    """Reads into one buffer that is sized to the frames due, so it never reads beyond them."""

    _transport: asyncio.Transport

    def __init__(self, label: bytes, delivery: Delivery) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self.heard = self._loop.time()
        self._label, self._delivery = label, delivery
        self._greeted = False
        self._buffer = memoryview(bytearray(len(BANNER)))
        self._filled = self._taken = 0  # bytes of the buffer

    def end(self, why: str) -> None:
        if not self.ended.done():
            self.ended.set_result(why)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.end("was closed")

    def get_buffer(self, sizehint: int) -> memoryview:
        return memoryview(bytearray(1)) if self.ended.done() else self._buffer[self._filled :]

    def buffer_updated(self, nbytes: int) -> None:
        if self.ended.done():
            return
        self._filled += nbytes
        try:
            if self._greeted:
                self._take_frames(nbytes)
            elif self._filled == len(BANNER):
                self._greet()
        except Exception as error:  # raise it in the task that dials, not in the loop
            self.ended.set_exception(error)

    def _greet(self) -> None:
        if self._buffer != BANNER:
            self.end("led to something that is no listener")
            return
        self._greeted = True
        self._transport.write(write_greeting(self._label, self._delivery.next))
        self._buffer = memoryview(bytearray(sum(self._delivery.lengths[:BATCH])))
        self._begin_batch()

    def _take_frames(self, arrived: int) -> None:
        delivery, self.heard = self._delivery, self._loop.time()
        delivery.arrived(arrived)
        ends = accumulate(delivery.lengths[delivery.next : delivery.next + BATCH])
        if whole := [end for end in ends if self._taken + end <= self._filled]:
            delivery.take(self._buffer[self._taken : self._taken + whole[-1]], len(whole))
            self._taken += whole[-1]
        if delivery.is_whole:
            self.end("brought everything")
        elif self._taken == len(self._buffer):
            self._begin_batch()

    def _begin_batch(self) -> None:
        first = self._delivery.next
        self._buffer = self._buffer[: sum(self._delivery.lengths[first : first + BATCH])]
        self._filled = self._taken = 0
