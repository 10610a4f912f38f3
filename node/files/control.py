"""Lets several commands use one home: the first runs the node, and does the others' jobs too.

If it ends first, one of the others takes the home over and starts its job again, which is safe
because sharing and fetching both go on from where they were.
"""

import asyncio
import os
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec

from scripnet.node.errors import HomeInUse
from scripnet.node.files import jobs
from scripnet.node.files.jobs import Job, News
from scripnet.node.node import Node
from scripnet.node.tasks import Tasks
from scripnet.protocol.errors import BadInput, ScripnetError

ADDRESS_FILE = "control"  # names the socket, as a home's own path may be too long for one
HANDOVER = 10.0  # seconds for the home's holder to start listening, or to let go


class _End(msgspec.Struct, tag=True):
    error: str | None = None
    bad_input: bool = False


async def perform(home: Path, broker: str | None, job: Job, tell: Callable[[News], None]) -> None:
    loop = asyncio.get_running_loop()
    deadline = loop.time() + HANDOVER
    while True:
        try:
            async with Node(home, broker) as node, hosting(node, home):
                return await jobs.do(node, job, tell)
        except HomeInUse:
            try:
                reader, writer = await asyncio.open_unix_connection(_address(home))
            except OSError:
                reader = None
            if reader is None and loop.time() > deadline:
                raise
        if reader is not None:
            if await _delegate(reader, writer, job, tell):
                return None
            deadline = loop.time() + HANDOVER
        await asyncio.sleep(0.1)


@asynccontextmanager
async def hosting(node: Node, home: Path) -> AsyncIterator[None]:
    """Take jobs from this user's other commands."""
    if sys.platform == "win32":
        yield
        return
    tasks, address = Tasks(), home / ADDRESS_FILE
    with suppress(OSError):  # what a killed host left
        if (stale := _address(home)).is_socket():
            stale.unlink()
            stale.parent.rmdir()
    async with AsyncExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="scripnet-")), "socket")

        def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            tasks.spawn(_serve(node, reader, writer))

        stack.push_async_callback(tasks.close)
        stack.callback((await asyncio.start_unix_server(accept, path)).close)
        address.write_bytes(os.fsencode(path))
        stack.callback(address.unlink, missing_ok=True)
        yield


async def _serve(node: Node, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    async def work(job: Job) -> None:
        try:
            await jobs.do(node, job, lambda news: _send(writer, news))
        except (ScripnetError, OSError) as error:
            _send(
                writer,
                _End(str(error).encode(errors="replace").decode(), isinstance(error, BadInput)),
            )
        else:
            _send(writer, _End())

    try:
        with suppress(EOFError, ConnectionError):
            job = await _receive(reader, Job)
            async with asyncio.TaskGroup() as group:
                working = group.create_task(work(job))
                with suppress(ConnectionError):
                    await reader.read()  # ends when the other command does
                working.cancel()
    finally:
        writer.close()


async def _delegate(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    job: Job,
    tell: Callable[[News], None],
) -> bool:
    """False if the host went away before the job was done."""
    try:
        _send(writer, job)
        while not isinstance(news := await _receive(reader, News | _End), _End):
            tell(news)
    except (EOFError, ConnectionError):
        return False
    finally:
        writer.close()
    if news.error is not None:
        raise (BadInput if news.bad_input else ScripnetError)(news.error)
    return True


def _address(home: Path) -> Path:
    return Path(os.fsdecode((home / ADDRESS_FILE).read_bytes()))


def _send(writer: asyncio.StreamWriter, record: Job | News | _End) -> None:
    if not writer.is_closing():
        data = msgspec.msgpack.encode(record)
        writer.write(len(data).to_bytes(4) + data)


async def _receive(reader: asyncio.StreamReader, kind: Any) -> Any:
    size = int.from_bytes(await reader.readexactly(4))
    return msgspec.msgpack.decode(await reader.readexactly(size), type=kind)
