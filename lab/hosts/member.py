"""Makes a `Node` from a `Setup`, and in a lab reports its requests and runs it as told."""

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
from scripnet.lab.hosts.echo import SERVICE
from scripnet.lab.hosts.orders import HOST_VARIABLE, Ended, Fault, News, PeerState, Setup, UnderWay
from scripnet.lab.hosts.shaping import ShapedLink
from scripnet.lab.scenario.strategies import COMPLIANT, TIT_FOR_TAT, conduct
from scripnet.node import Node, NoTokens, Refused, ScripnetError
from scripnet.node.stats import RequestRecord
from scripnet.node.strategy import (
    BestResponse,
    Demand,
    History,
    Strategy,
    threshold_strategy,
    tit_for_tat,
    worthless_tokens,
)
from scripnet.protocol.counters import Waiting

# A request in a round or a trace times out after `_PATIENCE` seconds plus `_TRIPS` round trips on
# the slowest line.
_PATIENCE = 30.0
_TRIPS = 20
_HOPELESS_TIMEOUT = 0.05  # the timeout of a request that must fail because members are away
_ARGUMENT = b"ping"
_FEW_REQUESTS = 10  # with fewer, a peer cannot tell their rate

log = logging.getLogger("scripnet.lab")


def new_node(setup: Setup, broker: str | None, **options: Any) -> Node:
    """An ordinary node with the setup's threshold, line and strategy. `options` are a `Node`'s."""
    node = Node(setup.home, broker, threshold=setup.threshold, direct=setup.direct, **options)
    hooks = node._hooks
    if setup.line:
        hooks.link = lambda link: ShapedLink(link, setup.line)
    if setup.strategy != COMPLIANT:
        hooks.strategy = partial(_serves, setup.strategy)
    hooks.on_overruled = partial(
        log.warning, "the app's strategy is not used: the mix says %s", setup.strategy
    )
    return node


def unattended_node(setup: Setup, broker: str | None, **options: Any) -> Node:
    """A node for `scripnet run`, where no lab tells one that best-responds how often others ask."""
    node = new_node(setup, broker, **options)
    if setup.stakes:
        node._hooks.strategy = partial(_best_responds_unaided, *setup.stakes)
    return node


