"""The link to a broker: what a node needs of one, and an MQTT link that waits and reconnects."""

import asyncio
import itertools
import random
import secrets
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Protocol, TypeVar

import aiomqtt

from scripnet.node.errors import BrokerError
from scripnet.node.tasks import QuietLog, Tasks, first_of, log
from scripnet.node.transport import fast_connection, tls
from scripnet.node.transport.address import Broker, Urls, brokers
from scripnet.node.transport.connection import Connection, Denied, HungUp
from scripnet.node.transport.health import Echo, PacketLimit
from scripnet.node.transport.portable_connection import PortableConnection
from scripnet.node.transport.subscriptions import Subscriptions, not_allowed

KEEPALIVE = 20
RETRY = (0.1, 5.0)
STEADY = 5.0  # seconds that a connection must last for the pause between retries to be reset
ANSWER = 10.0  # seconds for the broker to answer the first subscriptions
HEADER = 6  # bytes of a PUBLISH beside its topic and payload
EARLY = 1000  # the most messages held back while `open` waits for our own presence to return
REMIND = 300  # seconds before the same denial is logged again

Will = tuple[str, bytes] | None

_random: random.Random = random.SystemRandom()

T = TypeVar("T")

PAUSE = (0.25, 2.0)  # the first and the longest pause between tries, in seconds


class MqttLink:
    """A link to one broker, or to several that form one cluster.

    It starts with a random one, and moves to the next when a connection fails.
    """

    def __init__(self, broker: Urls = None, folder: Path = Path()) -> None:
        self.on_message: Callable[[str, bytes], None] = lambda topic, payload: None
        self.on_connect: Callable[[], None] = lambda: None
        self.make_room: Callable[[], bool] = lambda: False
        self.connected = False
        self.retains = True
        self.broker: Broker | None = None  # the one last connected to
        self._brokers = {each: tls.context(each) for each in brokers(broker, folder)}
        self._denials: dict[Broker, tuple[str, float]] = {}
        # Not the member's id: two connections with one client id evict each other for ever.
        self._client_id = "scripnet" + secrets.token_hex(7)
        self._subscriptions = Subscriptions(lambda: self.make_room())
        self._echo = Echo(self._subscriptions)
        self._sizes = PacketLimit(self._subscriptions.behind)
        self._connection: Connection | None = None
        self._retained: str | None = None  # a topic on which this connection set the retain flag
        self._early: list[tuple[str, bytes]] | None = None
        self._failures = QuietLog()
        self._closing = asyncio.Event()
        self._tasks = Tasks()
        self._runner: asyncio.Task[None] | None = None

    @property
    def deaf(self) -> str | None:
        """The likely cause, while the broker does not pass our own messages back."""
        return self._echo.deaf

    @property
    def largest(self) -> int:
        """A guess at the broker's limit on packets, in bytes. Larger packets are not sent."""
        return self._sizes.largest

    async def open(self, will: Will = None) -> None:
        """Connect, and reconnect whenever the connection drops.

        If `on_connect` publishes on the will's topic and we subscribe to that, the message must
        come back. Otherwise the broker is dropping our messages, and this raises.
        """
        loop = asyncio.get_running_loop()
        self._echo.topic = will[0] if will else None
        for broker in self._brokers:
            if broker.password and not (broker.secure or broker.is_local):
                log.warning("the password goes to %s unencrypted: use mqtts:// or wss://", broker)
        ready: asyncio.Future[None] = loop.create_future()
        self._runner = self._tasks.spawn(self._run(will, ready))

        def stopped(_: object) -> None:
            if not ready.done():
                ready.set_exception(BrokerError("the link stopped before it had connected"))

        self._runner.add_done_callback(stopped)
        try:
            await ready
            await self._echo.settled()
        finally:
            loop.call_soon(self._release)
        if self.deaf:
            raise BrokerError(f"cannot use {self.broker}: {self.deaf}.")
        self._echo.loud = True

    async def close(self) -> None:
        self._closing.set()
        try:
            if self._runner and self.connected:
                await asyncio.wait([self._runner], timeout=2)  # lets the last messages be sent
        finally:
            await self._tasks.close()

    def subscribe(self, topic: str) -> None:
        self._subscriptions.add(topic)

    def unsubscribe(self, topic: str) -> None:
        self._subscriptions.remove(topic)

    async def subscribed(self) -> None:
        await self._subscriptions.answered()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        size = len(topic) + len(payload) + HEADER
        if self._connection and self._sizes.allows(size):
            self._subscriptions.send()
            if retain := retain and self.retains:
                self._retained = topic
            self._connection.send(topic, payload, retain)
            self._sizes.sent(topic, size)
            self._echo.sent(topic, payload)

    def flush(self) -> None:
        if self._connection:
            self._connection.flush()

    def _receive(self, topic: str, payload: bytes, kept: bool) -> None:
        self._echo.heard(topic, payload, kept)
        if self._early is not None and len(self._early) < EARLY:
            self._early.append((topic, payload))
        else:
            self._release()
            self._hand_on(topic, payload)

    def _release(self) -> None:
        """Deliver the messages that were held back until the caller of `open` had started."""
        early, self._early = self._early or [], None
        for message in early:
            self._hand_on(*message)

    def _hand_on(self, topic: str, payload: bytes) -> None:
        try:
            self.on_message(topic, payload)
        except Exception:  # paho would drop the connection, and say nothing of why
            self._failures.warn("failed to handle a message", exc_info=True)

    async def _run(self, will: Will, ready: asyncio.Future[None]) -> None:
        order = _random.sample(list(self._brokers), len(self._brokers))
        failures: dict[Broker, aiomqtt.MqttError] = {}
        delay, clock = RETRY[0], asyncio.get_running_loop().time
        for broker in itertools.cycle(order):
            steady = float("inf")
            try:
                async with AsyncExitStack() as stack:
                    client = await self._connect(stack, broker, will)
                    stack.callback(self._down)
                    await self._subscribe(client)
                    self.broker, self.connected, self._connection = broker, True, client
                    steady = clock() + STEADY
                    self._denials.pop(broker, None)
                    self._sizes.connected(broker)
                    self.on_connect()
                    if not ready.done():
                        self._early = [] if will else None
                        ready.set_result(None)
                    while failures:
                        self._log_denial(*failures.popitem())
                    await first_of(client.lost(), self._closing.wait(), self._echo.watch(client))
                    if not self._closing.is_set():
                        raise aiomqtt.MqttError("the connection dropped")
            except aiomqtt.MqttError as error:
                if not ready.done():
                    failures[broker] = error.with_traceback(None)
                    if len(failures) < len(order):
                        continue
                    ready.set_exception(_unusable(failures))
                    return
                if self.connected:
                    log.warning("lost %s (%s); reconnecting", broker, error)
                else:
                    self._sizes.outage()
                self._log_denial(broker, error)
            finally:
                self.connected, self._connection = False, None
            if self._closing.is_set():
                return
            if clock() >= steady:
                delay = RETRY[0]
            await asyncio.sleep(delay * _random.uniform(0.5, 1.5) / len(order))
            delay = min(delay * 2 ** (1 / len(order)), RETRY[1])

    def _log_denial(self, broker: Broker, error: aiomqtt.MqttError) -> None:
        now = asyncio.get_running_loop().time()
        cause, due = self._denials.get(broker, ("", now))
        if isinstance(error, Denied) and (cause != str(error) or now >= due):
            self._denials[broker] = str(error), now + REMIND
            log.error("cannot use %s: %s", broker, error)

    async def _connect(self, stack: AsyncExitStack, broker: Broker, will: Will) -> Connection:
        """Connect, and find out if the broker refuses retained messages.

        MQTT 3.1.1 has no error for that: such a broker just hangs up.
        """
        suspect, self._retained = self._retained, None
        if will is None and suspect:
            await self._try_retaining(broker, (suspect + "/probe", b""))  # empty, so never kept
        try:
            return await stack.enter_async_context(self._client(broker, will, self.retains))
        except HungUp:
            if not (will and self.retains):
                raise
        await self._try_retaining(broker, will)
        return await stack.enter_async_context(self._client(broker, will, self.retains))

    async def _try_retaining(self, broker: Broker, will: Will) -> None:
        """Clear `retains` if the broker hangs up only on connections whose will is retained.

        We connect with a plain will and with a retained one in turn, several times. A broker that
        is starting or stopping hangs up too, but not on exactly every second try.
        """
        for _ in range(2):
            async with self._client(broker, will, False):
                pass
            with suppress(HungUp):
                async with self._client(broker, will, True):
                    return
        async with self._client(broker, will, False):
            self.retains = False
        log.warning(
            "%s refuses retained messages (Mosquitto: retain_available false); going on without",
            broker,
        )

    def _client(self, broker: Broker, will: Will, retain: bool) -> Connection:
        kind = fast_connection.FastConnection if fast_connection.usable() else PortableConnection
        return kind(
            broker,
            self._receive,
            tls_context=self._brokers[broker],
            identifier=self._client_id,
            will=aiomqtt.Will(*will, retain=retain) if will else None,
            keepalive=KEEPALIVE,
        )

    async def _subscribe(self, client: Connection) -> None:
        async def lost() -> list[str]:
            await client.lost()
            raise HungUp

        try:
            async with asyncio.timeout(ANSWER):
                refused = await first_of(self._subscriptions.start(client), lost())
        except TimeoutError:
            raise aiomqtt.MqttError("it did not answer") from None
        if refused:
            raise Denied(not_allowed(refused))

    def _down(self) -> None:
        self._subscriptions.stop()
        self._echo.stop()


