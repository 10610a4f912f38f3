"""The link over aiomqtt, which by itself neither reconnects nor resubscribes."""

import asyncio
import itertools
import random
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress

import aiomqtt

from scripnet.node import tls
from scripnet.node.broker import Broker, Urls, brokers
from scripnet.node.connection import Connection, Denied
from scripnet.node.errors import BrokerError
from scripnet.node.tasks import Tasks, log

KEEPALIVE = 20
RETRY = (0.1, 5.0)
REMIND = 300  # seconds before the same denial is logged again
_LOOPBACK = ("127.0.0.1", "::1", "localhost")

_random: random.Random = random.SystemRandom()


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
        self._connection: Connection | None = None
        self._closing = False
        self._wake = asyncio.Event()
        self._tasks = Tasks()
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
        if self._connection:
            self._connection.send(topic, payload, retain)

    def flush(self) -> None:
        if self._connection:
            self._connection.flush()

    async def _run(self, will: tuple[str, bytes] | None, ready: asyncio.Future[None]) -> None:
        order = _random.sample(list(self._brokers), len(self._brokers))
        failures: dict[Broker, aiomqtt.MqttError] = {}
        delay = RETRY[0]
        for broker in itertools.cycle(order):
            try:
                async with self._client(broker, will) as client:
                    self._subscribed = 0
                    if refused := await self._catch_up(client):
                        raise Denied(_not_allowed(refused))
                    self.broker, self.connected, delay = broker, True, RETRY[0]
                    self._connection = client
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
                self.connected, self._connection = False, None
            if self._closing:
                return
            await asyncio.sleep(delay * _random.uniform(0.5, 1.5) / len(order))
            delay = min(delay * 2 ** (1 / len(order)), RETRY[1])

    def _log_denial(self, broker: Broker, error: aiomqtt.MqttError) -> None:
        now = asyncio.get_running_loop().time()
        cause, due = self._denials.get(broker, ("", now))
        if isinstance(error, Denied) and (cause != str(error) or now >= due):
            self._denials[broker] = str(error), now + REMIND
            log.error("cannot use %s: %s", broker, error)

    def _client(self, broker: Broker, will: tuple[str, bytes] | None) -> Connection:
        return Connection(
            broker,
            lambda topic, payload: self.on_message(topic, payload),
            tls_context=self._brokers[broker],
            identifier=self._client_id,
            will=aiomqtt.Will(*will, retain=True) if will else None,
            keepalive=KEEPALIVE,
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
        """Wait until closed; raise when the connection is lost."""

        async def watch() -> None:
            with suppress(aiomqtt.MqttError):
                await anext(client.messages)  # the queue stays empty, so this ends only by raising

        jobs = [self._tasks.spawn(watch()), self._tasks.spawn(self._keep_subscribing(client))]
        try:
            await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for job in jobs:
                job.cancel()
        if not self._closing:
            raise aiomqtt.MqttError("the connection dropped")

    async def _keep_subscribing(self, client: aiomqtt.Client) -> None:
        with suppress(aiomqtt.MqttError):
            while not self._closing:
                self._wake.clear()
                if refused := await self._catch_up(client):
                    self._forbidden.update(refused)  # the node worked without them, and still can
                    log.error("%s: %s", self.broker, _not_allowed(refused))
                await self._wake.wait()


def _not_allowed(topics: list[str]) -> str:
    return f"it refused a subscription to {topics[0]}. Its access rules must allow that topic"


def _unusable(failures: dict[Broker, aiomqtt.MqttError]) -> BrokerError:
    text = "; ".join(f"cannot use {broker}: {error}" for broker, error in failures.items())
    if any(isinstance(error, Denied) for error in failures.values()):
        return BrokerError(text + ".")
    if all(isinstance(error.__context__, ConnectionRefusedError) for error in failures.values()):
        return BrokerError(f"{text}. Is it running? `scripnet broker` starts one.")
    return BrokerError(f"{text}. Is it running, and is that the right scheme for the port?")
