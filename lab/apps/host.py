"""The process of one peer in a lab of apps. All that it prints goes to stderr, which is its log."""

import asyncio
import faulthandler
import logging
import os
import random
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path

import msgspec

from scripnet.lab.apps import messages, program
from scripnet.lab.apps.messages import Counts, Done, Fault, Leave, News, Order, Start
from scripnet.lab.live import process
from scripnet.node import Node, threshold_strategy
from scripnet.node.membership.status import read_status
from scripnet.protocol.errors import BadInput, ScripnetError

_TICK = 0.05  # seconds between looks at the node's counts


class Host:
    def __init__(self) -> None:
        # The lab's two pipes are moved aside, so that `print` and `input` cannot reach them.
        self._in, self._out = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._orders: asyncio.Queue[Order] = asyncio.Queue()
        self._sent: Counts | None = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._listen, args=[loop], daemon=True).start()
        order = await self._orders.get()
        try:
            if isinstance(order, Start):
                await (self._host(order, Path(order.app)) if order.app else self._witness(order))
            assert isinstance(order, Start | Leave)
            self._send(Done(wallet=read_status(order.home)))
        except (ScripnetError, OSError) as error:
            self._send(Done(_text(str(error)), isinstance(error, BadInput)))
        _exit(0)

    async def _witness(self, start: Start) -> None:
        async with Node(start.home, start.broker):
            self._send(Done())
            await self._orders.get()  # Go
            await self._orders.get()  # Stop
            self._send(Done())
            await self._orders.get()  # Leave

    async def _host(self, start: Start, app: Path) -> None:
        Path(start.folder).mkdir(parents=True, exist_ok=True)
        os.chdir(start.folder)
        random.seed(start.seed)
        numpy_seed = random.getrandbits(32)
        _expect_life(messages.STARTING)
        main = program.load(app)
        if numpy := sys.modules.get("numpy"):
            numpy.random.seed(numpy_seed)
        # After the import, so that an app's own choice of logging stands.
        logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%H:%M:%S")
        async with Node(start.home, start.broker, threshold=start.threshold) as node:
            counting = asyncio.create_task(self._keep_counting(node))
            self._send(Done())
            await self._orders.get()  # Go
            running = program.Running(main, node, self._fail)
            await self._orders.get()  # Stop
            await running.stop()
            self._send(Done())
            await self._orders.get()  # Leave
            counting.cancel()
            self._count(node)
            _expect_life(messages.BLOCKED)

    async def _keep_counting(self, node: Node) -> None:
        while True:
            _expect_life(messages.BLOCKED)
            for _ in range(10):
                self._count(node)
                await asyncio.sleep(_TICK)

    def _count(self, node: Node) -> None:
        stats = node.stats()
        endings = stats.trades, stats.no_token, stats.refused, stats.failed
        complies = node.strategy is threshold_strategy
        counts = Counts(node.holding, *endings, stats.served, stats.declined, complies)
        if counts != self._sent:
            self._send(counts)
            self._sent = counts

    def _fail(self, what: str) -> None:
        print(f"The app {what}")
        self._send(Fault(_text(what)))

    def _send(self, news: News) -> None:
        with suppress(OSError):  # the lab is gone, as `_listen` is about to find
            self._out.write(msgspec.json.encode(news) + b"\n")
            self._out.flush()

    def _listen(self, loop: asyncio.AbstractEventLoop) -> None:
        decoder = msgspec.json.Decoder(Order)
        with suppress(RuntimeError, OSError):
            for line in self._in:
                loop.call_soon_threadsafe(self._orders.put_nowait, decoder.decode(line))
        _exit(1)


def _expect_life(seconds: float) -> None:
    """Unless called again in time, log every thread's stack and exit. It needs no GIL."""
    faulthandler.dump_traceback_later(seconds, exit=True, file=2)


def _text(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def _exit(code: int) -> None:
    """At once: an orderly exit would wait for whatever tasks and threads the app has left."""
    with suppress(OSError, ValueError):
        sys.stderr.flush()
    os._exit(code)


async def _main() -> None:
    await Host().run()


if __name__ == "__main__":
    try:
        process.run(_main())
    except BaseException:  # `sys.exit` in a task or a handler of the app's would leave no trace
        traceback.print_exc()
        _exit(1)
