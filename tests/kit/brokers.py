"""A real Mosquitto on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest


def need(found, what):
    """Skip for want of a tool, unless the run has promised that it is there."""
    if not found:
        if what.lower() in os.environ.get("SCRIPNET_REQUIRE", "").split(","):
            pytest.fail(f"{what} is required but was not found")
        pytest.skip(f"{what} is not available")
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port, process):
    deadline = time.monotonic() + 20
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.01)
    raise RuntimeError(f"{process.args[0]} did not listen on port {port}")


class Mosquitto:
    def __init__(self, folder, settings):
        search = os.environ["PATH"] + ":/usr/sbin:/usr/local/sbin"
        self.program = need(shutil.which("mosquitto", path=search), "Mosquitto")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = Path(folder, "mosquitto.conf")
        self.config.write_text(
            f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        self.process = subprocess.Popen(
            [self.program, "-c", self.config], stderr=subprocess.DEVNULL
        )
        wait_for_port(self.port, self.process)

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def mosquitto(settings="allow_anonymous true"):
    with tempfile.TemporaryDirectory() as folder:
        broker = Mosquitto(folder, settings)
        broker.start()
        try:
            yield broker
        finally:
            broker.kill()
