"""A lab's node: it reports its requests, runs its app, and goes offline and online when told."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Callable, Set
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec

from scripnet.lab.hosts import app
from scripnet.lab.hosts.echo import SERVICE, ShapedNode
from scripnet.lab.hosts.orders import HOST_VARIABLE, Ended, Fault, News, PeerState, Setup, UnderWay
from scripnet.lab.scenario.strategies import COMPLIANT, conduct
from scripnet.node import Bought, NoTokens, Refused, ScripnetError
from scripnet.node.files.fetch.state import Fetched
from scripnet.node.peer import Peer
from scripnet.node.stats import RequestRecord
from scripnet.node.storage.wallet import Wallet
from scripnet.node.strategy import (
    BestResponse,
    Demand,
    History,
    Strategy,
    threshold_strategy,
    worthless_tokens,
)
from scripnet.node.tasks import on_loop, require_plain
from scripnet.protocol.counters import Waiting

# A request in a round or a trace times out after `_PATIENCE` seconds plus `_TRIPS` round trips on
# the slowest line.
_PATIENCE = 30.0
_TRIPS = 20
_HOPELESS_TIMEOUT = 0.05  # the timeout of a request that must fail because members are away
_ARGUMENT = b"ping"

log = logging.getLogger("scripnet.lab")


class LabNode(ShapedNode):
    def __init__(
        self, setup: Setup, broker: str, tell: Callable[[News], None], epoch: float
    ) -> None:
        """`epoch` is the Unix time at which the loop's clock read zero."""
        self._mixed: Strategy | None = None
        listen = f"{os.environ[HOST_VARIABLE]}:0" if setup.direct else None
        super().__init__(
            setup.home,
            broker,
            setup.line,
            threshold=setup.threshold,
            listen=listen,
            direct=setup.direct,
        )
        self.setup = setup
        self.main: app.Main | None = None
        self.trace_age: float | None = None
        self._later_tries = 0
        self._tell, self._epoch = tell, epoch
        self._app: app.RunningApp | None = None
        self._playing = self._over = self._closed = False
        self._callers: list[asyncio.Task[Any]] = []  # the tasks that are in a request or a fetch
        self._wanted_online = False
        self._moving = asyncio.Lock()
        self._absence: str | None = None
        self._ran_short = False
        self._earlier = PeerState(setup.peer, 0)  # as it was when the node last stopped

    @property
    def online(self) -> bool:
        return self._running is not None

    @property
    def strategy(self) -> Strategy:
        return self._mixed or self._strategy

    @strategy.setter
    def strategy(self, strategy: Strategy) -> None:
        require_plain("a strategy", strategy)
        if self._mixed:
            log.warning("the app's strategy is not used: the mix says %s", self.setup.strategy)
        self._strategy = strategy

    def follow_mix(self, own: Strategy | None) -> None:
        """Take the strategy that the mix gives, or the user's `own` function for it."""
        if self.setup.strategy != COMPLIANT:
            self._mixed = own or partial(_serves, self.setup.strategy)

    def forecast(self, rate: float) -> None:
        """If this peer is to best-respond, have it do so at the community's `rate` of requests.

        Until it first hears a rate, such a peer complies.
        """
        if self.setup.stakes:
            self._mixed = BestResponse(*self.setup.stakes, rate)

    def standing(self) -> PeerState:
        standing = self._add_run(self._earlier) if self.online else self._earlier
        return msgspec.structs.replace(standing, ran_short=self._ran_short)

    async def attend(self, online: bool) -> None:
        """Start or stop the node and its app, as a user opens and closes a program."""
        self._wanted_online = online
        async with self._moving:
            if self._wanted_online and not self.online:
                await self.__aenter__()
                self._call_app()
            elif self.online and not self._wanted_online:
                await self._leave()

    def go(self) -> None:
        self._playing = True
        self._call_app()

    async def finish(self) -> None:
        """End the run by cancelling the app and its requests.

        The node stays up to finish payments, but tasks that outlive `main` can buy nothing more.
        """
        self._playing, self._over = False, True
        self._end_run()
        if self._app:
            await self._app.stop()
        self._closed = True
        for task in self._callers:
            task.cancel()

    @on_loop
    async def request(self, *arguments: Any, **options: Any) -> Bought:
        async with self._within_run():
            return await super().request(*arguments, **options)

    async def _fetch(self, *arguments: Any, **options: Any) -> list[Fetched]:
        async with self._within_run():
            return await super()._fetch(*arguments, **options)

    @asynccontextmanager
    async def _within_run(self) -> AsyncIterator[None]:
        if self._closed:
            await asyncio.Future()  # wait for ever, since an error would only make the caller retry
        task = asyncio.current_task()
        assert task
        self._callers.append(task)
        try:
            yield
        finally:
            self._callers.remove(task)

    async def ask(self, server: str, away: Set[str], trip: float, again: bool = False) -> None:
        """Make one request of a round or a trace. `again` marks a later try of the same request."""
        self._later_tries += again
        self._absence = self._obstacle(server, away)
        timeout = _HOPELESS_TIMEOUT if self._absence else _PATIENCE + _TRIPS * trip
        try:
            with suppress(NoTokens):
                await self.request(SERVICE, _ARGUMENT, peer=server, timeout=timeout)
        except ScripnetError as error:
            if not (self._absence or (isinstance(error, Refused) and error.reason == "declined")):
                log.warning("%s: technical failure: %r", self.name, str(error))

    def has_noticed(self, away: Set[str]) -> bool:
        """Whether it knows which of the witnesses are away."""
        post = self._peer.post
        others = post.network.witnesses.keys() - {post.me}
        return all((key in post.online) != (key.hex() in away) for key in others)

    def _make_peer(self, wallet: Wallet) -> Peer:
        peer = super()._make_peer(wallet)
        if self.setup.unbound:
            peer.server.strategy = self._serves_with_no_ceiling
            peer.keeper.skip_checks()  # checking so many tokens would load the lines
        return peer

    def _serves_with_no_ceiling(self, demand: Demand) -> bool:
        with worthless_tokens():
            return self._decide(replace(demand, holding=0, open_offers=0))

    def _note_shortage(self, record: RequestRecord) -> None:
        """Note whether this peer of a baseline has lacked a token.

        An empty wallet counts even if no request failed, since an app may check before it asks.
        """
        lacked = record.outcome == "no_token" or record.token_wait > 0
        self._ran_short |= lacked or (self.online and not self.holding)

    def _history(self) -> History:
        """The history that this peer's strategy sees.

        Without an app it must match a simulation's, which is empty in rounds and follows the
        trace's clock in a trace.

        The lab makes a separate request for each try, so the later tries are subtracted: a node on
        its own would count them all as one request.
        """
        own, tries = super()._history(), self._later_tries
        if self.main:
            return own
        if self.trace_age is None:
            return History()
        asked, could_pay = own.asked - tries, max(own.could_pay - tries, own.bought)
        return History(self.trace_age, own.was_asked, asked, could_pay, own.bought)

    def _add_run(self, earlier: PeerState) -> PeerState:
        """Add the node's counts to the `earlier` ones, since each restart resets them."""
        stats, own = self.stats(), not self._mixed and self.strategy is not threshold_strategy
        declined = stats.declined - self._node_state.audience.counts.repeats.sold_from_earlier
        counts = earlier.served + stats.served, earlier.declined + declined
        return PeerState(self.setup.peer, self.holding, *counts, own)

    def _call_app(self) -> None:
        if self.main and self._playing and self.online and not self._app:
            self._app = app.RunningApp(self.main, self, self._fail)

    async def _leave(self) -> None:
        if self._app:
            await self._app.stop()
        # Save the counts before stopping as well as after, so that a `Count` order which comes
        # while the node is stopping gets a current answer.
        self._earlier = self._add_run(earlier := self._earlier)
        await self.__aexit__()
        self._earlier = self._add_run(earlier)
        if app := self._app:
            self._app = None
            await app.cancel_leftovers()

    def _obstacle(self, server: str, away: Set[str]) -> str | None:
        """The name of the `Absence` that must make this request fail, if there is one."""
        if not away:
            return None
        if server in away:
            return "NO_SERVER"
        network = self._peer.post.network
        for token in self._peer.wallet.tokens.values():
            committee = network.committee(token.serial)
            if sum(key.hex() not in away for key in committee) >= network.quorum:
                return None
        return "NO_WITNESSES"

    def _fail(self, what: str) -> None:
        print(f"The app {what}")
        self._tell(Fault(self.setup.peer, what.encode(errors="backslashreplace").decode()))

    def _on_request(self, record: RequestRecord) -> None:
        if self.setup.unbound:
            self._note_shortage(record)
        # A node also stops when its peer goes offline. Only requests that the end of the run
        # interrupts are reported as cut short.
        cut_short = record.cut_short and self._over
        told = msgspec.structs.replace(
            record, began=record.began + self._epoch, cut_short=cut_short
        )
        absence = self._absence if record.outcome == "failed" else None
        self._tell(Ended(self.setup.peer, told, self.holding if self.online else 0, absence))

    def _on_under_way(self, requests: int, waiting: Waiting) -> None:
        if self.main:
            self._tell(UnderWay(self.setup.peer, requests, waiting))


def _serves(strategy: str, demand: Demand) -> bool:
    own = conduct(strategy, demand.threshold).threshold
    return threshold_strategy(replace(demand, threshold=own))
