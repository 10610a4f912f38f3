"""A host as a process: orders on stdin and news on stdout, a JSON line each. Its log is stderr."""

import asyncio
import faulthandler
import threading
import traceback
from contextlib import suppress

import msgspec

from scripnet.lab.live import child_processes
from scripnet.lab.live.host_messages import BLOCKED, STARTING, News, Order, Start
from scripnet.lab.live.node_host import Host
from scripnet.node import event_loop


class _Pipes:
    def __init__(self) -> None:
        self._in, self._out = child_processes.take_pipes()
        self.orders: asyncio.Queue[Order] = asyncio.Queue()
        self.at_once = False  # if False, the news of one turn of the loop is sent in one write
        self._unsent: list[bytes] = []
        self._loop = asyncio.get_running_loop()
        threading.Thread(target=self._listen, daemon=True).start()

    def tell(self, news: News) -> None:
        self._unsent.append(msgspec.json.encode(news) + b"\n")
        if self.at_once:
            self._flush()
        elif len(self._unsent) == 1:
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        lines, self._unsent = self._unsent, []
        with suppress(OSError):  # the lab is gone, as `_listen` is about to find
            self._out.write(b"".join(lines))
            self._out.flush()

    def _listen(self) -> None:
        decoder = msgspec.json.Decoder(Order)
        with suppress(RuntimeError, OSError):
            for line in self._in:
                self._loop.call_soon_threadsafe(self.orders.put_nowait, decoder.decode(line))
        child_processes.exit_now(0)


async def _main() -> None:
    pipes = _Pipes()
    host = Host(pipes.tell)
    async with asyncio.TaskGroup() as group:
        while True:
            order = await pipes.orders.get()
            if isinstance(order, Start) and order.app:
                pipes.at_once = True  # an app may end the process at any moment
                _reset_watchdog(STARTING)
                await host.obey(order)
                group.create_task(_feed_watchdog())
            else:
                group.create_task(host.obey(order))


async def _feed_watchdog() -> None:
    while True:
        _reset_watchdog(BLOCKED)
        await asyncio.sleep(0.5)


def _reset_watchdog(seconds: float) -> None:
    """Unless this is called again in time, log every thread's stack and exit.

    faulthandler's timer needs no GIL, so it fires even if the app blocks in C code.
    """
    faulthandler.dump_traceback_later(seconds, exit=True, file=2)


if __name__ == "__main__":
    try:
        event_loop.run(_main())
    except BaseException:
        # This catches SystemExit too. If one of the app's tasks or handlers called `sys.exit`, the
        # process would otherwise end with nothing in its log.
        traceback.print_exc()
        child_processes.exit_now(1)