class Member:
    """One member of a lab. Its app gets only the `node`."""

    def __init__(
        self, setup: Setup, broker: str, tell: Callable[[News], None], epoch: float
    ) -> None:
        """`epoch` is the Unix time at which the loop's clock read zero."""
        listen = f"{os.environ[HOST_VARIABLE]}:0" if setup.direct else None
        self.node = new_node(setup, broker, listen=listen)
        self.hooks = hooks = self.node._hooks
        hooks.keeps_history = False
        hooks.decide, hooks.around_request = self._decide, self._within_run
        hooks.on_request, hooks.on_under_way = self._on_request, self._on_under_way
        hooks.trusts_wallet = (
            setup.unbound
        )  # checking a baseline's many tokens would load the lines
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
        return self.node._running is not None

    def forecast(self, rate: float) -> None:
        """If this peer is to best-respond, have it do so at the community's `rate` of requests.

        Until it first hears a rate, such a peer complies.
        """
        if self.setup.stakes:
            self.hooks.strategy = BestResponse(*self.setup.stakes, rate)

    def standing(self) -> PeerState:
        standing = self._add_run(self._earlier) if self.online else self._earlier
        return msgspec.structs.replace(standing, ran_short=self._ran_short)

    async def attend(self, online: bool) -> None:
        """Start or stop the node and its app, as a user opens and closes a program."""
        self._wanted_online = online
        async with self._moving:
            if self._wanted_online and not self.online:
                await self.node.__aenter__()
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
        self.node._end_run()
        if self._app:
            await self._app.stop()
        self._closed = True
        for task in self._callers:
            task.cancel()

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
                await self.node.request(SERVICE, _ARGUMENT, peer=server, timeout=timeout)
        except ScripnetError as error:
            if not (self._absence or (isinstance(error, Refused) and error.reason == "declined")):
                log.warning("%s: technical failure: %r", self.node.name, str(error))

    def has_noticed(self, away: Set[str]) -> bool:
        """Whether it knows which of the witnesses are away."""
        post = self.node._peer.post
        others = post.network.witnesses.keys() - {post.me}
        return all((key in post.online) != (key.hex() in away) for key in others)

    def _decide(self, strategy: Strategy, demand: Demand) -> bool:
        demand = replace(demand, history=self._history(demand.history))
        if not self.setup.unbound:
            return strategy(demand)
        with worthless_tokens():  # and an empty wallet is below every ceiling
            return strategy(replace(demand, holding=0, open_offers=0))

    def _note_shortage(self, record: RequestRecord) -> None:
        """Note whether this peer of a baseline has lacked a token.

        An empty wallet counts even if no request failed, since an app may check before it asks.
        """
        lacked = record.outcome == "no_token" or record.token_wait > 0
        self._ran_short |= lacked or (self.online and not self.node.holding)

    def _history(self, own: History) -> History:
        """The history that this peer's strategy sees.

        Without an app it must match a simulation's, which is empty in rounds and follows the
        trace's clock in a trace.

        The lab makes a separate request for each try, so the later tries are subtracted: a node on
        its own would count them all as one request.
        """
        if self.main:
            return own
        if self.trace_age is None:
            return History()
        tries = self._later_tries
        asked, could_pay = own.asked - tries, max(own.could_pay - tries, own.bought)
        return History(self.trace_age, own.was_asked, asked, could_pay, own.bought)

    def _add_run(self, earlier: PeerState) -> PeerState:
        """Add the node's counts to the `earlier` ones, since each restart resets them."""
        stats = self.node.stats()
        own = not self.hooks.strategy and self.node.strategy is not threshold_strategy
        declined = stats.declined - self.node._node_state.audience.counts.repeats.sold_from_earlier
        counts = earlier.served + stats.served, earlier.declined + declined
        return PeerState(self.setup.peer, self.node.holding, *counts, own)

    def _call_app(self) -> None:
        if self.main and self._playing and self.online and not self._app:
            self._app = app.RunningApp(self.main, self.node, self._fail)

    async def _leave(self) -> None:
        if self._app:
            await self._app.stop()
        # Save the counts before stopping as well as after, so that a `Count` order which comes
        # while the node is stopping gets a current answer.
        self._earlier = self._add_run(earlier := self._earlier)
        await self.node.__aexit__()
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
        network = self.node._peer.post.network
        for token in self.node._peer.wallet.tokens.values():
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
        file = record.file and record.file.encode(errors="backslashreplace").decode()
        told = msgspec.structs.replace(
            record, began=record.began + self._epoch, cut_short=cut_short, file=file
        )
        absence = self._absence if record.outcome == "failed" else None
        self._tell(Ended(self.setup.peer, told, self.node.holding if self.online else 0, absence))

    def _on_under_way(self, requests: int, waiting: Waiting) -> None:
        if self.main:
            self._tell(UnderWay(self.setup.peer, requests, waiting))


def _serves(strategy: str, demand: Demand) -> bool:
    if strategy == TIT_FOR_TAT:
        return tit_for_tat(demand)
    own = conduct(strategy, demand.threshold).threshold
    return threshold_strategy(replace(demand, threshold=own))


def _best_responds_unaided(ratio: float, half_life: float, demand: Demand) -> bool:
    """Comply at first, and then take the community's rate to be the one that this peer has seen.

    Every request is made by one member and put to another, so the two counts are averaged.
    """
    past = demand.history
    seen = past.asked + past.was_asked
    if seen < _FEW_REQUESTS or not past.age:
        return threshold_strategy(demand)
    return BestResponse(ratio, half_life, seen / 2 / past.age)(demand)
