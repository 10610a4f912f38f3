"""Hosts some of a lab's nodes. It is told who asks whom; each node decides the rest alone."""

import asyncio
import gc
import logging
import os
import sys
import time
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import msgspec

from scripnet.lab.live import process
from scripnet.lab.live.attendance import Attendance
from scripnet.lab.live.instructions import (
    SETTLING,
    Ask,
    Attend,
    Count,
    Expect,
    Inspect,
    Instruction,
    Notice,
    Report,
    Start,
    Timing,
)
from scripnet.lab.live.member import SERVICE, echo_node
from scripnet.lab.scenario.own import Player
from scripnet.lab.scenario.strategies import conduct
from scripnet.node import Node, NoTokens, Refused, ScripnetError, Unreachable
from scripnet.node.membership.status import read_status
from scripnet.node.strategy import Demand, threshold_strategy

IN_FLIGHT = 32
STARTING = 8
_PATIENCE = 30.0
_GLANCE = 0.05  # seconds for a request that absences leave no chance
_ARGUMENT = b"ping"

log = logging.getLogger("scripnet.lab")


class Worker:
    def __init__(self) -> None:
        self._homes: list[str] = []
        self._nodes: list[Node] = []
        self._attendance = Attendance([])
        self._hoarders: set[Node] = set()
        self._mistake: ScripnetError | None = None  # the first of a strategy of the user's
        self._in_flight = asyncio.Semaphore(IN_FLIGHT)

    async def obey(self, instruction: Instruction) -> Report:
        if self._mistake:
            raise self._mistake
        match instruction:
            case Start():
                gc.disable()  # nodes last as long as the process: searching them is wasted time
                try:
                    await self._start(instruction)
                finally:
                    gc.freeze()
                    gc.enable()
                return Report(ids=[node.id for node in self._nodes])
            case Ask(place, server):
                client = self._nodes[place]
                outcome, timing = await self._timed(client, server)
                return Report(
                    place=place, outcome=outcome, timing=timing, holdings=[client.holding]
                )
            case Expect(place, holding):
                node, deadline = self._nodes[place], time.monotonic() + SETTLING
                while node.holding < holding and time.monotonic() < deadline:
                    await asyncio.sleep(0.01)
                return Report(place=place, holdings=[node.holding])
            case Attend():
                await self._attendance.change(instruction.away)
                return Report()
            case Notice():
                await self._attendance.noticed()
                return Report()
            case Count():  # a run ends with one, when all the servers have decided
                return Report(holdings=self._attendance.holdings())
            case Inspect():
                return Report(statuses=[read_status(home) for home in self._homes])

    async def stop(self) -> None:
        await asyncio.gather(*(node.__aexit__() for node in self._nodes), return_exceptions=True)

    async def _start(self, instruction: Start) -> None:
        self._homes = instruction.homes
        self._nodes = [
            echo_node(home, instruction.broker, threshold=own)
            for home, own in zip_longest(instruction.homes, instruction.thresholds)
        ]
        for node, strategy in zip(self._nodes, instruction.strategies, strict=False):
            if packed := instruction.functions.get(strategy):
                node.strategy = partial(self._plays, Player(strategy, packed), instruction.names)
                continue
            node.strategy = partial(_serves, strategy)
            if not conduct(strategy, 0).spends:
                self._hoarders.add(node)
        self._attendance = Attendance(self._nodes)
        waiting = iter(self._nodes)

        async def start_some() -> None:
            for node in waiting:
                await node.__aenter__()

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(STARTING):
                    group.create_task(start_some())
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    def _plays(self, player: Player, names: list[str], demand: Demand) -> bool:
        client = int(demand.peer_name.removeprefix("peer")) - 1
        name = names[client] if names else demand.peer_name
        try:
            with redirect_stdout(sys.stderr):  # stdout carries the reports
                return player.serves(
                    client, name, demand.holding, demand.threshold, demand.open_offers
                )
        except ScripnetError as error:
            self._mistake = self._mistake or error
            return False

    async def _timed(self, client: Node, server: str) -> tuple[str, Timing]:
        if client in self._hoarders:
            return "HOARDED", (None, None)
        async with self._in_flight:
            began, mark = time.time(), time.perf_counter()
            outcome = await self._ask(client, server)
            return outcome, (round(began, 6), round(time.perf_counter() - mark, 6))

    async def _ask(self, client: Node, server: str) -> str:
        absence = self._attendance.obstacle(client, server)
        timeout = _PATIENCE if absence is None else _GLANCE
        try:
            result = await client.request(SERVICE, _ARGUMENT, peer=server, timeout=timeout)
        except NoTokens:
            return "NO_TOKEN"
        except ScripnetError as error:
            if isinstance(error, Refused) and error.reason == "declined":
                return "REFUSED"
            if absence and isinstance(error, Unreachable):
                return absence
            log.warning("%s: technical failure: %r", client.name, str(error))
            return "FAILED"
        return "TRADE" if result == _ARGUMENT else "FAILED"


def _serves(strategy: str, demand: Demand) -> bool:
    own = conduct(strategy, demand.threshold).threshold
    return threshold_strategy(replace(demand, threshold=own))


async def _main() -> None:
    worker = Worker()
    lines: asyncio.Queue[bytes] = asyncio.Queue()
    reports: list[bytes] = []
    decoder = msgspec.json.Decoder(Instruction)

    async def answer(line: bytes) -> None:
        try:
            report = await worker.obey(decoder.decode(line))
        except (ScripnetError, OSError, msgspec.DecodeError) as error:
            report = Report(error=str(error))
        if not reports:  # those of one turn wake the lab once
            asyncio.get_running_loop().call_soon(send)
        reports.append(msgspec.json.encode(report) + b"\n")

    def send() -> None:
        try:
            sys.stdout.buffer.write(b"".join(reports))
            sys.stdout.buffer.flush()
        except BrokenPipeError:
            abandon()
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the exit would flush into it again
        reports.clear()

    async def work() -> None:
        async with asyncio.TaskGroup() as group:
            while True:
                group.create_task(answer(await lines.get()))

    def abandon() -> None:
        logging.disable(logging.WARNING)  # requests cut short by the end are no news
        working.cancel()

    working = asyncio.create_task(work())
    process.follow_stdin(lines.put_nowait, abandon)
    try:
        with suppress(asyncio.CancelledError):
            await working
    finally:
        await worker.stop()


if __name__ == "__main__":
    process.run(_main())
