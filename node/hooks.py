"""`Hooks`, the one way for a lab or a test to change how a `Node` works. It is private."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass
from random import Random

from scripnet.node.peer import Peer
from scripnet.node.stats import RequestRecord
from scripnet.node.strategy import Demand, Strategy
from scripnet.node.transport.link import Link
from scripnet.protocol.counters import Waiting


@dataclass(slots=True)
class Hooks:
    """A node keeps these as `_hooks`. Set them before it starts; only `strategy` may change later.

    The defaults make an ordinary node.
    """

    random: Random | None = None
    """In place of the system's source of chance."""
    durable: bool = True
    """If False, the home is not synced to disk, and gets no note of who is online for `status`."""
    keeps_history: bool = True
    """If False, or if the home is not `durable`, nothing is written for `history`."""
    trusts_wallet: bool = False
    """If True, the wallet is known to be no old copy, so no witness is asked about its tokens."""
    link: Callable[[Link], Link] = lambda link: link
    """Wraps or replaces the link to the broker, at each start and each renewal."""
    on_peer: Callable[[Peer], None] = lambda peer: None
    """Gets the node's new parts before they run, at each start and each renewal."""

    strategy: Strategy | None = None
    """Overrules the strategy that the node's user sets."""
    on_overruled: Callable[[], None] = lambda: None
    """Called when the user sets a strategy that is overruled."""
    decide: Callable[[Strategy, Demand], bool] = lambda strategy, demand: strategy(demand)
    """Puts a demand to the strategy."""

    around_request: Callable[[], AbstractAsyncContextManager[None]] = nullcontext
    """Encloses each call of `request` and `fetch`, on the node's loop."""
    on_request: Callable[[RequestRecord], None] = lambda record: None
    """Called as each request ends, before its caller hears of that."""
    on_under_way: Callable[[int, Waiting], None] = lambda requests, waiting: None
    """Called when the open requests, or those of them that wait, change."""
