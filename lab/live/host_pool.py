"""A lab's hosts, addressed as one. None of them can keep the lab waiting for long."""

import itertools
import os
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread

import msgspec

from scripnet.lab.live import process
from scripnet.lab.live.messages import Done, Ended, Fault, News, Order, Standing, UnderWay
from scripnet.protocol.errors import BadInput, ScripnetError


class HostPool:
    """Hosts go by number. What they say of their peers is kept here, or given to `on_news`."""

    def __init__(self) -> None:
        self.on_news: Callable[[Ended | Standing], None] = lambda news: None
        self.on_death: Callable[[int], None] = lambda host: None
        self.alive: set[int] = set()
        self.silenced: dict[int, float] = {}  # hosts that were killed, and after how long
        self.standings: dict[int, Standing] = {}
        self.under_way: dict[int, int] = {}
        self.faults: dict[int, str] = {}
        self._hosts: dict[int, subprocess.Popen[bytes]] = {}
        self._refs, self._ref = itertools.count(1), -1
        self._answers: dict[int, Done] = {}
        self._unsent: dict[int, list[bytes]] = {}
        self._news: SimpleQueue[tuple[int, News | None]] = SimpleQueue()

    def now(self) -> float:
        return time.monotonic()

    def add(self, host: int, child: subprocess.Popen[bytes]) -> None:
        assert child.stdout
        self._hosts[host] = child
        self.alive.add(host)
        Thread(target=self._listen, args=(host, os.dup(child.stdout.fileno())), daemon=True).start()

    def tell(self, host: int, order: Order) -> None:
        """The order leaves when the lab next waits."""
        self._unsent.setdefault(host, []).append(msgspec.json.encode(order) + b"\n")

    def ask(self, orders: Mapping[int, Order], patience: float) -> dict[int, Done]:
        """The answers of those that live to give one. A host that stays silent is killed."""
        self._answers, self._ref = {}, next(self._refs)
        for host, order in orders.items():
            order.ref = self._ref
            self.tell(host, order)

        def awaited() -> set[int]:
            return (self.alive & orders.keys()) - self._answers.keys()

        self.wait(lambda: not awaited(), patience)
        for host in awaited():
            self.silenced[host] = patience
            self._hosts[host].kill()
            self._take(host, None)
        return self._answers

    def wait(self, until: Callable[[], object], seconds: float) -> bool:
        """Take in news until the condition holds. False if the time runs out first."""
        deadline = self.now() + seconds
        while not until():
            if self._news.empty():
                self._send()
            if (left := deadline - self.now()) <= 0:
                self._send()
                return False
            with suppress(Empty):
                self._take(*self._news.get(timeout=left))
        return True

    def dismiss(self) -> None:
        """End the hosts, and wait a little for the ends of their logs."""
        self.on_death = lambda host: None
        for child in self._hosts.values():
            process.dismiss(child)
        self.wait(lambda: not self.alive, process.GRACE)

    def exit_code(self, host: int) -> int:
        child = self._hosts[host]
        with suppress(subprocess.TimeoutExpired):  # an app can close the pipe and live on
            child.wait(process.GRACE)
        child.kill()
        return child.wait()

    def _send(self) -> None:
        while self._unsent:
            host, lines = self._unsent.popitem()
            pipe = self._hosts[host].stdin
            assert pipe
            with suppress(OSError, ValueError):  # its listener reports the death
                pipe.write(b"".join(lines))
                pipe.flush()

    def _take(self, host: int, news: News | None) -> None:
        match news:
            case Ended() | Standing():
                self.on_news(news)
            case Done(error=str(error)):
                raise (BadInput if news.bad_input else ScripnetError)(error)
            case Done():
                self.standings |= {standing.peer: standing for standing in news.standings}
                if news.ref == self._ref:
                    self._answers[host] = news
            case UnderWay(peer, requests):
                self.under_way[peer] = requests
            case Fault(peer, what):
                self.faults.setdefault(peer, what)
            case None if host in self.alive:
                self.alive.remove(host)
                self.on_death(host)

    def _listen(self, host: int, pipe: int) -> None:
        decoder = msgspec.json.Decoder(News)
        with os.fdopen(pipe, "rb") as lines, suppress(msgspec.DecodeError):  # cut off by its death
            for line in lines:
                self._news.put((host, decoder.decode(line)))
        self._news.put((host, None))
