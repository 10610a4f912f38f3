"""Hosts some of a lab's nodes. It is told who asks whom; each node decides the rest alone."""

import asyncio
import gc
import logging
import os
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial

import msgspec

from scripnet.lab.live import process
from scripnet.lab.live.instructions import Ask, Count, Inspect, Instruction, Report, Start
from scripnet.lab.live.member import SERVICE, echo_node
from scripnet.lab.scenario.strategies import conduct
from scripnet.node import Node, NoTokens, Refused, ScripnetError
from scripnet.node.membership.status import read_status
from scripnet.node.strategy import Demand, threshold_strategy

IN_FLIGHT = 32
STARTING = 8
_ARGUMENT = b"ping"

log = logging.getLogger("scripnet.lab")


class Worker:
    def __init__(self) -> None:
        self._homes: list[str] = []
        self._nodes: list[Node] = []
        self._hoarders: set[Node] = set()
        self._in_flight = asyncio.Semaphore(IN_FLIGHT)

    async def obey(self, instruction: Instruction) -> Report:
        match instruction:
            case Start():
                gc.disable()  # nodes last as long as the process: searching them is wasted time
                try:
                    await self._start(instruction)
                finally:
                    gc.freeze()
                    gc.enable()
                return Report(ids=[node.id for node in self._nodes])
            case Ask():
                asked = (
                    self._ask(self._nodes[client], server) for client, server in instruction.matches
                )
                return Report(outcomes=await asyncio.gather(*asked))
            case Count():
                return Report(holdings=[node.holding for node in self._nodes])
            case Inspect():
                return Report(statuses=[read_status(home) for home in self._homes])

    async def stop(self) -> None:
        await asyncio.gather(*(node.__aexit__() for node in self._nodes), return_exceptions=True)

    async def _start(self, instruction: Start) -> None:
        self._homes = instruction.homes
        self._nodes = [echo_node(home, instruction.broker) for home in instruction.homes]
        for node, strategy in zip(self._nodes, instruction.strategies, strict=False):
            node.strategy = partial(_serves, strategy)
            if not conduct(strategy, 0).spends:
                self._hoarders.add(node)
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

    async def _ask(self, client: Node, server: str) -> str:
        if client in self._hoarders:
            return "HOARDED"
        try:
            async with self._in_flight:
                result = await client.request(SERVICE, _ARGUMENT, peer=server)
        except NoTokens:
            return "NO_TOKEN"
        except ScripnetError as error:
            if isinstance(error, Refused) and error.reason == "declined":
                return "REFUSED"
            log.warning("%s: technical failure: %r", client.name, str(error))
            return "FAILED"
        return "TRADE" if result == _ARGUMENT else "FAILED"


def _serves(strategy: str, demand: Demand) -> bool:
    own = conduct(strategy, demand.threshold).threshold
    return threshold_strategy(replace(demand, threshold=own))


async def _main() -> None:
    worker = Worker()
    lines: asyncio.Queue[bytes] = asyncio.Queue()

    async def work() -> None:
        while True:
            line = await lines.get()
            try:
                report = await worker.obey(msgspec.json.Decoder(Instruction).decode(line))
            except (ScripnetError, OSError, msgspec.DecodeError) as error:
                report = Report(error=str(error))
            sys.stdout.buffer.write(msgspec.json.encode(report) + b"\n")
            sys.stdout.buffer.flush()

    def abandon() -> None:
        logging.disable(logging.WARNING)  # requests cut short by the end are no news
        working.cancel()

    working = asyncio.create_task(work())
    process.follow_stdin(lines.put_nowait, abandon)
    try:
        with suppress(asyncio.CancelledError):
            await working
    except BrokenPipeError:
        abandon()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the exit would flush into it again
    finally:
        await worker.stop()


if __name__ == "__main__":
    process.run(_main())
