"""The link over aiomqtt, which by itself neither reconnects nor resubscribes."""

import asyncio
import itertools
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

from scripnet.node import tls
from scripnet.node.broker import Broker, Urls, brokers
from scripnet.node.errors import BrokerError
from scripnet.node.tasks import QuietLog, Tasks, log

T = TypeVar("T")

KEEPALIVE = 20
BACKLOG = 16 * 1024 * 1024  # bytes waiting to be sent; more is dropped
RETRY = (0.1, 5.0)
REMIND = 300  # seconds before the same denial is logged again
_LOGIN_REFUSED = (134, 135)  # paho's codes for "bad user name or password" and "not authorized"
_LOOPBACK = ("127.0.0.1", "::1", "localhost")

_random: random.Random = random.SystemRandom()

# paho logs every packet, and calls each lost connection an error; the link says what matters.
_wire_log = logging.getLogger("scripnet.mqtt")
_wire_log.setLevel(logging.CRITICAL)
_wire_log.addHandler(logging.NullHandler())


class _Denied(aiomqtt.MqttError):
    """A failure that lasts until someone changes a password, a certificate or a permission."""


class _Client(aiomqtt.Client):
    """One connection, which leaves no socket or task behind however it ends.

    aiomqtt keeps both if it is cancelled or times out while connecting, and sits out its timeout
    if the broker hangs up before it has answered.
    """

    def __init__(self, broker: Broker, **options: Any) -> None:
        super().__init__(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            transport="websockets" if broker.websocket else "tcp",
            websocket_path=broker.path or None,
            **options,
        )
        self._broker = broker
        self._denial: str | None = None
        paho: Any = self._client
        dial = paho._create_socket_connection
        # Not aiomqtt's `socket_options`, which never reach the socket under a WebSocket.
        paho._create_socket_connection = lambda: _without_delay(dial())
        if broker.secure:  # paho turns every error on the socket into "connection lost"
            paho._sock_recv = self._noting(paho._sock_recv)
            paho._sock_send = self._noting(paho._sock_send)
        self._dialling = threading.Lock()
        self._abandoned = False

    async def __aenter__(self) -> Self:
        try:
            return await super().__aenter__()
        except BaseException as error:
            await self._hang_up()
            if isinstance(error, aiomqtt.MqttCodeError) and error.rc in _LOGIN_REFUSED:
                self._denial = (
                    "it refused the username or password"
                    if self._broker.username
                    else "it wants a login. Set SCRIPNET_USERNAME and SCRIPNET_PASSWORD"
                )
            if self._denial and isinstance(error, aiomqtt.MqttError):
                raise _Denied(self._denial) from None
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
    """Of several brokers, which must be one cluster, it uses a random one, then the next."""

    def __init__(self, broker: Urls = None) -> None:
        self.on_message: Callable[[str, bytes], None] = lambda topic, payload: None
        self.on_connect: Callable[[], None] = lambda: None
        self.connected = False
        self.broker: Broker | None = None  # the one last connected to
        self._brokers = {each: tls.context(each) for each in brokers(broker)}
        self._denials: dict[Broker, tuple[str, float]] = {}
        self._forbidden: set[str] = set()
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
        for broker in self._brokers:
            if broker.password and not broker.secure and broker.host not in _LOOPBACK:
                log.warning("the password goes to %s unencrypted: use mqtts:// or wss://", broker)
        ready: asyncio.Future[None] = loop.create_future()
        self._runner = self._tasks.spawn(self._run(will, ready))

        def stopped(_: object) -> None:
            if not ready.done():
                ready.set_exception(BrokerError("the link stopped before it had connected"))

        self._runner.add_done_callback(stopped)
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
        order = _random.sample(list(self._brokers), len(self._brokers))
        failures: dict[Broker, aiomqtt.MqttError] = {}
        delay = RETRY[0]
        for broker in itertools.cycle(order):
            try:
                async with self._client(broker, will) as client:
                    self._subscribed = 0
                    if refused := await self._catch_up(client):
                        raise _Denied(_not_allowed(refused))
                    self.broker, self.connected, delay = broker, True, RETRY[0]
                    self._denials.pop(broker, None)
                    self.on_connect()
                    if not ready.done():
                        ready.set_result(None)
                    while failures:
                        self._log_denial(*failures.popitem())
                    await self._pump(client)
            except aiomqtt.MqttError as error:
                if not ready.done():
                    failures[broker] = error.with_traceback(None)
                    if len(failures) < len(order):
                        continue
                    ready.set_exception(_unusable(failures))
                    return
                if self.connected:
                    log.warning("lost %s (%s); reconnecting", broker, error)
                self._log_denial(broker, error)
            finally:
                self.connected = False
                self._backlog.clear()
                self._backlog_size = 0
            if self._closing:
                return
            await asyncio.sleep(delay * _random.uniform(0.5, 1.5) / len(order))
            delay = min(delay * 2 ** (1 / len(order)), RETRY[1])

    def _log_denial(self, broker: Broker, error: aiomqtt.MqttError) -> None:
        now = asyncio.get_running_loop().time()
        cause, due = self._denials.get(broker, ("", now))
        if isinstance(error, _Denied) and (cause != str(error) or now >= due):
            self._denials[broker] = str(error), now + REMIND
            log.error("cannot use %s: %s", broker, error)

    def _client(self, broker: Broker, will: tuple[str, bytes] | None) -> aiomqtt.Client:
        link = self

        class NoQueue(asyncio.Queue[aiomqtt.Message]):
            """Handles each message as it is read, so a flood waits at the broker, not here."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                try:
                    link.on_message(item.topic.value, bytes(item.payload))
                except Exception:  # aiomqtt would drop the connection, and say nothing of why
                    link._failures.warn("failed to handle a message", exc_info=True)

        return _Client(
            broker,
            tls_context=self._brokers[broker],
            identifier=self._client_id,
            will=aiomqtt.Will(*will, retain=True) if will else None,
            keepalive=KEEPALIVE,
            queue_type=NoQueue,
            logger=_wire_log,
        )

    async def _catch_up(self, client: aiomqtt.Client) -> list[str]:
        """Subscribe to what is new, and give the topics refused for the first time."""
        topics = self._topics[self._subscribed :]
        self._subscribed = len(self._topics)
        if not topics:
            return []
        codes = await client.subscribe([(topic, 0) for topic in topics])
        answers = zip(topics, codes, strict=False)
        return [t for t, code in answers if code not in (0, 1, 2) and t not in self._forbidden]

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
                if refused := await self._catch_up(client):
                    self._forbidden.update(refused)  # the node worked without them, and still can
                    log.error("%s: %s", self.broker, _not_allowed(refused))
                if self._backlog:
                    topic, payload, retain = self._backlog.popleft()
                    self._backlog_size -= len(topic) + len(payload)
                    await client.publish(topic, payload, retain=retain)
                elif not self._closing:
                    await self._wake.wait()


def _without_delay(sock: socket.socket) -> socket.socket:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def _not_allowed(topics: list[str]) -> str:
    return f"it refused a subscription to {topics[0]}. Its access rules must allow that topic"


def _unusable(failures: dict[Broker, aiomqtt.MqttError]) -> BrokerError:
    text = "; ".join(f"cannot use {broker}: {error}" for broker, error in failures.items())
    if any(isinstance(error, _Denied) for error in failures.values()):
        return BrokerError(text + ".")
    if all(isinstance(error.__context__, ConnectionRefusedError) for error in failures.values()):
        return BrokerError(f"{text}. Is it running? `scripnet broker` starts one.")
    return BrokerError(f"{text}. Is it running, and is that the right scheme for the port?")
