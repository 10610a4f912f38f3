"""The hosts of a lab's peers, addressed as one. None of them can keep the lab waiting for long."""

import os
import subprocess
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread

import msgspec

from scripnet.lab.apps.messages import Counts, Done, Fault, News, Order


class Crew:
    """Peers go by number. `history` has their counts in the order that they came."""

    def __init__(self) -> None:
        self.history: list[tuple[int, Counts]] = []
        self.latest: dict[int, Counts] = {}
        self.faults: dict[int, str] = {}
        self.hosts: dict[int, subprocess.Popen[bytes]] = {}
        self.alive: set[int] = set()
        self._answers: dict[int, Done] = {}
        self._news: SimpleQueue[tuple[int, News | None]] = SimpleQueue()

    def add(self, peer: int, host: subprocess.Popen[bytes]) -> None:
        assert host.stdout
        self.hosts[peer] = host
        self.alive.add(peer)
        Thread(target=self._listen, args=(peer, os.dup(host.stdout.fileno())), daemon=True).start()

    def tell(self, orders: Iterable[tuple[int, Order]]) -> None:
        for peer, order in orders:
            pipe = self.hosts[peer].stdin
            assert pipe
            with suppress(OSError):  # its listener reports the death
                os.write(pipe.fileno(), msgspec.json.encode(order) + b"\n")

    def ask(self, orders: dict[int, Order], patience: float) -> dict[int, Done]:
        """The answers of those that live to give one. A host that stays silent is killed."""
        self._answers = {}
        self.tell(orders.items())

        def awaited() -> set[int]:
            return (self.alive & orders.keys()) - self._answers.keys()

        self.wait(lambda: not awaited(), patience)
        for peer in awaited():
            self.faults.setdefault(peer, f"was silent for {patience:.0f} s, and was killed")
            self.hosts[peer].kill()
            self.alive.remove(peer)
        return self._answers

    def wait(self, until: Callable[[], bool], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not until() and (left := deadline - time.monotonic()) > 0:
            with suppress(Empty):
                self._take(*self._news.get(timeout=left))

    def _take(self, peer: int, news: News | None) -> None:
        match news:
            case Counts():
                self.history.append((peer, news))
                self.latest[peer] = news
            case Fault():
                self.faults.setdefault(peer, news.what)
            case Done():
                self._answers[peer] = news
            case None:
                self.alive.discard(peer)

    def _listen(self, peer: int, pipe: int) -> None:
        decoder = msgspec.json.Decoder(News)
        with os.fdopen(pipe, "rb") as lines, suppress(msgspec.DecodeError):  # cut off by its death
            for line in lines:
                self._news.put((peer, decoder.decode(line)))
        self._news.put((peer, None))
