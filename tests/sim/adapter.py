"""All that the simulator takes from `scripnet.node`. It must fit this checkout and release 1."""

import asyncio
import sys
from contextlib import asynccontextmanager, contextmanager, nullcontext
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

from scripnet.node.client.client import Client
from scripnet.node.client.offers import Order
from scripnet.node.client.payments import certify, hand_over
from scripnet.node.errors import NoTokens, Refused
from scripnet.node.files.operations import Files
from scripnet.node.files.share import watcher as watching
from scripnet.node.membership import restore as restoring
from scripnet.node.messaging.calls import Post
from scripnet.node.peer import Peer
from scripnet.node.storage import wallet as wallets
from scripnet.node.storage.database import Database
from scripnet.node.strategy import threshold_strategy
from sim.machine import SlowCommitThread

__all__ = [
    "Client",
    "Database",
    "Files",
    "NoTokens",
    "Order",
    "Peer",
    "Post",
    "Refused",
    "certify",
    "hand_over",
    "threshold_strategy",
    "wallets",
]

HAS_CARRIERS = hasattr(Order, "via")  # releases 1 and 2 have none


@contextmanager
def polling():
    """A watcher's thread would not replay. Release 1 has none."""
    if not hasattr(watching, "WATCHER"):  # release 2 has a switch
        with (
            mock.patch.object(watching, "ENABLED", False)
            if hasattr(watching, "ENABLED")
            else nullcontext()
        ):
            yield
        return

    class Deaf(watching.Watcher):
        def start(self):
            pass

    before = watching.WATCHER.set(Deaf)
    try:
        yield
    finally:
        watching.WATCHER.reset(before)


def database(disk, name, random):
    """With `random`, a slow one. Release 1 always waits for its disk."""
    module = sys.modules[Database.__module__]
    if random and hasattr(module, "CommitThread"):
        return Database(disk, name, SlowCommitThread(disk, module.store, random))
    return Database(disk, name)


def handlers(peer):
    return dict(peer.post._handlers)


def open_offers(peer, client):
    sales = peer.server._open
    sales = sales.values() if isinstance(sales, dict) else sales  # a dict in release 1
    return sum(sale.client == client for sale in sales)


def offer_seeker(peer):
    return getattr(peer, "offer_seeker", None) or peer.shopper  # as releases 1 and 2 call it


def streams(peer):
    return peer.carriers._streams


def pickups(peer):
    return peer.server._pickups


def running_tasks(peer):
    return len(peer.tasks._running)


def at_the_threshold(demand):
    """The shipped strategy, at a server that has room for just one more token."""
    return threshold_strategy(replace(demand, threshold=demand.holding))


async def restore(peer, timeout):
    """The shipped `restore`, on a simulated peer whose wallet has just been replaced."""

    @asynccontextmanager
    async def node(*_):
        # No network is renewed here, so nothing outlasts the peer.
        running_peer = SimpleNamespace(peer=peer, outlast=lambda _: asyncio.Event().wait())
        yield SimpleNamespace(
            _peer=peer, _running_peer=running_peer, holding=len(peer.wallet.tokens)
        )

    home = SimpleNamespace(
        path=None,
        network=peer.post.network,
        card=peer.post.keyring.own.card,
        open=lambda: nullcontext(peer.wallet),
        keyring=lambda: peer.post.keyring,
        replace_lost_wallet=lambda: None,
    )
    with mock.patch.multiple(restoring, Home=lambda _: home, Node=node):
        return await restoring.restore("", "mqtt://127.0.0.1", timeout)
