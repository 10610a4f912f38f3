"""The fast connection to a broker: aiomqtt, with its leaks mended and its hot paths shortened.

This file alone uses the private parts of aiomqtt and paho, so it is used only with the versions in
`TESTED`. `portable_connection.py` does the same job with any other.
"""

import asyncio
import logging
import socket
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Self, TypeVar

import aiomqtt
import paho.mqtt.client

from scripnet.node.tasks import start_thread
from scripnet.node.transport import connection, tls
from scripnet.node.transport.address import Broker
from scripnet.node.transport.connection import BACKLOG, Answer, Deliver, Denied, HungUp

T = TypeVar("T")

READ = 256 * 1024  # bytes taken from the socket in one turn of the loop
# Bytes to ask the socket for if the last read brought little. A buffer of the full size costs three
# system calls to allocate and free.
SMALL_READ = 16 * 1024
WRITE = 127 * 1024  # bytes at most in one write, and so in one WebSocket frame
PAST_DUE = 0.05  # seconds; a timer may fire a little early, and paho would have nothing to do
TESTED = {("2.5.1", "2.2.0")}  # pairs of versions of aiomqtt and paho

# aiomqtt warns of things that the link reports better.
_wire_log = logging.getLogger("scripnet.mqtt")
_wire_log.setLevel(logging.CRITICAL)
_wire_log.addHandler(logging.NullHandler())


def usable() -> bool:
    versions = aiomqtt.__version__, paho.mqtt.__version__
    return versions in TESTED and connection.watches_sockets(asyncio.get_running_loop())


