"""A slow line: a TCP proxy with a rate and a delay each way, which counts what it carries."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress
from math import inf

from scripnet.node.transport.address import Broker

BUFFER = 1 << 20  # bytes that wait before the narrow part, unseen by the sender, as in a router


class Line:
    def __init__(self, target, up, down, round_trip):
        """Rates are in bits a second."""
        self.carried = {"up": 0, "down": 0}  # bytes
        self.flowing = asyncio.Event()  # clear it, and the line stalls
        self.flowing.set()
        self._target, self._rates = Broker.parse(target), {"up": up / 8, "down": down / 8}
        self._delay = round_trip / 2
        self._free_at = {"up": 0.0, "down": 0.0}
        self._tasks = set()

    async def accept(self, *near):
        self._tasks.add(asyncio.current_task())
        far = await asyncio.open_connection(self._target.host, self._target.port, limit=BUFFER)
        try:
            with suppress(ConnectionError, asyncio.CancelledError):
                await asyncio.gather(
                    self._carry(near[0], far[1], "up"), self._carry(far[0], near[1], "down")
                )
        finally:
            near[1].close()
            far[1].close()

    async def _carry(self, reader, writer, way):
        loop, rate = asyncio.get_running_loop(), self._rates[way]
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        on_the_way = []

        def arrive():
            data = on_the_way.pop(0)
            if not writer.is_closing():
                writer.write(data) if data else writer.close()

        while True:
            data = await reader.read(int(min(max(rate * 0.005, 1460), BUFFER)))
            await self.flowing.wait()
            self.carried[way] += len(data)
            self._free_at[way] = max(self._free_at[way], loop.time()) + len(data) / rate
            on_the_way.append(data)
            loop.call_at(self._free_at[way] + self._delay, arrive)
            if not data:
                return await asyncio.sleep(self._free_at[way] + self._delay - loop.time())
            if (ahead := self._free_at[way] - loop.time()) > 0.05:
                await asyncio.sleep(ahead - 0.04)


@asynccontextmanager
async def slow_line(broker, up=inf, down=inf, round_trip=0.0):
    """Gives a Line, whose `url` leads to the broker."""
    line = Line(broker, up, down, round_trip)
    server = await asyncio.start_server(line.accept, "127.0.0.1", 0, limit=BUFFER)
    line.url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    try:
        yield line
    finally:
        server.close()
        for task in line._tasks:
            task.cancel()
        await asyncio.gather(*line._tasks)
