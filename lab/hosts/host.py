"""A host runs some of a lab's nodes on the lab's orders, as an object or as a process."""

import asyncio
import faulthandler
import gc
import logging
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from scripnet.lab.hosts import app, exits, pipes, processes, readings
from scripnet.lab.hosts.echo import sell_echo
from scripnet.lab.hosts.member import Member
from scripnet.lab.hosts.orders import (
    BLOCKED,
    SETTLING,
    STARTING,
    AskForEcho,
    Attend,
    Count,
    Done,
    Expect,
    Forecast,
    Go,
    HostLoad,
    Inspect,
    News,
    Notice,
    Order,
    SetAge,
    Setup,
    Start,
    Stop,
)
from scripnet.lab.hosts.settings import configured
from scripnet.lab.scenario.pickling import Player, unpack
from scripnet.node import tasks
from scripnet.node.membership.status import read_status
from scripnet.node.strategy import Demand
from scripnet.node.tasks import all_of
from scripnet.protocol.errors import BadInput, ScripnetError

_IN_FLIGHT = 32  # the most requests at once on unshaped lines; more only slow each other
_STARTING = 8  # how many nodes start at once
_NOTICING = 10.0  # seconds to wait for nodes to notice who left, before going on anyway
_EXITING = processes.GRACE - 1  # seconds for an app's exit hooks
_TICK = 0.05  # seconds between measurements of how late timers fire


class Host:
    def __init__(
        self,
        tell: Callable[[News], None],
        new_member: Callable[..., Member] = Member,
        metered: bool = True,
    ) -> None:
        self._tell, self._new_member, self._metered = tell, new_member, metered
        self._members: dict[int, Member] = {}
        self._away: set[str] = set()  # the ids of all absent members, other hosts' too
        self._in_flight = asyncio.Semaphore(_IN_FLIGHT)
        self._meter: _LoadMeter | None = None
        self._trip = 0.0
        self._readings: readings.Sender | None = None

    async def obey(self, order: Order) -> None:
        """Carry out one order.

        The caller gives each order a task, so that they run concurrently.
        """
        try:
            if done := await self._carry_out(order):
                done.ref = order.ref
                self._tell(done)
        except (ScripnetError, OSError) as error:
            self._give_up(error)
        except MemoryError:
            self._give_up(ScripnetError("the nodes ran out of memory. Make the run smaller"))

    async def _carry_out(self, order: Order) -> Done | None:
        members = self._members.values()
        match order:
            case Start():
                await self._start(order)
                return Done(ids={peer: member.node.id for peer, member in self._members.items()})
            case Go():
                self._meter = _LoadMeter() if self._metered else None
                if self._readings:
                    self._readings.start_clock()
                for member in members:
                    member.go()
            case AskForEcho(peer, server, again):
                async with self._in_flight:
                    await self._members[peer].ask(server, self._away, self._trip, again)
                return None
            case Expect(peer, holding):
                patience = SETTLING + 10 * self._trip
                await _until(lambda: self._members[peer].node.holding >= holding, patience)
                self._tell(self._members[peer].standing())
                return None
            case Forecast(rate):
                for member in members:
                    member.forecast(rate)
            case SetAge(peer, age):
                self._members[peer].trace_age = age
                self._tell(self._members[peer].standing())
                return None
            case Attend(away):
                self._away = away
                await asyncio.gather(*(each.attend(each.node.id not in away) for each in members))
            case Notice():
                online = [member for member in members if member.online]
                patience = _NOTICING + 2 * self._trip
                await _until(lambda: all(n.has_noticed(self._away) for n in online), patience)
            case Count():
                return Done(standings=[member.standing() for member in members])
            case Stop():
                load = self._meter.stop() if self._meter else None
                await asyncio.gather(*(member.finish() for member in members))
                return Done(load=load)
            case Inspect(homes):
                return Done(wallets=[read_status(home) for home in homes])
        return Done()

    async def _start(self, start: Start) -> None:
        self._trip = start.trip
        if start.app:  # which has a host to itself
            self._readings = readings.Sender(start.members[0].peer, self._tell)
        epoch = time.time() - asyncio.get_running_loop().time()
        if any(setup.line for setup in start.members):  # only the lines should limit the pace
            self._in_flight = asyncio.Semaphore(len(start.members))
        gc.disable()  # the nodes last as long as the process, so collecting now is wasted time
        try:
            for setup in start.members:
                main = _load_app(start, setup) if start.app and setup.folder else None
                member = self._new_member(setup, start.broker, self._tell, epoch)
                self._members[setup.peer], member.main = member, main
                if packed := start.functions.get(setup.strategy):
                    player = Player(setup.strategy, packed)
                    member.hooks.strategy = partial(self._plays, player, start.names)
                if not start.app:
                    sell_echo(member.node)
            await all_of((member.attend(True) for member in self._members.values()), _STARTING)
        finally:
            gc.freeze()
            gc.enable()

    def _plays(self, player: Player, names: list[str], demand: Demand) -> bool:
        client = int(demand.peer_name.removeprefix("peer")) - 1
        name = names[client] if names else demand.peer_name
        try:
            seen = demand.holding, demand.threshold, demand.open_offers, demand.service
            past = demand.history, demand.repeat, demand.given, demand.got
            return player.serves(client, name, *seen, *past)
        except ScripnetError as error:
            self._give_up(error)
            return False

    def _give_up(self, error: Exception) -> None:
        text = str(error).encode(errors="backslashreplace").decode()
        self._tell(Done(error=text, bad_input=isinstance(error, BadInput)))


class _LoadMeter:
    """Measures this process's use of the CPU, and how late its timers fire."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._began, self._cpu = self._loop.time(), time.process_time()
        self._late, self._ticks = 0.0, 0
        self._tick(self._began)

    def stop(self) -> HostLoad:
        self._timer.cancel()
        seconds = max(self._loop.time() - self._began, _TICK)
        return HostLoad((time.process_time() - self._cpu) / seconds, self._late / self._ticks)

    def _tick(self, due: float) -> None:
        now = self._loop.time()
        self._late, self._ticks = self._late + max(0, now - due), self._ticks + 1
        self._timer = self._loop.call_at(now + _TICK, self._tick, now + _TICK)


def _load_app(start: Start, setup: Setup) -> app.Main:
    assert start.app
    Path(setup.folder).mkdir(parents=True, exist_ok=True)
    os.chdir(setup.folder)
    packed = start.functions.get(start.app)
    app.surround(start.app)
    with app.seeded(setup.seed, setup.peer):
        main = unpack("the app", packed) if packed else app.load(Path(start.app))
    # Logging is set up after the app is imported, so that any setup of the app's own takes
    # precedence.
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%H:%M:%S")
    return configured(main, setup.settings, setup.group, setup.seed, setup.peer)


async def _until(condition: Callable[[], bool], seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not condition():
                await asyncio.sleep(0.01)


class _Lab:
    """The lab, as a host's process sees it."""

    def __init__(self) -> None:
        self.orders: asyncio.Queue[Order] = asyncio.Queue()
        self.has_app = False
        self._unsent: list[bytes] = []
        self._loop = asyncio.get_running_loop()
        self._pipe = pipes.listen_to_parent(
            Order,
            lambda order: self._loop.call_soon_threadsafe(self.orders.put_nowait, order),
            self._await_exit,
        )

    def tell(self, news: News) -> None:
        if self.has_app:  # it may end the process at any moment, and record from any thread
            pipes.write(self._pipe, pipes.encode(news))
            return
        self._unsent.append(pipes.encode(news))
        if len(self._unsent) == 1:  # the news of one turn of the loop is sent in one write
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        lines, self._unsent = self._unsent, []
        pipes.write(self._pipe, *lines)

    def _await_exit(self) -> None:
        """The lab has gone. The app's exit hooks run in the main thread, while this one waits."""
        if not self.has_app:
            return
        self._loop.call_soon_threadsafe(_exit, 0)
        time.sleep(_EXITING)
        stack = traceback.format_stack(sys._current_frames()[threading.main_thread().ident or 0], 5)
        print(f"The app had not exited after {_EXITING:g} s, and was ended at:", file=sys.stderr)
        print(*stack, sep="", end="", file=sys.stderr)
        exits.write_out_files()


def _exit(code: int) -> NoReturn:
    asyncio._set_running_loop(None)  # a hook may start a loop of its own, as at any exit
    try:
        exits.finish()
    finally:
        processes.exit_now(code)


async def _main() -> None:
    lab = _Lab()
    host = Host(lab.tell)
    async with asyncio.TaskGroup() as group:
        while True:
            order = await lab.orders.get()
            if isinstance(order, Start) and order.app:
                lab.has_app = True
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
        tasks.run(_main())
    except BaseException:
        # This catches SystemExit too. If one of the app's tasks or handlers called `sys.exit`, the
        # process would otherwise end with nothing in its log.
        traceback.print_exc()
        _reset_watchdog(_EXITING)
        _exit(1)
