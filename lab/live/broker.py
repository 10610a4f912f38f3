"""An MQTT broker that needs no installing: amqtt, in a child process, on loopback."""

import asyncio
import json
import logging
import os
import socket
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from scripnet.lab.live import process
from scripnet.protocol.errors import BadInput, ScripnetError

_HOST = "127.0.0.1"
_BACKLOG = 1024


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[str]:
    """The URL of a broker that runs until the block or this process ends. Port 0 is any free."""
    with _started(port) as (url, _):
        yield url


@contextmanager
def _started(port: int) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    if not 0 <= port <= 65535:
        raise BadInput(f"a port is 1 to 65535, or 0 for any free one, not {port}")
    with process.child(process.module("scripnet.lab.live.broker", str(port))) as child:
        assert child.stdout
        answer = json.loads(child.stdout.readline() or '{"error": "it exited"}')
        if "error" in answer:
            raise ScripnetError(f"cannot start a broker on port {port}: {answer['error']}")
        yield answer["url"], child


def serve(port: int, ready: Callable[[str], None]) -> None:
    """Run a broker until interrupted, and call `ready` with its URL once it listens."""
    with _started(port) as (url, child):
        ready(url)
        raise ScripnetError(f"the broker stopped by itself, with exit code {child.wait()}")


async def _main(port: int) -> None:
    from scripnet.lab.live.relay import Relay, Wire

    stop = asyncio.Event()
    process.follow_stdin(lambda line: None, stop.set)
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        print(json.dumps({"error": f"{cause}. Choose another with --port."}), flush=True)
        return
    # Accepted sockets inherit this; without it every small message waits for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    relay, loop = Relay(_HOST), asyncio.get_running_loop()
    await relay.start()
    async with await loop.create_server(partial(Wire, relay), sock=listener, backlog=_BACKLOG):
        print(json.dumps({"url": f"mqtt://{_HOST}:{listener.getsockname()[1]}"}), flush=True)
        await stop.wait()
        os._exit(0)  # it keeps nothing, and an orderly shutdown would wait for every client


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    process.run(_main(int(sys.argv[1])))
