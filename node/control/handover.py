"""Lets several commands use one home: one of them runs the node, and does the others' jobs too.

The command that runs the node is `scripnet run` if there is one, since its options shape the node,
and otherwise the first command to start. When the node passes to another command, each job starts
again there, which is safe because sharing and fetching both go on from where they were.
"""

import asyncio
import os
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any

import filelock
import msgspec

from scripnet.node.carriers.delivery import Endpoint
from scripnet.node.control import jobs, port
from scripnet.node.control.jobs import Job, News
from scripnet.node.errors import HomeInUse
from scripnet.node.node import Node
from scripnet.node.tasks import QuietLog, first_of
from scripnet.node.transport.address import usual_broker
from scripnet.node.transport.link import REMIND, MqttLink, wait_for_broker
from scripnet.node.transport.observer import Observer
from scripnet.protocol.errors import BadInput, ScripnetError

HANDOVER = 10.0  # seconds for the home's holder to start listening, or to let go
RETRY = 0.1
RESERVATION_FILE = "handover.lock"  # locked by a `run` that waits for the home, so it is next


class _GiveWay(msgspec.Struct, tag=True):
    """What `run` asks of the command that has the home open."""

    endpoint: Endpoint | None  # where its own node will listen


class _End(msgspec.Struct, tag=True):
    error: str | None = None
    bad_input: bool = False


async def perform(
    home: Path, broker: str | None, job: Job, tell: Callable[[News], None], wait: bool = False
) -> None:
    """Do a job on the home's node, and run that node here if no other command does.

    With `wait`, keep trying while the broker is away or the home cannot be opened.
    """
    now, notices = asyncio.get_running_loop().time, QuietLog(REMIND)

    broker = broker and usual_broker(home, broker)

    def told(news: News) -> None:
        nonlocal wait
        # Once sharing has begun it must go on, even if the command that runs the node ends.
        wait = wait or isinstance(news, jobs.SharingNews)
        tell(news)

    async def host_or_delegate() -> None:
        deadline = now() + HANDOVER
        while True:
            try:
                if not _is_reserved(home) and await _host(Node(home, broker), home, job, told):
                    return
            except HomeInUse as error:
                if line := await port.call(home):
                    if await _delegate(*line, job, told):
                        return
                    deadline = now() + HANDOVER
                elif now() > deadline:
                    if not wait:
                        raise
                    notices.warn("waiting for the home: %s", str(error))
            else:
                deadline = now() + HANDOVER
            await asyncio.sleep(RETRY)

    await wait_for_broker(host_or_delegate, lambda: wait)


@asynccontextmanager
async def running(node: Node, home: Path) -> AsyncIterator[None]:
    """Run the given node, and do other commands' jobs on it while the block runs.

    If another command has the home open, it is asked to hand the home over.
    """
    now, reservation = asyncio.get_running_loop().time, _reservation(home)
    deadline, ask = now() + HANDOVER, _GiveWay(node._endpoint)
    reached = False  # whether its broker has answered
    async with AsyncExitStack() as stack:
        try:
            while True:
                try:
                    await stack.enter_async_context(node)
                    break
                except HomeInUse:
                    if now() > deadline:
                        raise
                # Make sure that our broker answers before asking for the home. Otherwise, while the
                # broker is away, each try of `run --wait` would take the home, fail, and leave the
                # other command to start its node again.
                if not reached:
                    async with Observer(MqttLink(node._broker, node._folder)):
                        reached, deadline = True, now() + HANDOVER
                with suppress(filelock.Timeout):
                    reservation.acquire(blocking=False)
                    if line := await port.call(home):
                        if await _delegate(*line, ask, lambda news: None):
                            deadline = now() + HANDOVER
                        else:  # the other command is stopping, or its release cannot give way
                            await asyncio.sleep(10 * RETRY)
                await asyncio.sleep(RETRY)
            await stack.enter_async_context(port.listening(home, lambda it: _serve(node, *it)))
        finally:
            reservation.release(force=True)
        yield


def _reservation(home: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(home / RESERVATION_FILE, mode=0o600, thread_local=False)


def _is_reserved(home: Path) -> bool:
    try:
        if (home / RESERVATION_FILE).exists():
            with _reservation(home).acquire(blocking=False):
                pass
    except OSError as error:  # any other error comes again, with its cause, when the home is opened
        return isinstance(error, filelock.Timeout)
    return False


async def _host(node: Node, home: Path, job: Job, tell: Callable[[News], None]) -> bool:
    """Run the node and do the job. False if `run` asked for the home before it was done."""
    asked = asyncio.Event()
    node._serves_queue = False  # a `share` turns it on
    async with node, port.listening(home, lambda line: _serve(node, *line, asked.set)):
        return await first_of(jobs.do(node, job, tell), asked.wait()) is None


async def _serve(
    node: Node,
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    give_way: Callable[[], None] | None = None,
) -> None:
    async def work(job: Job | _GiveWay) -> None:
        try:
            if not isinstance(job, _GiveWay):
                await jobs.do(node, job, lambda news: _send(writer, news), guest=True)
            elif give_way is None:
                raise HomeInUse(
                    f"{node._home.path} is open in another node: a `scripnet run`, which is "
                    f"process {os.getpid()}. Stop that one first, since a home has one node."
                )
            else:
                # This raises if a `share` is listening at another address than the one that `run`
                # asks for, since the share could not keep its address on the new node.
                async with node._listen(job.endpoint if node.listening else None):
                    give_way()
        except (ScripnetError, OSError) as error:
            _send(
                writer,
                _End(str(error).encode(errors="replace").decode(), isinstance(error, BadInput)),
            )
        else:
            _send(writer, _End())

    job = await _receive(reader, Job | _GiveWay)
    async with asyncio.TaskGroup() as group:
        working = group.create_task(work(job))
        with suppress(ConnectionError):
            await reader.read()  # ends when the other command does
        working.cancel()


async def _delegate(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    job: Job | _GiveWay,
    tell: Callable[[News], None],
) -> bool:
    """Have the command that runs the node do the job. False if it went away before the end."""
    with closing(writer):
        _send(writer, job)
        while True:
            try:
                news = await _receive(reader, News | _End)
            except (EOFError, ConnectionError):
                return False
            if isinstance(news, _End):
                break
            tell(news)  # a broken pipe here is our own output's, so it must not be caught above
    if news.error is not None:
        raise (BadInput if news.bad_input else ScripnetError)(news.error)
    return True


def _send(writer: asyncio.StreamWriter, record: Job | _GiveWay | News | _End) -> None:
    if not writer.is_closing():
        data = msgspec.msgpack.encode(record)
        writer.write(len(data).to_bytes(4) + data)


async def _receive(reader: asyncio.StreamReader, kind: Any) -> Any:
    size = int.from_bytes(await reader.readexactly(4))
    return msgspec.msgpack.decode(await reader.readexactly(size), type=kind)