class FastConnection(aiomqtt.Client):
    """One connection, which leaves no socket or task behind however it ends.

    aiomqtt keeps both if it is cancelled or times out while connecting, and sits out its timeout
    if the broker hangs up before it has answered.
    """

    def __init__(self, broker: Broker, deliver: Deliver, **options: Any) -> None:
        super().__init__(logger=_wire_log, **connection.address(broker), **options)
        self._broker = broker
        self._denial: str | None = None
        paho: Any = self._client
        dial = paho._create_socket_connection
        # TCP_NODELAY is set here and not through aiomqtt's `socket_options`, because those never
        # reach the socket under a WebSocket.
        paho._create_socket_connection = lambda: _without_delay(dial())
        if broker.secure:  # paho turns every error on the socket into "connection lost"
            paho._sock_recv = self._noting(paho._sock_recv)
            paho._sock_send = self._noting(paho._sock_send)
        self._deliver = deliver
        self._answers: dict[int, Answer] = {}
        self._receive, self._unread = paho._sock_recv, memoryview(b"")
        self._wanted = SMALL_READ
        self._backlog = 0
        self._unsent: list[bytes] = []
        self._sending = self._watching = self._may_read = False
        paho._sock_recv = self._take
        paho.disable_logger()
        self._dialling = threading.Lock()
        self._abandoned = False

    async def __aenter__(self) -> Self:
        """Connect in a thread of our own. aiomqtt uses the loop's pool, which an app may fill."""
        try:
            try:
                await start_thread(self._client_connect)
            except OSError as error:
                raise aiomqtt.MqttError(str(error)) from None
            await self._wait_for(self._connected, None)
            return self
        except BaseException as error:
            await self._hang_up()
            self._denial = connection.login_denial(error, self._broker) or self._denial
            if self._denial and isinstance(error, aiomqtt.MqttError):
                raise Denied(self._denial) from None
            raise

    async def __aexit__(self, *failure: Any) -> None:
        try:
            self.flush()
            await super().__aexit__(*failure)
        finally:
            await self._hang_up()

    def send(self, topic: str, payload: bytes, retain: bool) -> None:
        """Publish at QoS 0. What is sent in one turn of the loop leaves in one write."""
        header = connection.publish_header(topic, len(payload), retain)
        if self._backlog + len(header) + len(payload) > BACKLOG:
            return
        if not self._unsent:
            self._loop.call_soon(self.flush)
        self._unsent += header, payload
        self._backlog += len(header) + len(payload)

    def flush(self) -> None:
        """Write what has gathered. While the socket is full it waits, and `_on_room` writes it."""
        paho: Any = self._client
        if not self._unsent or self._watching:
            return
        if self._write_at_once():
            return
        self._sending = True
        try:
            self._hand_over()
            paho.loop_write()
        finally:
            self._sending = False
        if paho.want_write():
            self._watch_for_room(paho.socket())
        else:
            self._backlog = 0

    def follow(self, topics: list[str], answer: Answer) -> None:
        self._hand_over()
        self._expect(self._client.subscribe([(topic, 0) for topic in topics])[1], answer)

    def unfollow(self, topics: list[str], answer: Answer) -> None:
        self._hand_over()
        self._expect(self._client.unsubscribe(topics)[1], answer)

    async def lost(self) -> None:
        await asyncio.wait([self._disconnected])

    def _expect(self, mid: int | None, answer: Answer) -> None:
        if mid is not None:
            self._answers[mid] = answer

    def _on_subscribe(self, client: Any, userdata: Any, mid: int, *rest: Any) -> None:
        if answer := self._answers.pop(mid, None):
            answer(rest[0])

    _on_unsubscribe = _on_subscribe  # type: ignore[assignment]

    def _write_at_once(self) -> bool:
        """Try to write straight to a plain socket. True if all was written.

        Such a socket mostly takes a small write whole, and paho's queue costs more than the write.
        """
        sock = self._client.socket()
        if (
            type(sock) is not socket.socket
            or self._backlog > SMALL_READ
            or self._client.want_write()
        ):
            return False
        data = b"".join(self._unsent)
        try:
            rest = data[sock.send(data) :]
        except OSError:  # paho will get the same error, and handles it
            return False
        self._unsent, self._backlog = [rest] if rest else [], len(rest)
        return not rest

    def _hand_over(self) -> None:
        data = memoryview(b"".join(self._unsent))
        self._unsent.clear()
        paho: Any = self._client
        for start in range(0, len(data), WRITE):  # with no packet type, paho just writes them
            paho._packet_queue(0, data[start : start + WRITE], 0, 0)

    def _take(self, size: int) -> memoryview:
        """Replaces paho's read of the socket, so one system call serves many packets.

        paho by itself reads four times for each packet.
        """
        if not self._unread:
            if not self._may_read:
                raise BlockingIOError
            self._unread = memoryview(self._receive(self._wanted))
            self._wanted = READ if len(self._unread) >= SMALL_READ else SMALL_READ
            # On a slow line the answer to a ping queues behind other packets, and paho would hang
            # up. So any bytes count as that answer.
            if self._unread:
                self._client._ping_t = 0
                sock: Any = self._client.socket()
                connection.acknowledge(sock._socket if self._broker.websocket else sock)
            self._may_read = not self._unread or _has_more(self._client.socket())
        taken, self._unread = self._unread[:size], self._unread[size:]
        return taken

    def _on_readable(self) -> None:
        """Handles every packet of one read in one turn, so that they share one commit."""
        paho: Any = self._client
        self._may_read = True
        try:
            with suppress(OSError):  # paho will get the same error, and handles it
                self._take(0)
            while paho._sock:
                if not paho._in_packet["command"] and (
                    whole := connection.read_publish(self._unread)
                ):
                    topic, payload, length = whole
                    kept, self._unread = bool(self._unread[0] & 1), self._unread[length:]
                    # There is no queue here, so a flood backs up at the broker and not in memory.
                    self._deliver(topic, payload, kept)
                else:
                    paho.loop_read()
                if not self._unread and not _has_more(paho._sock):
                    break
        except Exception as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        self._deliver(message._topic.decode(errors="replace"), message.payload, message.retain)

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        def register() -> None:
            if client.socket() is sock:
                self._loop.add_reader(sock.fileno(), self._on_readable)
                self._misc_task = self._loop.create_task(self._misc_loop())

        self._loop.call_soon_threadsafe(register)

    async def _misc_loop(self) -> None:
        """Let paho send its pings, waking only when one is due.

        aiomqtt wakes every second, which adds up over a thousand idle nodes. paho neither pings nor
        gives up until one direction has been silent for the keepalive.
        """
        client: Any = self._client
        while client.loop_misc() == 0:
            due = min(client._last_msg_out, client._last_bytes_received) + self._keepalive
            await asyncio.sleep(max(due - paho.mqtt.client.time_func(), 0) + PAST_DUE)

    async def _hang_up(self) -> None:
        self._abandoned = True
        self._client.on_disconnect = None
        try:
            while self._dialling.locked():  # a thread cannot be cancelled; paho gives it 5 s
                await asyncio.sleep(0.005)
            await asyncio.sleep(0)  # lets the thread's last calls into the loop run
        finally:
            self._client._sock_close()
            for future in (self._connected, self._disconnected):
                if not future.cancel() and not future.cancelled():
                    future.exception()  # or asyncio logs it as never retrieved
        if self._misc_task:
            await asyncio.wait([self._misc_task])

    def _client_connect(self) -> None:
        with self._dialling:
            if not self._abandoned:
                self._noting(super()._client_connect)()

    def _noting(self, call: Callable[..., T]) -> Callable[..., T]:
        def noted(*args: Any) -> T:
            try:
                return call(*args)
            except OSError as error:
                self._denial = self._denial or tls.denial(error, self._broker)
                raise

        return noted

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:
        """Wait for a future without cancelling it.

        aiomqtt's version cancels it, which makes its own callbacks fail, and before Python 3.12 can
        swallow a cancellation.
        """
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                if isinstance(fut, asyncio.Future):
                    await asyncio.wait([fut])
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("it did not answer") from None

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if not self._sending:
            self._loop.call_soon_threadsafe(self._watch_for_room, sock)

    def _watch_for_room(self, sock: Any) -> None:
        # A socket that is not the client's has closed, and its number may be another's.
        if not self._watching and sock is not None and sock == self._client.socket():
            self._watching = True
            self._loop.add_writer(sock.fileno(), self._on_room, sock)

    def _on_room(self, sock: Any) -> None:
        self._client.loop_write()
        if not self._client.want_write():
            self._on_socket_unregister_write(self._client, None, sock)
            self._backlog = sum(map(len, self._unsent))
            self.flush()

    def _on_socket_unregister_write(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._watching:
            self._watching = False
            self._loop.remove_writer(sock.fileno())

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        self._on_socket_unregister_write(client, userdata, sock)
        super()._on_socket_close(client, userdata, sock)
        self._loop.call_soon_threadsafe(self._stop_waiting)

    def _stop_waiting(self) -> None:
        if not self._connected.done():
            self._connected.set_exception(HungUp())
            self._connected.exception()


def _has_more(sock: Any) -> bool:
    """Whether TLS or a WebSocket has buffered bytes, for which the loop would not wake us."""
    return hasattr(sock, "pending") and bool(sock.pending())


def _without_delay(sock: socket.socket) -> socket.socket:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock
