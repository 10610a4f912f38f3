"""A lab's workers, addressed as one. Any process that obeys `instructions` will do."""

import os
import subprocess
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from scripnet.lab.live import process
from scripnet.lab.live.broker import embedded_broker
from scripnet.lab.live.instructions import (
    Ask,
    Attend,
    Count,
    Expect,
    Inspect,
    Instruction,
    Notice,
    Report,
    Start,
)
from scripnet.lab.scenario.matching import Ints
from scripnet.node.membership.status import Status
from scripnet.protocol.errors import ScripnetError

_PEERS_PER_WORKER = 4
_WORKERS_PER_CORE = 2  # one computes while the other waits for the disk
_MOST_WORKERS = 8
_SILENCE = 60.0  # seconds before a worker counts as hung, and one more for each node it hosts


class Station(NamedTuple):
    """A running worker, with its homes and its broker as that worker sees them."""

    process: subprocess.Popen[bytes]
    homes: list[str]
    broker: str


@contextmanager
def local_workers(homes: Sequence[Path], broker: str | None) -> Iterator[list[Station]]:
    """Dealing spreads the witnesses, and they start before the others."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    most = min(_WORKERS_PER_CORE * (cores or 1), _MOST_WORKERS)
    count = max(1, min(most, len(homes) // _PEERS_PER_WORKER))
    with ExitStack() as outer, ExitStack() as inner:  # the broker starts last, and stops last
        command = process.module("scripnet.lab.live.worker")
        workers = [inner.enter_context(process.child(command)) for _ in range(count)]
        for worker in workers:  # all are told to stop before any is waited for
            inner.callback(process.dismiss, worker)
        broker = broker or outer.enter_context(embedded_broker())
        yield [
            Station(worker, [str(home) for home in homes[index::count]], broker)
            for index, worker in enumerate(workers)
        ]


class Coordinator:
    """Peers are dealt to the stations in turn, like cards. Every node is up once this is built."""

    def __init__(
        self,
        stations: Sequence[Station],
        strategies: Sequence[str] = (),
        functions: Mapping[str, bytes] | None = None,
        names: Sequence[str] = (),
        thresholds: Sequence[int] = (),
        witnesses: int = 0,
    ) -> None:
        """The last `witnesses` homes only witness."""
        self._stations = stations
        peers = sum(len(station.homes) for station in stations)
        self._places = [
            (peer % len(stations), peer // len(stations)) for peer in range(peers - witnesses)
        ]
        self._patience = _SILENCE + max(len(station.homes) for station in stations)
        self._lines: SimpleQueue[tuple[int, bytes]] = SimpleQueue()
        self._unsent: dict[int, list[bytes]] = {}
        for index, station in enumerate(stations):
            assert station.process.stdout
            pipe = os.dup(station.process.stdout.fileno())
            Thread(target=_listen, args=(index, pipe, self._lines.put), daemon=True).start()
        reports = self._tell(
            [
                Start(
                    station.homes,
                    station.broker,
                    list(strategies[index :: len(stations)]),
                    dict(functions or {}),
                    list(names) if functions else [],
                    list(thresholds[index :: len(stations)]),
                )
                for index, station in enumerate(stations)
            ]
        )
        self._ids = [reports[worker].ids[place] for worker, place in self._places]

    def ask(self, client: int, server: int) -> None:
        worker, place = self._places[client]
        self._send(worker, Ask(place, self._ids[server]))

    def expect(self, peer: int, holding: int) -> None:
        worker, place = self._places[peer]
        self._send(worker, Expect(place, holding))

    def hear(self) -> tuple[int, Report]:
        """The next answer to `ask` or `expect`, and the peer that it is from."""
        worker, report = self._next()
        return report.place * len(self._stations) + worker, report

    def attend(self, online: NDArray[np.bool_]) -> None:
        """Stop and start the peers' nodes, so that just these are running."""
        away = {self._ids[peer] for peer in np.flatnonzero(~online)}
        self._tell([Attend(away)] * len(self._stations))
        self._tell([Notice()] * len(self._stations))

    def holdings(self) -> Ints:
        reports = self._tell([Count()] * len(self._stations))
        return np.array([reports[w].holdings[place] for w, place in self._places], np.int64)

    def statuses(self) -> list[Status]:
        return [
            s for report in self._tell([Inspect()] * len(self._stations)) for s in report.statuses
        ]

    def _tell(self, instructions: Sequence[Instruction]) -> list[Report]:
        for worker, instruction in enumerate(instructions):
            self._send(worker, instruction)
        reports = dict(self._next() for _ in instructions)
        return [reports[worker] for worker in range(len(instructions))]

    def _send(self, worker: int, instruction: Instruction) -> None:
        self._unsent.setdefault(worker, []).append(msgspec.json.encode(instruction) + b"\n")

    def _next(self) -> tuple[int, Report]:
        while self._unsent and self._lines.empty():
            worker, lines = self._unsent.popitem()
            pipe = self._stations[worker].process.stdin
            assert pipe
            with suppress(BrokenPipeError):  # its listener reports the death
                pipe.write(b"".join(lines))
                pipe.flush()
        try:
            worker, line = self._lines.get(timeout=self._patience)
        except Empty:
            raise ScripnetError(
                f"a lab worker was silent for {self._patience:.0f} s: is the broker up?"
            ) from None
        if not line:
            code = self._stations[worker].process.wait()
            raise ScripnetError(f"a lab worker died, with exit code {code}")
        report = msgspec.json.decode(line, type=Report)
        if report.error is not None:
            raise ScripnetError(report.error)
        return worker, report


def _listen(index: int, pipe: int, heard: Callable[[tuple[int, bytes]], None]) -> None:
    with os.fdopen(pipe, "rb") as lines:
        for line in lines:
            if line.endswith(b"\n"):
                heard((index, line))
    heard((index, b""))
