"""A node whose output is paused, full or gone, and commands that start before their broker."""

import asyncio
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest

from kit.brokers import mosquitto
from kit.networks import homes, running
from scripnet.cli import writer as writing

pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")

CHATTY = """
async def main(node):
    @node.service("echo")
    async def echo(argument):
        print("an app's own line")
        return argument
"""


@pytest.fixture
def start():
    with ExitStack() as stack:

        def start(*arguments, **pipes):
            command = [sys.executable, "-m", "scripnet.cli", *map(str, arguments)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **pipes}
            process = stack.enter_context(subprocess.Popen(command, **pipes))
            stack.callback(process.kill)
            return process

        yield start


@pytest.mark.slow
async def test_run_serves_through_a_pause_a_hang_up_and_a_closed_pipe(tmp_path, broker, start):
    ada, bob = homes(tmp_path / "net", [4, 0], 9)
    (app := tmp_path / "app.py").write_text(CHATTY)
    screen, terminal = pty.openpty()
    node = start("run", bob, "-v", "--app", app, "--broker", broker, stderr=terminal)
    assert node.stdout.readline().startswith(b"bob is running")
    mishaps = (
        lambda: termios.tcflow(terminal, termios.TCOOFF),
        node.stdout.close,
        lambda: (os.close(screen), os.close(terminal)),
        lambda: node.send_signal(signal.SIGHUP),
    )
    async with running([ada], broker) as (buyer,):
        for mishap in mishaps:
            mishap()
            assert await buyer.request("echo", b"hi") == b"hi"
    node.terminate()
    assert await asyncio.to_thread(node.wait, 60) == 0


@pytest.mark.slow
def test_commands_with_wait_start_before_their_broker(tmp_path, start):
    ada, bob = homes(tmp_path / "net", [1, 1], 2)
    (song := tmp_path / "song").write_text("la")
    commands = {b"running": ("run", ada), b"Sharing": ("share", bob, song)}
    commands[b"Efficiency"] = "watch", tmp_path / "net"
    with mosquitto() as server:
        server.kill()
        started = [start(*each, "--wait", "--broker", server.url) for each in commands.values()]
        assert all(b"waiting for the broker" in each.stderr.readline() for each in started)
        server.start()
        for word, process in zip(commands, started, strict=True):
            assert word in process.stdout.readline()


def test_lines_beyond_the_backlog_are_dropped_and_counted(monkeypatch):
    monkeypatch.setattr(writing, "BACKLOG", 4)
    resumed, written = threading.Event(), []

    class Paused:
        buffer = property(lambda self: self)

        def write(self, data):
            resumed.wait()
            written.append(bytes(data))
            return len(data)

    stream = writing.Stream(Paused(), writer := writing.Writer(), True, print)
    for line in (b"a\n", b"b\n", b"c\n", b"d\n"):
        stream.write(line)
    resumed.set()
    writer.drain(None)
    stream.write(b"e\n")
    writer.drain(None)
    assert b"".join(written) == b"a\nb\nWarning: lines of output lost here: 2.\ne\n"
