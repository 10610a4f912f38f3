"""The link over aiomqtt, which by itself neither reconnects nor resubscribes."""

import asyncio
import logging
import random
import secrets
import socket
import sys
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Self, TypeVar

import aiomqtt

from scripnet.node.broker import Broker
from scripnet.node.errors import BrokerError
from scripnet.node.tasks import QuietLog, Tasks, log

T = TypeVar("T")

KEEPALIVE = 20
BACKLOG = 16 * 1024 * 1024  # bytes waiting to be sent; more is dropped
RETRY = (0.1, 5.0)

# paho logs every packet, and calls each lost connection an error; the link says what matters.
_wire_log = logging.getLogger("scripnet.mqtt")
_wire_log.setLevel(logging.CRITICAL)
_wire_log.addHandler(logging.NullHandler())


class _Client(aiomqtt.Client):
    """One connection, which leaves no socket or task behind however it ends.

    aiomqtt keeps both if it is cancelled or times out while connecting, and sits out its timeout
    if the broker hangs up before it has answered.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._dialling = threading.Lock()
        self._abandoned = False

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except BaseException:
            await self._hang_up()
            raise

    async def __aexit__(self, *failure: Any) -> None:
        try:
            await super().__aexit__(*failure)
        finally:
            await self._hang_up()

    async def _hang_up(self) -> None:
        self._abandoned = True
        self._client.on_disconnect = None
        try:
            while self._dialling.locked():  # a thread cannot be cancelled; paho gives it 5 s
                await asyncio.sleep(0.005)
            await asyncio.sleep(0)  # the thread's last calls into the loop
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
                super()._client_connect()

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:
        """Before Python 3.12 the `wait_for` that aiomqtt uses can swallow a cancellation."""
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("it did not answer") from None

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def register() -> None:
            if client.socket() is sock:  # else it has closed, and its number may be another's
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(register)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        self._loop.call_soon_threadsafe(self._stop_waiting)

    def _stop_waiting(self) -> None:
        waiting: list[asyncio.Future[Any]] = [self._connected, *self._pending_subscribes.values()]
        for future in waiting:
            if not future.done():
                future.set_exception(aiomqtt.MqttError("it closed the connection"))
                future.exception()


class MqttLink:
    def __init__(self, broker: str) -> None:
        self.on_message: Callable[[str, bytes], None] = lambda topic, payload: None
        self.on_connect: Callable[[], None] = lambda: None
        self.connected = False
        self._broker = Broker.parse(broker)
        # Not the member's id: two connections with one client id evict each other for ever.
        self._client_id = "scripnet" + secrets.token_hex(7)
        self._topics: list[str] = []
        self._subscribed = 0
        self._backlog: deque[tuple[str, bytes, bool]] = deque()
        self._backlog_size = 0
        self._closing = False
        self._wake = asyncio.Event()
        self._tasks = Tasks()
        self._failures = QuietLog()
        self._runner: asyncio.Task[None] | None = None

    async def open(self, will: tuple[str, bytes] | None = None) -> None:
        loop = asyncio.get_running_loop()
        if sys.platform == "win32" and isinstance(loop, asyncio.ProactorEventLoop):
            raise BrokerError(
                "MQTT needs the selector event loop on Windows: run your program with "
                "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)"
            )
        ready: asyncio.Future[None] = loop.create_future()
        self._runner = self._tasks.spawn(self._run(will, ready))
        await ready

    async def close(self) -> None:
        self._closing = True
        self._wake.set()
        try:
            if self._runner and self.connected:
                await asyncio.wait([self._runner], timeout=2)  # let the last words out
        finally:
            await self._tasks.close()

    def subscribe(self, topic: str) -> None:
        if topic not in self._topics:
            self._topics.append(topic)
            self._wake.set()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.connected and self._backlog_size < BACKLOG:
            self._backlog.append((topic, payload, retain))
            self._backlog_size += len(topic) + len(payload)
            self._wake.set()

    async def _run(self, will: tuple[str, bytes] | None, ready: asyncio.Future[None]) -> None:
        delay = RETRY[0]
        while not self._closing:
            try:
                async with self._client(will) as client:
                    self._subscribed = 0
                    await self._catch_up(client)
                    self.connected, delay = True, RETRY[0]
                    self.on_connect()
                    if not ready.done():
                        ready.set_result(None)
                    await self._pump(client)
            except aiomqtt.MqttError as error:
                if not ready.done():
                    hint = "Is it running? `scripnet broker` starts one."
                    ready.set_exception(BrokerError(f"cannot use {self._broker}: {error}. {hint}"))
                    return
                if self.connected:
                    log.warning("lost %s (%s); reconnecting", self._broker, error)
            finally:
                self.connected = False
                self._backlog.clear()
                self._backlog_size = 0
            if not self._closing:
                await asyncio.sleep(delay * random.SystemRandom().uniform(0.5, 1.5))
                delay = min(2 * delay, RETRY[1])

    def _client(self, will: tuple[str, bytes] | None) -> aiomqtt.Client:
        link = self

        class NoQueue(asyncio.Queue[aiomqtt.Message]):
            """Handles each message as it is read, so a flood waits at the broker, not here."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                try:
                    link.on_message(item.topic.value, bytes(item.payload))
                except Exception:  # aiomqtt would drop the connection, and say nothing of why
                    link._failures.warn("failed to handle a message", exc_info=True)

        return _Client(
            self._broker.host,
            self._broker.port,
            identifier=self._client_id,
            will=aiomqtt.Will(*will, retain=True) if will else None,
            keepalive=KEEPALIVE,
            queue_type=NoQueue,
            logger=_wire_log,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    async def _catch_up(self, client: aiomqtt.Client) -> None:
        topics = self._topics[self._subscribed :]
        self._subscribed = len(self._topics)
        if topics:
            await client.subscribe([(topic, 0) for topic in topics])

    async def _pump(self, client: aiomqtt.Client) -> None:
        """Send until closed; raise when the connection is lost."""

        async def watch() -> None:
            with suppress(aiomqtt.MqttError):
                await anext(client.messages)  # the queue stays empty, so this ends only by raising

        jobs = [self._tasks.spawn(watch()), self._tasks.spawn(self._send(client))]
        try:
            await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for job in jobs:
                job.cancel()
        if not self._closing:
            raise aiomqtt.MqttError("the connection dropped")

    async def _send(self, client: aiomqtt.Client) -> None:
        with suppress(aiomqtt.MqttError):
            while self._backlog or not self._closing:
                self._wake.clear()
                await self._catch_up(client)
                if self._backlog:
                    topic, payload, retain = self._backlog.popleft()
                    self._backlog_size -= len(topic) + len(payload)
                    await client.publish(topic, payload, retain=retain)
                elif not self._closing:
                    await self._wake.wait()
