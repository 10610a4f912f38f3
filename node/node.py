"""`Node`, the one class that an embedder needs."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import SystemRandom
from typing import Self, TypeVar, overload

from scripnet.node.carriers.carriers import Via
from scripnet.node.carriers.delivery import Endpoint, Pickups, require_address
from scripnet.node.carriers.direct import DirectListener
from scripnet.node.client.client import Bought, Check, Uncollected, make_order
from scripnet.node.discovery.members import Member
from scripnet.node.discovery.presence import CopyDetector
from scripnet.node.errors import NotFound, Unreachable
from scripnet.node.events import Event
from scripnet.node.files.disk import expanded
from scripnet.node.files.fetch.follower import Follower
from scripnet.node.files.fetch.queue import Queue
from scripnet.node.files.fetch.search import SearchResult, SharedFile
from scripnet.node.files.fetch.state import Fetched, Quote
from scripnet.node.files.fetch.wants import Terms
from scripnet.node.files.operations import Files
from scripnet.node.files.progress import Progress
from scripnet.node.files.share.scan import Exclusions
from scripnet.node.hooks import Hooks
from scripnet.node.peer import NodeState, Peer
from scripnet.node.requests import OpenRequests, RequestGroup
from scripnet.node.running_peer import RunningPeer
from scripnet.node.server.exchanges import Exchanges
from scripnet.node.server.handlers import (
    Function,
    Handler,
    OnPaid,
    PaidCallbacks,
    as_handler,
    require_service,
)
from scripnet.node.server.log import SalesLog
from scripnet.node.stats import HistoryKeeper, RequestRecord, Stats
from scripnet.node.storage.history import HistoryWriter
from scripnet.node.storage.home import Home, WitnessesSeen
from scripnet.node.storage.wallet import Wallet
from scripnet.node.strategy import Demand, History, Strategy, require_threshold, threshold_strategy
from scripnet.node.tasks import call_on, on_loop, require_plain, require_timeout
from scripnet.node.transport.address import Broker, Urls, usual_broker, working_folder
from scripnet.node.transport.link import MqttLink
from scripnet.protocol import limits
from scripnet.protocol.errors import BadInput, ScripnetError
from scripnet.protocol.files import SERVICE as FILE_SERVICE

H = TypeVar("H", bound=Function)
Several = list[str] | list[SharedFile] | list[str | SharedFile] | tuple[str | SharedFile, ...]


class Node:
    """One member of a network: it buys, serves and witnesses while its `async with` block runs."""

    def __init__(
        self,
        home: str | os.PathLike[str],
        broker: Urls = None,
        *,
        strategy: Strategy = threshold_strategy,
        threshold: int | None = None,
        report: bool = False,
        listen: str | None = None,
        advertise: str | None = None,
        direct: bool = False,
    ) -> None:
        """With `report`, the node publishes its counts and holding, for `scripnet watch`.

        With `threshold`, it keeps its own instead of the charter's. At -1 it never serves.

        With `listen`, as HOST:PORT, buyers may fetch files and large results from it without the
        broker. They dial `advertise`, as HOST or HOST:PORT, if that differs. With `direct`, this
        node dials the sellers that listen.
        """
        self._hooks = Hooks()
        self._endpoint = Endpoint.parse(listen, advertise)
        self._direct = bool(direct)
        self._pickups = Pickups()
        self._listener = DirectListener(self._pickups)
        self._callbacks = PaidCallbacks()
        self._exchanges = Exchanges()
        if threshold is not None:
            require_threshold(threshold)
        self._threshold = threshold
        self.strategy = strategy
        self._home = Home(home)
        self._witnesses_seen = WitnessesSeen(self._home.path)
        self._given_broker = self._broker = broker
        self._folder = working_folder()  # where the relative paths of the broker's files start
        self._report = report
        self._node_state = NodeState()
        self._history_keeper = HistoryKeeper(self._node_state.audience.counts)
        self._requests = OpenRequests(
            self._node_state.audience.counts,
            self._on_record,
            lambda requests, waiting: self._hooks.on_under_way(requests, waiting),
        )
        self._history_writer: HistoryWriter | None = None
        self._name_of: Callable[[bytes], str] = bytes.hex
        self._services: dict[str, Handler] = {}
        self._running: RunningPeer | None = None
        self._queue: Queue  # made at each start
        self._serves_queue = True  # False for the node of a command that soon ends
        self._loop: asyncio.AbstractEventLoop | None = None
        self._exit = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            if self._given_broker is None:
                self._broker = usual_broker(self._home.path)
            # A bad URL or key must fail before the wallet is made.
            MqttLink(self._broker, self._folder)
            self._home.keyring()
            self._home.syncs = self._hooks.durable
            wallet = stack.enter_context(self._home.open())
            stack.callback(self._witnesses_seen.remove)
            if self._hooks.durable and self._hooks.keeps_history:
                self._history_writer = HistoryWriter(self._home.path)
                stack.callback(self._history_writer.close)
            self._listener = DirectListener(self._pickups)
            # The listener must be closed even if this node has no `listen` address, because a job
            # that it does for another command may have opened it.
            stack.push_async_callback(self._listener.close)
            await stack.enter_async_context(self._listen(self._endpoint))
            stack.push_async_callback(self._callbacks.tasks.close)
            self._node_state = NodeState(pickups=self._pickups, callbacks=self._callbacks)
            self._requests.start_run(self._node_state.audience.counts)
            self._history_keeper.start_run(self._node_state.audience.counts)
            stack.callback(self._node_state.audience.close)
            make_peer = partial(self._make_peer, wallet)
            running_peer = RunningPeer(self._home, wallet, make_peer, lambda: self.strategy)
            stack.push_async_callback(running_peer.stop)
            await running_peer.start()
            self._queue = Queue(
                self._home.path, self._fetch, self._requests, lambda: running_peer.peer
            )
            stack.push_async_callback(self._queue.close)
            self._running, self._exit = running_peer, stack.pop_all()
            self._loop = asyncio.get_running_loop()
        if self._serves_queue:
            self._queue.serve()
        if self._report:
            running_peer.report()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stop()

    @on_loop
    async def _stop(self) -> None:
        self._end_run()
        self._requests.stopping = True
        self._running = self._loop = None
        await self._exit.aclose()

    @property
    def strategy(self) -> Strategy:
        """A plain function from a `Demand` to whether to serve it."""
        return self._hooks.strategy or self._strategy

    @strategy.setter
    def strategy(self, strategy: Strategy) -> None:
        require_plain("a strategy", strategy)
        if self._hooks.strategy:
            self._hooks.on_overruled()
        self._strategy = strategy

    @property
    def id(self) -> str:
        """This member's public key, in hex."""
        return self._home.card.key.hex()

    @property
    def name(self) -> str:
        return self._home.card.name

    @property
    def address(self) -> str | None:
        """Any short text that tells a buyer's carrier where to get this node's parcels."""
        return self._pickups.address

    @address.setter
    def address(self, address: str | None) -> None:
        require_address(address)
        self._pickups.address = address

    @property
    def listening(self) -> tuple[str, int] | None:
        """The host and port that the node has bound for direct connections, while it listens."""
        return self._listener.bound

    @property
    def threshold(self) -> int:
        """The node serves while its holding plus its open offers is at most this."""
        own = -1 if self._home.grant.witness_only else self._threshold
        return self._home.network.charter.threshold if own is None else int(own)

    @property
    def holding(self) -> int:
        if running_peer := self._running:
            return running_peer.peer.keeper.holding
        with self._home.peek() as wallet:
            return len(wallet.tokens)

    @property
    def waiting_buyers(self) -> int:
        """How many members keep asking for a file that this node has declined to sell them."""
        return self._running.peer.server.waiting_buyers if self._running else 0

    def service(self, name: str, *, paid: OnPaid | None = None) -> Callable[[H], H]:
        """Decorate a function from bytes to bytes, to sell it at one token a call.

        A plain function runs in a thread. It may ask `caller()`, and raise `Refused` to decline.
        `paid`, plain or async, gets a `Paid` on the node's loop once a call's token is on disk.
        """
        require_service(name)
        if not (paid is None or callable(paid)):
            raise BadInput(f"`paid` is a function of a Paid, not {type(paid).__name__}")

        def offer(handler: Handler) -> None:
            if name not in self._services and len(self._services) >= limits.SERVICES - 1:
                raise BadInput(f"a node offers at most {limits.SERVICES - 1} services")
            if paid is None:
                self._callbacks.by_service.pop(name, None)
            else:
                self._callbacks.by_service[name] = paid
            if self._running:
                self._peer.offer_service(name, handler)
            else:
                self._services[name] = handler

        def register(function: H) -> H:
            call_on(self._loop, lambda: offer(as_handler(function)))
            return function

        return register

    @on_loop
    async def request(
        self,
        service: str,
        argument: bytes = b"",
        *,
        peer: str | None = None,
        timeout: float | None = 30,
        check: Check | None = None,
        tries: int | None = None,
        via: Via | None = None,
        wait: bool = False,
    ) -> Bought:
        """Buy one service for one token, from `peer` (an id or a name) or from any provider.

        With no `peer`, providers are asked until one is willing: all of them, or at most `tries`.
        If `check(result)` is false or raises, that provider is chosen no more: see `BadResult`.
        `await via(provider, label)` brings the `parcel` of a provider that has an `address`.
        With `wait`, a node that has no token free waits for one until the timeout.
        """
        require_service(service)
        _check_timeout(timeout)
        order = make_order(service, argument, peer, check, tries, via)
        order.direct, order.wait = self._direct, wait
        async with self._hooks.around_request():
            running_peer = self._running_peer
            with RequestGroup(self._requests, service) as group:
                order.request, group.named = group.open[0][0], peer
                order.lacks_token = lambda lacks: group.queue_waits_for(
                    "no_token" if lacks else None
                )
                result = await running_peer.request(order, timeout, check)
                order.request.size += len(order.argument)
                group.traded(0)
        return result

    @on_loop
    async def parcel(self, label: str) -> bytes:
        """The sealed bytes of an open offer, for a buyer's carrier. Otherwise raises `NotFound`."""
        return await self._pickups.parcel(label)

    @on_loop
    async def members(self) -> list[Member]:
        """The others who are online, in order of name. Each call asks them all, for free."""
        peer = self._peer
        with suppress(TimeoutError):
            async with peer.client.clocks.limit(None):  # it runs out when the node stops
                members = await peer.member_lister.members()
                if peer.link.connected:
                    return members
        raise Unreachable("cannot list the members: not connected to the broker")

    def stats(self) -> Stats:
        """The counts since the node last started. They can still be read once it has stopped.

        A request that waits counts as not served, for as long as it waits.
        """
        return self._node_state.audience.counts.stats()

    def providers(self, service: str) -> list[str]:
        """The ids of the others known to offer `service` now. The first call starts the search."""
        keys = call_on(self._loop, lambda: self._peer.providers.of(service))
        return sorted(key.hex() for key in keys)

    def uncollected(self) -> list[Uncollected]:
        """The requests that were paid for and whose results nobody has taken yet."""
        return self._peer.client.uncollected()

    @on_loop
    async def collect(self, purchase: str, *, timeout: float | None = 30) -> bytes:
        """The result of a request that was paid for, then timed out, was cancelled or crashed."""
        _check_timeout(timeout)
        try:
            key = bytes.fromhex(purchase)
        except (ValueError, TypeError):
            raise BadInput(f"{purchase!r} is not the id of a purchase") from None
        return await self._running_peer.across(
            lambda left: self._peer.client.collect(key, left), timeout
        )

    def events(self) -> AsyncIterator[Event]:
        """Everything that happens from this call until the node stops."""
        _ = self._peer  # raises unless running
        return self._node_state.audience.listen()

    @on_loop
    async def share(
        self,
        folder: str | os.PathLike[str],
        *,
        progress: Callable[[Progress], None] | None = None,
        upload_limit: float | None = None,
        exclude: str | Iterable[str] = (),
    ) -> int:
        """Sell a file, or the files under a folder as it changes, until `unshare`.

        Returns the number of files. `upload_limit` is in bytes a second. `exclude` has patterns
        for the paths to leave out, written as in a .gitignore file.
        """
        path, tell = expanded(folder).absolute(), self._files.callback(progress)
        exclusions = Exclusions(exclude)
        return await self._running_peer.across(
            lambda _: self._files.share(path, tell, upload_limit, exclusions), None
        )

    def unshare(self, folder: str | os.PathLike[str]) -> None:
        """Stop selling a path that was shared, and the files at or under it that are reshared."""

        def stop() -> None:
            self._files.unshare(path := expanded(folder))
            with suppress(NotFound):
                self._files.resale.forget([path])

        call_on(self._loop, stop)

    @on_loop
    async def search(
        self, query: str = "", *, limit: int = 100, peer: str | None = None
    ) -> SearchResult:
        """Others' files with every word of `query` in their path, or with that id. It is free.

        With `peer`, an id or a name, only that member's. The result says whether it is complete.
        """
        return await self._running_peer.across(
            lambda _: self._files.search(query, limit, peer), None
        )

    @overload
    async def fetch(
        self,
        /,
        file: str | SharedFile,
        into: str | os.PathLike[str] = ".",
        *,
        progress: Callable[[Progress], None] | None = None,
        timeout: float | None = None,
        reshare: bool = False,
    ) -> Path: ...

    @overload
    async def fetch(
        self,
        /,
        file: Several,
        into: str | os.PathLike[str] = ".",
        *,
        progress: Callable[[Progress], None] | None = None,
        timeout: float | None = None,
        reshare: bool = False,
    ) -> list[Path]: ...

    @on_loop
    async def fetch(
        self,
        file: str | SharedFile | Several,
        into: str | os.PathLike[str] = ".",
        *,
        progress: Callable[[Progress], None] | None = None,
        timeout: float | None = None,
        reshare: bool = False,
    ) -> Path | list[Path]:
        """Buy a file by name or id, a folder (`Album/`), or a list of them, into a folder.

        After an interruption, call it again to resume. With `reshare`, this home's nodes sell each
        file from then on, until `unshare` or until the file is moved, changed or deleted.
        """
        _check_timeout(timeout)
        wanted = file if isinstance(file, list | tuple) else [file]
        into, here, tell = expanded(into), working_folder(), self._files.callback(progress)
        terms = Terms(os.fsencode(here / into), reshare=bool(reshare))
        async with self._hooks.around_request():
            _ = self._peer  # raises unless running
            with RequestGroup(self._requests, FILE_SERVICE, len(wanted)) as group:
                paths = [it.path for it in await self._fetch(wanted, terms, group, tell, timeout)]
        if not into.is_absolute() and working_folder() == here:
            paths = [path.relative_to(here) for path in paths]
        return paths if wanted is file else paths[0]

    async def _fetch(
        self,
        wanted: Sequence[str | SharedFile],
        terms: Terms,
        group: RequestGroup,
        progress: Callable[[Progress], None],
        timeout: float | None,
        quote: Callable[[Quote], None] = lambda quote: None,
        follower: Follower | None = None,
    ) -> list[Fetched]:
        running_peer, into = self._running_peer, Path(os.fsdecode(terms.into))
        how = terms.direct or self._direct, terms.umask, terms.reshare, follower
        return await running_peer.across(
            lambda left: running_peer.files.fetch_all(
                wanted, into, progress, left, group, quote, *how
            ),
            timeout,
        )

    def _listen(self, endpoint: Endpoint | None) -> AbstractAsyncContextManager[None]:
        return self._listener.listening(endpoint, Broker.parse(self._broker, self._folder))

    def _end_run(self) -> None:
        """Until the next start, record a cancelled request as one that the run's end stopped."""
        self._requests.run_ended = True

    def _on_record(self, record: RequestRecord) -> None:
        if self._history_writer:
            self._history_writer.add(record.entry(self._name_of))
        self._hooks.on_request(record)

    def _decide(self, demand: Demand) -> bool:
        history = self._history()
        if demand.repeat:  # its first refusal was counted, but is no earlier request
            history = replace(history, was_asked=max(0, history.was_asked - 1))
        return self._hooks.decide(self.strategy, replace(demand, history=history))

    def _history(self) -> History:
        return self._history_keeper.when_asked(asyncio.get_running_loop().time())

    def _make_peer(self, wallet: Wallet) -> Peer:
        hooks = self._hooks
        link, keyring = hooks.link(MqttLink(self._broker, self._folder)), self._home.keyring()
        trades = not self._home.grant.witness_only
        services = self._services if trades else {}
        peer = Peer(
            keyring, wallet, link, hooks.random or SystemRandom(), services, self._node_state
        )
        peer.server.strategy = lambda demand: trades and self._decide(demand)
        peer.carriers.broker_host = Broker.parse(self._broker, self._folder).host
        peer.server.threshold = self.threshold
        peer.server.repeats, peer.server.exchanges = peer.counts.repeats, self._exchanges
        peer.on_connect = CopyDetector(peer.post, peer.keeper.check_before_each_use).call
        if hooks.durable:
            peer.witness_monitor.on_look = partial(self._witnesses_seen.keep, keyring.network.id)
        if self._history_writer:
            self._name_of = keyring.name
            peer.server.sales_log = SalesLog(self._history_writer.add, keyring.name)
        if hooks.trusts_wallet:
            peer.keeper.skip_checks()
        hooks.on_peer(peer)
        return peer

    @property
    def _files(self) -> Files:
        return self._running_peer.files

    @property
    def _peer(self) -> Peer:
        return self._running_peer.peer

    @property
    def _running_peer(self) -> RunningPeer:
        if self._running is None:
            raise ScripnetError("the node is not running: use it inside `async with`")
        return self._running


def _check_timeout(timeout: float | None) -> None:
    if timeout is not None:
        require_timeout(timeout)