def _unusable(failures: dict[Broker, aiomqtt.MqttError]) -> BrokerError:
    text = "; ".join(f"cannot use {broker}: {error}" for broker, error in failures.items())
    if any(isinstance(error, Denied) for error in failures.values()):
        return BrokerError(text + ".")
    if all(isinstance(error.__context__, ConnectionRefusedError) for error in failures.values()):
        away = BrokerError(f"{text}. Is it running? `scripnet broker` starts one.")
    else:
        away = BrokerError(f"{text}. Is it running, and is that the right scheme for the port?")
    away._away = True
    return away


class Link(Protocol):
    on_message: Callable[[str, bytes], None]
    on_connect: Callable[[], None]
    # Called when the broker may have had too many subscriptions. True if some were given up.
    make_room: Callable[[], bool]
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


async def wait_for_broker(
    work: Callable[[], Awaitable[T]], wanted: Callable[[], bool] = lambda: True
) -> T:
    """Begin `work` again while the broker is away and waiting is `wanted`.

    A broker that refuses a login or a certificate is not away, and waiting would not mend that.
    """
    pause, failures = PAUSE[0], QuietLog(REMIND)
    while True:
        try:
            return await work()
        except BrokerError as error:
            if not (error._away and wanted()):
                raise
            failures.warn("waiting for the broker: %s", str(error))
        await asyncio.sleep(pause * _random.uniform(0.5, 1.5))
        pause = min(2 * pause, PAUSE[1])
