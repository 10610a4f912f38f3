"""A connection to a broker on aiomqtt's public API: slower, but it works everywhere.

aiomqtt runs in a thread with a selector loop of its own. So the host's loop need not watch
sockets, and whatever aiomqtt leaves behind ends with that loop.
"""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from math import inf
from typing import Any, Self

import aiomqtt

from scripnet.node.tasks import Tasks, first_of
from scripnet.node.transport import connection, tls
from scripnet.node.transport.address import Broker
from scripnet.node.transport.connection import BACKLOG, Answer, Deliver, Denied, HungUp

OVERHEAD = 500  # bytes that a queued message costs beside its topic and payload
GOODBYE = 2.0  # seconds for the last messages to leave

ClientCall = Callable[[aiomqtt.Client], Coroutine[Any, Any, None]]


class _Loop(asyncio.SelectorEventLoop):
    """A loop that gets hold of aiomqtt's socket, and learns when it closes.

    aiomqtt hides the socket, but has to ask the loop to watch it, and to stop watching it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sock: socket.socket | None = None
        self.hung_up = asyncio.Event()
        # aiomqtt raises errors about its own closed socket, which the loop would otherwise log.
        self.set_exception_handler(lambda *_: None)

    def add_reader(self, fd: Any, callback: Callable[..., Any], *args: Any) -> None:  # type: ignore[override]
        self.sock = sock = socket.socket(fileno=socket.dup(fd))
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def read() -> None:
            callback(*args)
            connection.acknowledge(sock)

        super().add_reader(fd, read)

    def remove_reader(self, fd: Any) -> bool:
        self.hung_up.set()
        return super().remove_reader(fd)

    async def hang_up(self) -> None:
        await self.shutdown_default_executor()  # the thread that is connecting cannot be cancelled
        if self.sock:
            with self.sock, suppress(OSError):
                # Paho then reads the end of the stream, and closes its own socket.
                self.sock.shutdown(socket.SHUT_RDWR)
            with suppress(TimeoutError):
                async with asyncio.timeout(GOODBYE):
                    await self.hung_up.wait()


class PortableConnection:
    def __init__(self, broker: Broker, deliver: Deliver, **options: Any) -> None:
        self._broker, self._deliver, self._options = broker, deliver, options
        self._host = asyncio.get_running_loop()
        self._denial: str | None = None
        self._failure: Exception = HungUp()
        # Counts of bytes. Each is written by one thread only, so they need no lock.
        self._posted = self._written = self._came = self._handled = 0
        # These belong to the caller's loop.
        self._accepted, self._ended = asyncio.Event(), asyncio.Event()
        # These belong to the connection's thread.
        self._jobs: asyncio.Queue[ClientCall | None] = asyncio.Queue()
        self._stop = asyncio.Event()
        self._tasks = Tasks()

    async def __aenter__(self) -> Self:
        self._loop = _Loop()
        self._thread = threading.Thread(target=self._run, name="scripnet-mqtt", daemon=True)
        self._thread.start()
        try:
            await first_of(self._accepted.wait(), self._ended.wait())
            if not self._accepted.is_set():
                raise self._failure
        except BaseException:
            await self.end(0)
            raise
        return self

    async def __aexit__(self, *failure: Any) -> None:
        self._post(None)
        await self.end(GOODBYE)

    def send(self, topic: str, payload: bytes, retain: bool) -> None:
        size = len(topic) + len(payload) + OVERHEAD

        async def job(client: aiomqtt.Client) -> None:
            await client.publish(topic, payload, retain=retain, timeout=inf)
            self._written += size

        if self._posted - self._written + size <= BACKLOG:
            self._posted += size
            self._post(job)

    def flush(self) -> None:
        """The thread writes as soon as it can."""

    def follow(self, topics: list[str], answer: Answer) -> None:
        self._ask(lambda client: client.subscribe([(t, 0) for t in topics], timeout=inf), answer)

    def unfollow(self, topics: list[str], answer: Answer) -> None:
        self._ask(lambda client: client.unsubscribe(topics, timeout=inf), answer)

    async def lost(self) -> None:
        await self._ended.wait()

    def _ask(self, question: Callable[[aiomqtt.Client], Any], answer: Answer) -> None:
        async def ask(client: aiomqtt.Client) -> None:
            with suppress(aiomqtt.MqttError):
                self._tell(answer, list(await question(client) or ()))

        async def job(client: aiomqtt.Client) -> None:
            self._tasks.spawn(ask(client))
            await asyncio.sleep(0)  # its packet is queued; the next need not wait for the answer

        self._post(job)

    def _post(self, job: ClientCall | None) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._jobs.put_nowait, job)

    def _tell(self, call: Callable[..., None], *args: Any) -> None:
        with suppress(RuntimeError):
            self._host.call_soon_threadsafe(call, *args)

    async def end(self, patience: float) -> None:
        """Stop the thread, after at most `patience` seconds.

        A cancellation is put off until then, so that the thread never outlives the connection.
        """
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._loop.call_later, patience, self._stop.set)
        cancelled = None
        while not self._ended.is_set():
            try:
                await self._ended.wait()
            except asyncio.CancelledError as error:
                cancelled = error
        self._thread.join()
        if cancelled:
            raise cancelled

    def _hand_on(self, topic: str, payload: bytes, kept: bool, size: int) -> None:
        self._handled += size
        self._deliver(topic, payload, kept)

    # The rest runs in the thread.

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._live())
        finally:
            self._tell(self._ended.set)

    async def _live(self) -> None:
        try:
            await first_of(self._talk(), self._dropped(), self._stop.wait())
        except Exception as error:
            self._failure = error
            self._note(error.__context__)
        finally:
            await self._tasks.close()
            await self._loop.hang_up()
        if denial := connection.login_denial(self._failure, self._broker) or self._denial:
            self._failure = Denied(denial)

    async def _dropped(self) -> None:
        """Return when the broker hangs up, which while connecting aiomqtt would not notice."""
        await self._loop.hung_up.wait()
        await asyncio.sleep(0.01)  # if it did answer, aiomqtt has the better error

    async def _talk(self) -> None:
        receive = self._receive

        class Relay(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, item: aiomqtt.Message) -> None:
                receive(item)

        # paho turns an error on the socket into "connection lost", but logs it first.
        logger = logging.Logger("scripnet.mqtt", logging.ERROR)
        logger.addFilter(lambda record: any(map(self._note, record.args or ())))
        options = connection.address(self._broker) | self._options
        client = aiomqtt.Client(logger=logger, queue_type=Relay, **options)
        await client.__aenter__()
        if (task := asyncio.current_task()) and task.cancelling():
            return  # before Python 3.12, aiomqtt's wait can swallow a cancellation
        self._tell(self._accepted.set)
        while job := await self._jobs.get():
            await job(client)
        # This is skipped after a failure, so that the broker sends the will.
        await client.__aexit__(None, None, None)

    def _receive(self, message: aiomqtt.Message) -> None:
        topic, payload = message.topic.value, message.payload
        size = len(topic) + len(payload) + OVERHEAD
        if self._came - self._handled + size <= BACKLOG:
            self._came += size
            self._tell(self._hand_on, topic, payload, message.retain, size)

    def _note(self, error: object) -> None:
        if isinstance(error, OSError):
            self._denial = self._denial or tls.denial(error, self._broker)
