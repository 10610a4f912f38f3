"""Reaches a lab's hosts through the pipes of child processes, which may be Docker clients."""

import os
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import IO

import msgspec

from scripnet.lab.live import child_processes
from scripnet.lab.live.host_messages import News, Order

Child = subprocess.Popen[bytes]


class ProcessHosts:
    def __init__(self, launch: Callable[[int, IO[bytes] | None], Child]) -> None:
        self._launch = launch
        self._children: dict[int, Child] = {}
        self._unsent: dict[int, list[bytes]] = {}
        self._news: SimpleQueue[tuple[Child, int, News | None]] = SimpleQueue()

    def now(self) -> float:
        return time.monotonic()

    def start(self, host: int, log: Path | None) -> None:
        with ExitStack() as stack:
            file = stack.enter_context(log.open("ab")) if log else None
            child = self._children[host] = self._launch(host, file)
        assert child.stdout
        pipe = os.dup(child.stdout.fileno())
        Thread(target=self._listen, args=(child, host, pipe), daemon=True).start()

    def send(self, host: int, order: Order) -> None:
        """Queue an order.

        It is sent once no news is waiting, so that several orders share a write.
        """
        self._unsent.setdefault(host, []).append(msgspec.json.encode(order) + b"\n")

    def receive(self, seconds: float) -> tuple[int, News | None] | None:
        if self._news.empty() or not seconds:
            self._flush()
        with suppress(Empty):
            child, host, news = self._news.get(timeout=seconds)
            if child is self._children[host]:  # otherwise it came from a process since replaced
                return host, news
        return None

    def end(self, host: int) -> int:
        # A closed pipe does not prove that the host has exited, since an app can close it and live
        # on.
        return child_processes.end(self._children[host])

    def dismiss(self) -> None:
        for child in self._children.values():
            child_processes.dismiss(child)

    def _flush(self) -> None:
        while self._unsent:
            host, lines = self._unsent.popitem()
            pipe = self._children[host].stdin
            assert pipe
            # If the host has died, `_listen` reports that.
            with suppress(OSError, ValueError):
                pipe.write(b"".join(lines))
                pipe.flush()

    def _listen(self, child: Child, host: int, pipe: int) -> None:
        decoder = msgspec.json.Decoder(News)
        # A dying host may leave half a line.
        with os.fdopen(pipe, "rb") as lines, suppress(msgspec.DecodeError):
            for line in lines:
                self._news.put((child, host, decoder.decode(line)))
        self._news.put((child, host, None))
