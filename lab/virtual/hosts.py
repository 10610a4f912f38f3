"""A lab's hosts on the virtual clock. They are the usual hosts, with no pipe between."""

import asyncio
import traceback
from collections import deque
from collections.abc import Callable
from contextvars import Context, copy_context
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from scripnet.lab.hosts import app, exits
from scripnet.lab.hosts.host import Host
from scripnet.lab.hosts.member import Member
from scripnet.lab.hosts.orders import Count, Go, News, Order, Setup, Start
from scripnet.lab.hosts.shaping import ShapedLink
from scripnet.lab.virtual.broker import DELAY, MemoryBroker, MemoryLink
from scripnet.lab.virtual.clock import ClockStuck, VirtualLoop
from scripnet.lab.virtual.sandbox import PeerIsolation, ProcessPatches
from scripnet.node.discovery import quorum
from scripnet.node.peer import Peer
from scripnet.node.transport.link import Link
from scripnet.protocol.cache import Cache
from scripnet.protocol.errors import ScripnetError

# How many transfers each node remembers the valid signatures of. A few will do, since
# `ProcessPatches` keeps one cache of signatures for all the nodes in the process.
_TRANSFERS = 16


def _virtual_member(relay: MemoryBroker, setup: Setup, *rest: Any) -> Member:
    """A member whose node is seeded, spares the disk, and talks to the broker in memory."""

    def link(_: Link) -> Link:
        if not setup.line:
            return MemoryLink(relay)
        # The line adds the broker's delay to its own, which saves a timer for each message.
        return ShapedLink(MemoryLink(relay, at_once=True), setup.line, DELAY)

    member = Member(setup, *rest)
    hooks = member.hooks
    hooks.random, hooks.durable = Random(f"node/{setup.seed}/{setup.peer}"), False
    hooks.link, hooks.on_peer = link, _lighten
    return member


def _lighten(peer: Peer) -> None:
    # No `status` will look into this home, so witnesses are watched only for the log.
    peer.witness_monitor.idle = quorum.PATIENCE
    peer.post.network.sound = Cache(_TRANSFERS)


class VirtualHosts:
    """Hosts that are objects in this process. The clock runs only while the lab waits for news."""

    def __init__(self, loop: VirtualLoop, patches: ProcessPatches) -> None:
        self._loop, self._patches = loop, patches
        self._new_member = partial(_virtual_member, MemoryBroker())
        self._hosts: dict[int, tuple[Host, PeerIsolation | None, Context]] = {}
        self._news: deque[tuple[int, News | None]] = deque()
        self._obeying: set[asyncio.Task[None]] = set()  # the loop alone would not keep them alive

    def now(self) -> float:
        return self._loop.time()

    def start(self, host: int, log: Path | None) -> None:
        isolation = PeerIsolation(log) if log else None
        if isolation:
            isolation.context.run(app.begin_peer)
        obeys = Host(partial(self._tell, host), self._new_member, metered=False)
        self._hosts[host] = obeys, isolation, isolation.context if isolation else copy_context()

    def send(self, host: int, order: Order) -> None:
        obeys, isolation, context = self._hosts[host]
        if isolation and isinstance(order, Start):
            isolation.name = Path(order.members[0].home).name
        self._patches.playing |= isinstance(order, Go)
        # Counting runs none of the app's code, so it needs no switch to that peer.
        context = Context() if isinstance(order, Count) else context.copy()
        self._obeying.add(task := self._loop.create_task(obeys.obey(order), context=context))
        task.add_done_callback(self._obeyed)

    def receive(self, seconds: float) -> tuple[int, News | None] | None:
        if not self._news:
            timer = self._loop.call_later(seconds, self._loop.stop)
            self._run()
            timer.cancel()
        return self._news.popleft() if self._news else None

    def end(self, host: int) -> int:
        raise ScripnetError("a peer on the virtual clock no longer answers")

    def dismiss(self) -> None:
        hosts, self._hosts = self._hosts, {}
        peers = [isolation for _, isolation, _ in hosts.values() if isolation]
        for peer in peers:
            self._call(peer.surroundings.exit, peer)
        if peers:  # the hooks of the libraries that all share, and every peer's files
            self._call(exits.finish, peers[-1])
        self._news.extend((host, None) for host in hosts)

    def _call(self, work: Callable[[], None], peer: PeerIsolation) -> None:
        """Do the work on the loop as this peer's code, so that it cannot hang unnoticed."""

        async def call() -> None:
            try:
                work()
            finally:
                self._loop.stop()

        task = self._loop.create_task(call(), context=peer.context.copy())
        while not task.done():
            self._run()
        task.result()

    def _run(self) -> None:
        try:
            self._loop.run_forever()
        except ClockStuck as stuck:
            self._patches.refuse_next_step(str(stuck))
        except SystemExit as error:
            frames = list(traceback.walk_tb(error.__traceback__))
            self._patches.refuse_at("ends its process", frames)

    def _tell(self, host: int, news: News) -> None:
        self._news.append((host, news))
        self._loop.stop()

    def _obeyed(self, task: asyncio.Task[None]) -> None:
        self._obeying.remove(task)
        task.result()
