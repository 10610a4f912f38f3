"""Holds a running node's `Peer`, and replaces it each time that the network is renewed."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from scripnet.node.client.client import Bought, Check
from scripnet.node.client.offers import Order
from scripnet.node.errors import BrokerError, HomeError, Pending, Refused, Unpaid, Unreachable
from scripnet.node.files.operations import Files
from scripnet.node.peer import Peer
from scripnet.node.renewal.successor import move
from scripnet.node.reporter import Reporter
from scripnet.node.storage.home import Home
from scripnet.node.storage.serving import ServingNote
from scripnet.node.storage.wallet import DROPPED, Wallet
from scripnet.node.strategy import Strategy, threshold_strategy
from scripnet.node.tasks import Signal, Tasks, log
from scripnet.protocol.documents import Grant
from scripnet.protocol.errors import ScripnetError
from scripnet.protocol.renewal import Settlement
from scripnet.protocol.topics import Calls

T = TypeVar("T")

WAKING = 10.0  # the most seconds that starting waits for the node to catch up with renewals
RETRY = 1.0
ENDED = {
    "left": "the network was renewed without this member",
    "cheated": "the network was renewed without this member, for a proof of fraud against it",
    "replaced": "the network was renewed with a new key for this member: use the new key's home",
}


def why_dropped(wallet: Wallet) -> str | None:
    """Why a renewal left this member out, in words. None unless its node has heard of one."""
    fate = wallet.meta.get(DROPPED)
    return None if fate is None else ENDED.get(fate.decode(errors="replace"), ENDED["left"])


class RunningPeer:
    def __init__(
        self,
        home: Home,
        wallet: Wallet,
        make_peer: Callable[[], Peer],
        strategy: Callable[[], Strategy] = lambda: threshold_strategy,
    ) -> None:
        self._home, self._wallet, self._make_peer = home, wallet, make_peer
        self.serving = ServingNote(home.path if home.syncs else None, strategy)
        self.peer = make_peer()
        self.files = Files(self.peer, home.path)
        self._reporter: Reporter | None = None
        self._reports = False
        self._moving = False
        self._ended: str | None = None
        self._changed = Signal()
        self._tasks = Tasks()

    @property
    def ended(self) -> str | None:
        """Why the node can trade no more, or None while it can."""
        return self._ended

    async def start(self) -> None:
        await self._start_peer()
        self.files.share_again()
        self._tasks.spawn(self._follow())
        await asyncio.sleep(0)  # the link now hands on what the broker had retained
        with suppress(TimeoutError):
            async with asyncio.timeout(WAKING):
                while (self._moving or self.peer.successor_watch.is_due) and not self._ended:
                    await self._changed.wait()

    async def stop(self) -> None:
        self.serving.close()
        await self._tasks.close()
        if self._moving:
            self._moving, self._ended = False, "the node stopped"
            self._changed.fire()
        await self._stop_peer()

    def report(self) -> None:
        """Publish this member's counts and holding from now on, unless it only witnesses."""
        self._reports = True
        if not (self._reporter or self._moving or self._home.grant.witness_only):
            peer = self.peer
            self._reporter = Reporter(
                peer.post.keyring, peer.link, peer.counts, lambda: peer.keeper.holding
            )
            peer.listen(Calls(peer.post.network.id).counters, self._reporter.called)
            peer.tasks.spawn(self._reporter.keep_publishing())

    async def across(
        self, work: Callable[[float | None], Awaitable[T]], timeout: float | None
    ) -> T:
        """Call `work` with the seconds left, and call it again if a renewal cuts it short."""
        now = asyncio.get_running_loop().time
        deadline = None if timeout is None else now() + timeout
        cut: ScripnetError = Unreachable("the node was moving to the renewed network")
        while True:
            if self._moving:
                try:
                    async with asyncio.timeout_at(deadline):
                        while self._moving:
                            await self._changed.wait()
                except TimeoutError:
                    raise cut from None
            if self._ended:
                raise cut if isinstance(cut, Pending) else Refused(self._ended, "ended")
            peer = self.peer
            try:
                return await work(None if deadline is None else max(deadline - now(), 1e-3))
            except (Unreachable, Pending) as error:
                if not (self._moving or self._ended or peer is not self.peer):
                    raise
                cut = error

    async def outlast(self, peer: Peer) -> None:
        """Return once a renewal has replaced this peer. Raises if this member was left out."""
        while (self.peer is peer or self._moving) and not self._ended:
            await self._changed.wait()
        if self._ended:
            raise Refused(self._ended, "ended")

    async def request(self, order: Order, timeout: float | None, check: Check | None) -> Bought:
        purchase: bytes | None = None

        async def place(left: float | None) -> Bought:
            nonlocal purchase
            if purchase:
                with suppress(Unpaid):  # the renewal undid the payment, so buy afresh
                    return await self.peer.orders.place(order, left, check, purchase)
                purchase = order.paid_to = None
            try:
                return await self.peer.orders.place(order, left, check)
            except Pending as pending:
                purchase = bytes.fromhex(pending.purchase)
                raise

        return await self.across(place, timeout)

    async def _follow(self) -> None:
        ended = why_dropped(self._wallet)
        while not ended:
            settlement, grant = await self.peer.successor_watch.wait()
            if grant is None:
                # If this write fails, the next run learns the member's fate from the network again.
                with suppress(HomeError):
                    self._wallet.meta.put(DROPPED, settlement.fate.encode())
                ended = ENDED[settlement.fate]
                break
            self._moving = True
            await self._move(settlement, grant)
            self._moving = False
            if self._reports:
                self.report()
            self._changed.fire()
        self._ended = ended
        log.error("%s. It can trade no more", ended)
        self._changed.fire()
        await self.peer.client.clocks.close()

    async def _move(self, settlement: Settlement, grant: Grant) -> None:
        old, shared = self.peer.post.network, self.files.shared
        await self._stop_peer()
        await self._wallet.database.insist(partial(move, self._wallet, old, settlement, grant))
        self._home.take(grant)
        while True:
            self.peer, self._reporter = self._make_peer(), None
            self.files = Files(self.peer, self._home.path, shared)
            try:
                await self._start_peer()
                break
            except BrokerError as error:
                log.warning("cannot follow the renewal yet: %s", error)
                await self._stop_peer()
                await asyncio.sleep(RETRY)
        self.files.share_again()
        await asyncio.sleep(0)
        log.warning(
            "the network was renewed; this member holds %d in it, and held %d before",
            len(grant.tokens),
            len(settlement.kept),
        )

    async def _start_peer(self) -> None:
        server = self.peer.server
        if not self._home.grant.witness_only:
            self.serving.begin(server.threshold, self._home.network.charter.threshold)
            server.strategy = partial(self.serving.decide, server.strategy)
        await self.peer.start()

    async def _stop_peer(self) -> None:
        try:
            await self.files.close()
            if self._reporter:
                # End the open requests first, so that the last report counts them.
                await self.peer.client.clocks.close()
                self._reporter.publish()
        finally:
            await self.peer.stop()
