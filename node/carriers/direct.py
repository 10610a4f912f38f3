"""Both ends of a direct connection, which carries only the sealed frames of open offers."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import accumulate
from math import inf
from typing import NamedTuple, cast

from scripnet.node.carriers.delivery import Delivery, Endpoint, Pickups, Sealed
from scripnet.node.messaging.pacing import Uplink
from scripnet.node.messaging.streams import COPIES
from scripnet.node.tasks import Tasks, in_thread, log, start_thread
from scripnet.node.transport.address import Broker
from scripnet.protocol.cache import Cache
from scripnet.protocol.envelopes import CONTACTS
from scripnet.protocol.errors import BadInput, Invalid
from scripnet.protocol.frames import BANNER, GREETING, read_greeting, write_greeting

SILENCE = 1.5  # seconds without a sealed byte, connecting included, before the broker takes over
READ_BATCH = 8  # frames that one read may bring

FRESH = 1.0  # seconds for which this machine's address is taken not to have changed
LOOKING = 0.5  # the most seconds that an offer waits for that address to be looked up

STRANGERS = 64  # the most connections that have yet to greet; one more closes the oldest
GREETING_WAIT = 2.0  # seconds
READERS = 256  # the most connections that carry frames
READERS_PER_MEMBER = 16
FRAME_WAIT = 20.0  # seconds in which a reader must take what is left of one frame
TURNS = 50  # under an upload limit, members take this many turns a second between them
LEAST_PART = 256  # bytes
BATCH = 8  # frames sent in one turn of the event loop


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
        receiver.end(f"could not be made ({_cause(error)})")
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


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, socket.gaierror | ValueError):
        return "no such host"
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else type(error).__name__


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
        self._buffer = memoryview(bytearray(sum(self._delivery.lengths[:READ_BATCH])))
        self._begin_batch()

    def _take_frames(self, arrived: int) -> None:
        delivery, self.heard = self._delivery, self._loop.time()
        delivery.arrived(arrived)
        ends = accumulate(delivery.lengths[delivery.next : delivery.next + READ_BATCH])
        if whole := [end for end in ends if self._taken + end <= self._filled]:
            delivery.take(self._buffer[self._taken : self._taken + whole[-1]], len(whole))
            self._taken += whole[-1]
        if delivery.is_whole:
            self.end("brought everything")
        elif self._taken == len(self._buffer):
            self._begin_batch()

    def _begin_batch(self) -> None:
        first = self._delivery.next
        self._buffer = self._buffer[: sum(self._delivery.lengths[first : first + READ_BATCH])]
        self._filled = self._taken = 0


class _UploadTurn:
    """A member's one place in the queue for the upload limit, however often it connects."""

    def __init__(self) -> None:
        self._asking = asyncio.Lock()
        self._due = 0.0  # when its latest turn is due, even if that connection has ended

    async def turn(self, uplink: Uplink, size: int) -> None:
        now = asyncio.get_running_loop().time
        async with self._asking:
            if self._due > now():
                await asyncio.sleep(self._due - now())
            if wait := uplink.reserve(size):
                self._due = now() + wait
                await asyncio.sleep(wait)


