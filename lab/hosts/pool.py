"""Sends orders to a lab's hosts and collects their answers, with a time limit on every wait."""

import itertools
import os
import subprocess
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import IO, Protocol

import msgspec

from scripnet.lab.hosts import pipes, processes
from scripnet.lab.hosts.orders import Done, Ended, Fault, News, Order, PeerState, Reading, UnderWay
from scripnet.lab.measures.readings import Readings
from scripnet.protocol.errors import BadInput, ScripnetError

Child = subprocess.Popen[bytes]


class Hosts(Protocol):
    """How the lab reaches its hosts, whether processes or objects. Each has a number."""

    def now(self) -> float: ...

    def start(self, host: int, log: Path | None) -> None:
        """Start a host. With no `log`, its few warnings go to the lab's own stderr."""

    def send(self, host: int, order: Order) -> None: ...

    def receive(self, seconds: float) -> tuple[int, News | None] | None:
        """The next host's number and news, or None if none comes in time.

        When a host ends, its last news is None.
        """

    def end(self, host: int) -> int:
        """Kill a host unless it is about to exit, and return its exit code."""

    def dismiss(self) -> None: ...


class HostPool:
    """All the hosts of a lab.

    What they report of their peers is kept here or given to `on_news`.
    """

    def __init__(self, hosts: Hosts) -> None:
        self.hosts, self.now, self.tell = hosts, hosts.now, hosts.send
        self.on_news: Callable[[Ended | PeerState], None] = lambda news: None
        self.on_under_way: Callable[[UnderWay], None] = lambda news: None
        self.on_death: Callable[[int], None] = lambda host: None
        self.alive: set[int] = set()
        self.silenced: dict[int, float] = {}  # hosts that were killed, and after how long
        self.standings: dict[int, PeerState] = {}
        self.faults: dict[int, str] = {}
        self.readings = Readings()
        self._refs, self._ref = itertools.count(1), -1
        self._awaited: set[int] = set()
        self._answers: dict[int, Done] = {}

    def start(self, host: int, log: Path | None) -> None:
        self.hosts.start(host, log)
        self.alive.add(host)

    def ask(self, orders: Mapping[int, Order], patience: float) -> dict[int, Done]:
        """Send each host its order, and return the answers of those that survive to give one.

        A host that is silent for `patience` seconds is killed.
        """
        self._answers, self._ref, self._awaited = {}, next(self._refs), self.alive & orders.keys()
        for host, order in orders.items():
            order.ref = self._ref
            self.tell(host, order)
        self.wait(lambda: not self._awaited, patience)
        for host in sorted(self._awaited):
            self.silenced[host] = patience
            self.hosts.end(host)
            self._take(host, None)
        return self._answers

    def wait(self, until: Callable[[], object], seconds: float) -> bool:
        """Take in news until the condition holds. False if the time runs out first."""
        deadline = self.now() + seconds
        while not until():
            left = max(0, deadline - self.now())
            if heard := self.hosts.receive(left):
                self._take(*heard)
            if not left:
                return bool(until())
        return True

    def dismiss(self) -> None:
        """End the hosts, and wait a little for the ends of their logs."""
        self.on_death = lambda host: None
        self.hosts.dismiss()
        self.wait(lambda: not self.alive, processes.GRACE)

    def _take(self, host: int, news: News | None) -> None:
        match news:
            case Ended() | PeerState():
                self.on_news(news)
            case Done(error=str(error)):
                raise (BadInput if news.bad_input else ScripnetError)(error)
            case Done():
                self.standings |= {standing.peer: standing for standing in news.standings}
                if news.ref == self._ref:
                    self._answers[host] = news
                    self._awaited.discard(host)
            case UnderWay():
                self.on_under_way(news)
            case Reading(peer, second, name, value):
                self.readings.add(peer, second, name, value)
            case Fault(peer, what):
                self.faults.setdefault(peer, what)
            case None if host in self.alive:
                self.alive.remove(host)
                self._awaited.discard(host)
                self.on_death(host)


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
        self._unsent.setdefault(host, []).append(pipes.encode(order))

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
        return processes.end(self._children[host])

    def dismiss(self) -> None:
        for child in self._children.values():
            processes.dismiss(child)

    def _flush(self) -> None:
        while self._unsent:
            host, lines = self._unsent.popitem()
            pipes.write(self._children[host].stdin, *lines)

    def _listen(self, child: Child, host: int, pipe: int) -> None:
        with os.fdopen(pipe, "rb") as lines, suppress(msgspec.DecodeError):
            for news in pipes.read(lines, News):
                self._news.put((child, host, news))
        self._news.put((child, host, None))
