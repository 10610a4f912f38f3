"""Only those who can read a home get through to its node."""

import asyncio
from contextlib import ExitStack, closing

import pytest

from scripnet.node.control import port as ports


@pytest.fixture
async def port(tmp_path):
    async def greet(line):
        line[1].write(b"welcome")

    (tmp_path / "control").write_bytes(b"left by release 1")
    async with ports.listening(tmp_path, greet):
        yield int.from_bytes((tmp_path / ports.ADDRESS_FILE).read_bytes()[:2])


async def test_a_caller_without_the_secret_is_not_served(tmp_path, port):
    assert (tmp_path / ports.ADDRESS_FILE).stat().st_mode & 0o777 == 0o600
    reader, writer = await asyncio.open_connection(ports.HOST, port)
    with closing(writer):
        writer.write(bytes(ports.SIZE))
        writer.write((await reader.readexactly(2 * ports.SIZE))[ports.SIZE :])
        assert await reader.read() == b""


async def test_a_listener_without_the_secret_gets_no_job(tmp_path, port):
    (tmp_path / ports.ADDRESS_FILE).write_bytes(port.to_bytes(2) + bytes(ports.SIZE))
    assert await ports.call(tmp_path) is None


async def test_idle_callers_are_bounded_and_keep_nobody_out(tmp_path, port, monkeypatch):
    monkeypatch.setattr(ports, "PROVING", 3600)
    with ExitStack() as stack:
        idle = [await asyncio.open_connection(ports.HOST, port) for _ in range(ports.STRANGERS)]
        reader, writer = await ports.call(tmp_path)
        for _, each in [*idle, (reader, writer)]:
            stack.callback(each.close)
        assert (await reader.read(), await idle[0][0].read()) == (b"welcome", b"")