class DirectListener:
    def __init__(self, pickups: Pickups) -> None:
        self.bound: tuple[str, int] | None = None
        self._pickups = pickups
        self._open: tuple[Endpoint, asyncio.Server] | None = None
        self._opening = asyncio.Lock()
        self._users = 0
        self._tasks = Tasks()
        self._strangers: dict[asyncio.StreamWriter, None] = {}  # the oldest first
        self._readers: dict[Sealed, asyncio.StreamWriter] = {}
        self._upload_turns: Cache[bytes, _UploadTurn] = Cache(CONTACTS)
        self._broker: Broker | None = None
        self._looking: asyncio.Task[None] | None = None
        self._looked = -inf
        pickups.refresh = self._refresh

    @asynccontextmanager
    async def listening(self, endpoint: Endpoint | None, broker: Broker) -> AsyncIterator[None]:
        """Listen while the block runs. Several blocks may share one endpoint."""
        if endpoint is None:
            yield
            return
        async with self._opening:
            if self._open is None:
                await self._start(endpoint, broker)
            elif self.bound and self._open[0] != endpoint:
                host, port = self.bound
                raise BadInput(f"this home's node listens already, on port {port} of {host}")
            self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            if not self._users:
                await self.close()

    async def close(self) -> None:
        if self._open:
            self._open[1].close()
            self._open = self.bound = self._pickups.endpoint = None
            await self._tasks.close()

    async def _start(self, endpoint: Endpoint, broker: Broker) -> None:
        listening = await in_thread(endpoint.bind)
        try:
            bound = listening.getsockname()[:2]
            to_dial = await in_thread(lambda: endpoint.to_dial(bound, broker))
            server = await asyncio.start_server(self._accept, sock=listening, limit=GREETING)
        except BaseException:
            listening.close()
            raise
        self._open, self.bound, self._pickups.endpoint = (endpoint, server), bound, to_dial
        self._broker = broker

    async def _refresh(self) -> None:
        """Look this machine's address up before a buyer is told it."""
        if not (self._open and self.bound and self._broker):
            return
        endpoint, now = self._open[0], asyncio.get_running_loop().time()
        is_idle = self._looking is None or self._looking.done()
        if is_idle and now >= self._looked + FRESH and endpoint.follows_route(self.bound):
            self._looked = now
            self._looking = self._tasks.spawn(self._look(endpoint, self.bound, self._broker))
        if self._looking and not self._looking.done():
            await asyncio.wait([self._looking], timeout=max(0, self._looked + LOOKING - now))

    async def _look(self, endpoint: Endpoint, bound: tuple[str, int], broker: Broker) -> None:
        last = self._pickups.endpoint or ("", 0)
        found = await start_thread(lambda: endpoint.to_dial(bound, broker, last[0]))
        if found != last:
            log.info("buyers are now told to dial %s", found[0] or "the broker's host")
            self._pickups.endpoint = found

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def ended(_: object) -> None:
            self._strangers.pop(writer, None)
            writer.transport.abort()

        if self._open is None:
            writer.transport.abort()
            return
        if len(self._strangers) >= STRANGERS:
            del self._strangers[oldest := next(iter(self._strangers))]
            oldest.transport.abort()
        self._strangers[writer] = None
        self._tasks.spawn(self._serve(reader, writer)).add_done_callback(ended)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()

        def hang_up() -> None:
            assert task
            writer.transport.abort()
            task.cancel()  # or it would keep a frame in memory while it waits for its turn

        with suppress(OSError, EOFError, Invalid):
            if writer.is_closing():
                return
            writer.transport.set_write_buffer_limits(0)  # so at most one frame waits in memory
            writer.write(BANNER)
            async with asyncio.timeout(GREETING_WAIT):
                label, first = read_greeting(await reader.readexactly(GREETING))
            sealed = self._pickups.get(label)
            if sealed is None or not sealed.by_listener or not self._has_room(sealed):
                return
            self._strangers.pop(writer, None)
            # An offer has only one connection, so a new one replaces the old.
            sealed.hang_up()
            sealed.hang_up, self._readers[sealed] = hang_up, writer
            upload = self._upload_turns[sealed.client] = (
                self._upload_turns.get(sealed.client) or _UploadTurn()
            )
            try:
                await _send(sealed, first, writer, upload)
            finally:
                if self._readers.get(sealed) is writer:
                    sealed.hang_up = lambda: None
                    del self._readers[sealed]

    def _has_room(self, sealed: Sealed) -> bool:
        theirs = sum(each.client == sealed.client for each in self._readers)
        return sealed in self._readers or (
            len(self._readers) < READERS and theirs < READERS_PER_MEMBER
        )


async def _send(
    sealed: Sealed, first: int, writer: asyncio.StreamWriter, upload: _UploadTurn
) -> None:
    for index in range(first, sealed.count):
        if writer.is_closing() or sealed.sent >= COPIES * sealed.count:
            return
        sealed.sent += 1
        if not (left := memoryview(sealed.read(index))):  # the file has changed, or is unreadable
            return
        while left:
            size = int(min(len(left), max(LEAST_PART, sealed.uplink.limit / TURNS)))
            await upload.turn(sealed.uplink, size)
            if writer.is_closing():
                return
            writer.write(left[:size])
            left = left[size:]
        if writer.transport.get_write_buffer_size():
            async with asyncio.timeout(FRAME_WAIT):
                await writer.drain()
        elif index % BATCH == BATCH - 1:
            await asyncio.sleep(0)  # votes must not wait on a fast reader
