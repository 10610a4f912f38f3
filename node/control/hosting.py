"""Lets several commands use one home: the first runs the node, and does the others' jobs too.

If it ends first, one of the others takes the home over and starts its job again, which is safe
because sharing and fetching both go on from where they were.
"""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, closing, suppress
from pathlib import Path
from typing import Any

import msgspec

from scripnet.node.control import gate, jobs
from scripnet.node.control.jobs import Job, News
from scripnet.node.errors import HomeInUse
from scripnet.node.node import Node
from scripnet.protocol.errors import BadInput, ScripnetError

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
            line = await gate.call(home)
            if line is None and loop.time() > deadline:
                raise
        if line is not None:
            if await _delegate(*line, job, tell):
                return None
            deadline = loop.time() + HANDOVER
        await asyncio.sleep(0.1)


def hosting(node: Node, home: Path) -> AbstractAsyncContextManager[None]:
    """Take jobs from this user's other commands."""
    return gate.listening(home, lambda line: _serve(node, *line))


async def _serve(node: Node, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    async def work(job: Job) -> None:
        try:
            await jobs.do(node, job, lambda news: _send(writer, news), guest=True)
        except (ScripnetError, OSError) as error:
            _send(
                writer,
                _End(str(error).encode(errors="replace").decode(), isinstance(error, BadInput)),
            )
        else:
            _send(writer, _End())

    job = await _receive(reader, Job)
    async with asyncio.TaskGroup() as group:
        working = group.create_task(work(job))
        with suppress(ConnectionError):
            await reader.read()  # ends when the other command does
        working.cancel()


async def _delegate(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    job: Job,
    tell: Callable[[News], None],
) -> bool:
    """False if the host went away before the job was done."""
    with closing(writer):
        _send(writer, job)
        while True:
            try:
                news = await _receive(reader, News | _End)
            except (EOFError, ConnectionError):
                return False
            if isinstance(news, _End):
                break
            tell(news)  # a broken pipe here is our own, and no sign of the host's end
    if news.error is not None:
        raise (BadInput if news.bad_input else ScripnetError)(news.error)
    return True


def _send(writer: asyncio.StreamWriter, record: Job | News | _End) -> None:
    if not writer.is_closing():
        data = msgspec.msgpack.encode(record)
        writer.write(len(data).to_bytes(4) + data)


async def _receive(reader: asyncio.StreamReader, kind: Any) -> Any:
    size = int.from_bytes(await reader.readexactly(4))
    return msgspec.msgpack.decode(await reader.readexactly(size), type=kind)
